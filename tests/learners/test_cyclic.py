"""Days that connect: `adaptive_metacurl(cyclic=True)`, against CVXPY and a fleet that is carried in NumPy."""

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from bench import cycles
from metacurl_jax.policies.carrying import next_start
from tests.learning import KEY, at
from tests.problems import cell, random_mdp

STORE, DAYS = cycles.battery(levels=7, leak=0.1, steps=8), 50
MDP, LOAD = STORE.mdp, STORE.load
# Dear in the morning and in the evening: a day planned by itself sells all that the next would need.
PRICES = np.array([1.5, 1.4, 0.8, 0.6, 0.7, 0.9, 1.2, 1.3])
NOISE = np.tile(STORE.noise, (DAYS, 1, 1))
COUNTS = np.random.default_rng(0).multinomial(200, STORE.noise, (DAYS, 8)).astype(np.float32)
PROBLEMS = {
    "linear": (STORE.costs(PRICES), np.zeros(8), 0.0),
    "quadratic": (np.zeros(MDP.shape), 1.5 - 1.8 * PRICES, 1.0),
}


def days(kind, factor=1.0, count=DAYS):
    cost, target, weight = PROBLEMS[kind]
    return mc.scenarios.constant(
        factor * (mc.objectives.linear(cost) + mc.objectives.tracking(LOAD, target, weight)), count
    )


def simple(**options):
    """It compiles sooner than the default."""
    return mc.adaptive_metacurl(
        MDP, cyclic=True, experts=mc.experts.lean()[1:], estimator=mc.estimators.empirical(), **options
    )


