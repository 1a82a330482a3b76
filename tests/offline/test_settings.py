"""The solver's settings: they can be printed, passed and traced, and bad ones are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests.problems import cell

CURVED = objectives.linear([[1.0, 0, 2]]) + objectives.entropy()


def test_a_solver_prints_every_setting_and_compares_by_them():
    assert all(text in repr(mc.Solver()) for text in ("plain_steps=20", "rank=8", "smooth_rtol=1e-05"))
    assert mc.Solver() == mc.Solver() != mc.Solver(stopping=mc.Stopping(smooth_rtol=0.1))


def test_python_numbers_are_compiled_in_and_arrays_are_arguments():
    def arguments(solver):
        traced = jax.make_jaxpr(lambda: mc.solve(cell(3), [1.0], CURVED, solver=solver))()
        return len(traced.eqns[-1].invars)

    array = mc.Solver(descent=mc.AcceleratedMirrorDescent(restart=np.array(0.5)))
    assert arguments(None) == arguments(mc.Solver()) == arguments(array) - 1


@pytest.mark.slow
def test_every_float_can_be_traced_and_a_batch_of_settings_solves_one_problem():
    def solved(solver, limit):
        limits = [constraints.budget([[0, 1.0, 0]], limit)]
        solution = mc.solve(cell(3), [1.0], CURVED, constraints=limits, solver=solver)
        return solution.occupancy[0, 0, 1], solution

    solvers = [
        mc.Solver(),
        mc.Solver(primal_dual=mc.PrimalDual(initial_length=1e-3)),
        mc.Solver(stopping=mc.Stopping(nonsmooth_rtol=10.0, violation_rtol=10.0, total_violation_rtol=10.0)),
        mc.Solver(derivative=mc.ImplicitDerivative(rtol=1e-30)),
    ]
    batch = jax.tree.map(lambda *leaves: np.array(leaves), *solvers)
    slopes, found = jax.jit(jax.vmap(jax.jacfwd(solved, 1, has_aux=True), (0, None)))(batch, 0.5)
    assert found.converged.all() and found.iterations[2] < found.iterations[0] != found.iterations[1]
    np.testing.assert_allclose([found.occupancy[:2, 0, 0, 1], slopes[:2]], [[0.5, 0.5], [1, 1]], atol=1e-3)
    assert jnp.isnan(slopes[3])


def test_a_plan_takes_the_settings_too():
    rare = mc.Solver(stopping=mc.Stopping(check_interval=(53, 53)))
    plan = mc.solve_from(cell(3), [1.0], CURVED, 0, [1.0], solver=rare)
    assert plan.converged and plan.iterations in range(53, 1000, 53)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Stopping(check_interval=(0, 20)), "check_interval: got 0, expected an integer of at least 1"),
        (lambda: mc.Stopping(check_interval=4), r"check_interval: got 4, expected a value like the default, \(4, 20\)"),
        (lambda: mc.PrimalDual(initial_length=0.0), "initial_length: got 0.0, expected a positive"),
        (lambda: mc.AcceleratedMirrorDescent(restart=np.nan), "restart: got nan"),
        (lambda: mc.ImplicitDerivative(max_steps=1e4), "max_steps: got 10000.0, expected an integer"),
        (lambda: mc.Solver(mc.Stopping()), "descent: got Stopping, expected mc.AcceleratedMirrorDescent"),
        (lambda: mc.solve(cell(3), [1.0], CURVED, solver=mc.Stopping()), "solver: got Stopping, expected mc.Solver"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