def carried(policies, start):
    """The occupancies `[T,N,X,A]` under the true noise, and the last law."""
    law, mus, kernels = np.asarray(start, float), np.zeros(np.shape(policies)), STORE.kernels
    for day, step in np.ndindex(mus.shape[:2]):
        mus[day, step] = law[:, None] * np.asarray(policies)[day, step]
        law = np.einsum("xa,xay->y", mus[day, step], kernels[step])
    return mus, law


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize(("first", "factor"), [(0, 1.0), (-1, 1e6), (0, 1e-6)])
def test_from_a_bad_start_it_reaches_the_best_repeating_plan_and_reports_a_carried_fleet(kind, first, factor):
    mdp = STORE.starting_in(first).mdp
    result = mc.run(mc.adaptive_metacurl(mdp, cyclic=True), KEY, days(kind, factor), COUNTS, NOISE, True)
    mus, (cost, target, weight) = carried(np.asarray(result.policies), mdp.initial)[0], PROBLEMS[kind]
    losses = (mus * cost).sum((1, 2, 3)) + weight * (((mus * LOAD).sum((2, 3)) - target) ** 2).sum(1) / 2
    np.testing.assert_allclose(result.loss / factor, losses, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(losses[-5:], cycles.best_repeating(STORE, *PROBLEMS[kind]), rtol=0.02)
    np.testing.assert_allclose(result.info.loss[-5:] / factor, losses[-5:], rtol=0.05)
    assert result.skipped == 0 and mc.beliefs(result.state).period == 0


@pytest.mark.slow
def test_with_a_delay_a_run_in_parts_is_the_whole(tmp_path):
    learner, inputs = simple(delay=1), (days("quadratic", count=6), COUNTS[:6], NOISE[:6])
    parts = mc.run_resumable(learner, KEY, *inputs, path=tmp_path / "run", every=3)
    np.testing.assert_allclose(parts.loss, mc.run(learner, KEY, *inputs).loss, rtol=1e-4)
    np.testing.assert_array_equal(mc.load(tmp_path / "run", like=learner.init(KEY)).fleet, parts.state.fleet)


@pytest.mark.slow
def test_untold_it_goes_by_its_model_even_through_skipped_episodes():
    learner = mc.adaptive_metacurl(
        MDP, cyclic=True, experts=mc.experts.lean()[1:], estimator=mc.estimators.known(STORE.noise)
    )
    good, bad, full = at(days("linear"), 0), at(days("linear", np.nan), 0), np.eye(7)[-1]
    state, policies = learner.init(KEY, initial=full), []
    for objective in (good, bad, good, bad, bad):
        policies.append(learner.policy(state))
        state, info = learner.update(state, objective, COUNTS[0])
        assert info.skipped == (objective is bad)
    mu = carried([*policies, learner.policy(state)], full)[0][-1]
    assert learner.update(state, good, COUNTS[0])[1].loss == pytest.approx(float(good(mu)), rel=1e-4)
    told, _ = learner.update(state, good, COUNTS[0], initial=full)
    mu = carried([learner.policy(told)], full)[0][0]
    assert learner.update(told, good, COUNTS[0])[1].loss == pytest.approx(float(good(mu)), rel=1e-4)


@pytest.mark.slow
def test_a_live_plan_keeps_the_terminal_cost():
    world = mc.Scenario(MDP, NOISE, days("linear"))
    result = mc.simulate(simple(), KEY, world, 2000, forecasts=world.objectives, control="live", carry=True)
    assert float(result.loss[20:].mean()) == pytest.approx(cycles.best_repeating(STORE, *PROBLEMS["linear"]), rel=0.02)


@pytest.mark.slow
def test_a_limit_that_only_the_day_before_can_meet_is_met():
    """Unconstrained, the batteries would end each day empty."""
    stock, prices = np.tile(STORE.stock[:, None], (1, 3)), np.roll(PRICES, -2)
    learner = simple(constraints=[mc.constraints.load_cap(-stock, -2.5)])
    objectives = mc.scenarios.constant(mc.objectives.linear(STORE.costs(prices)), DAYS)
    mus = carried(np.asarray(mc.run(learner, KEY, objectives, COUNTS, NOISE, True).policies), MDP.initial)[0]
    assert 2.4 < (mus[-10:] * stock).sum((2, 3)).min() < 2.6


@pytest.mark.slow
def test_the_derivative_of_a_run_is_its_finite_difference(x64):
    learner = mc.adaptive_metacurl(
        cycles.battery(levels=7, leak=0.1, steps=8).mdp,
        cyclic=True,
        experts=[mc.experts.MirrorDescent(count=2)],
        estimator=mc.estimators.empirical(),
    )

    def total(shift):
        objective = mc.objectives.tracking(np.tile(LOAD, (4, 1, 1)), shift + np.tile(PROBLEMS["quadratic"][1], (4, 1)))
        return mc.run(learner, KEY, objective, COUNTS[:4], NOISE[:4]).loss.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([-1e-7, 0, 1e-7]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-7, rtol=1e-3)


def test_what_cannot_connect_is_refused():
    with pytest.raises(ValueError, match=r"cyclic: .* pins the first action"):
        mc.adaptive_metacurl(random_mdp("pinned"), cyclic=True)
    with pytest.raises(ValueError, match="cyclic: got 'no', expected True or False"):
        mc.adaptive_metacurl(MDP, cyclic="no")
    cyclic, plain = mc.adaptive_metacurl(MDP, cyclic=True), mc.adaptive_metacurl(MDP)
    assert "cyclic=True" in repr(cyclic)
    with pytest.raises(ValueError, match="its cyclic is True, expected absent"):
        plain.skip(jax.eval_shape(cyclic.init, KEY))


@pytest.mark.slow
def test_after_the_last_start_that_is_given_it_goes_on_from_that_days_end():
    learner = mc.adaptive_metacurl(
        MDP, cyclic=True, experts=mc.experts.lean()[1:], estimator=mc.estimators.known(STORE.noise)
    )
    starts = np.eye(7)[[0, 6]]
    result = mc.run(learner, KEY, days("linear", count=2), COUNTS[:2], keep_policies=True, initials=starts)
    np.testing.assert_allclose(result.state.fleet, carried(result.policies[1:], starts[1])[1], atol=1e-5)
    with pytest.raises(ValueError, match="it is cyclic"):
        mc.regret.split(learner, KEY, days("linear"), COUNTS, NOISE)


def test_a_kind_with_no_agent_in_the_sample_keeps_its_share():
    fleet = mc.mixed_fleet([cell(2), cell(2)], [0.95, 0.05])
    start = next_start(fleet, np.ones(2), fleet.uniform_policy(), np.array([[[1.0, 0], [0, 0]]]))
    np.testing.assert_allclose(start, [0.95, 0.05], rtol=1e-6)
