"""Bad episodes: they leave the derivative of the others as it is, and a bad start is never silent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import objectives
from metacurl_jax.core.derivatives import constant_if_bad
from tests.learning import KEY, LEARNERS, assert_same_bits
from tests.problems import random_mdp, stream

MDP = random_mdp("varying")
COSTS, _, OBSERVED, NOISE = stream(MDP, 5)
BAD, GOOD = 2, np.array([0, 1, 3, 4])
CAUSES = "nan", "inf", "gradient", "observed", "initial", "forecast"


def kinked(weight, cost, where, mu):
    """Finite with an infinite slope if `where` is 0."""
    return weight * (jnp.sum(cost * mu + mu**2) + jnp.sqrt(jnp.sum(where * mu)))


def episodes(cause=None):
    """Inputs of which the update of episode `BAD` is skipped for this cause."""
    given = {"costs": COSTS, "where": np.ones(5), "observed": OBSERVED, "noise": NOISE}
    given |= {"forecasts": np.stack([COSTS[0]] * 5), "initials": np.stack([MDP.initial] * 5)}
    given = jax.tree.map(np.array, given)
    if cause is not None:
        name, at, value = {
            "nan": ("costs", BAD, np.nan),
            "inf": ("costs", BAD, np.inf),
            "gradient": ("where", BAD, 0),
            "observed": ("observed", BAD, 99),
            "initial": ("initials", BAD + 1, np.nan),
            "forecast": ("forecasts", BAD + 1, np.nan),
        }[cause]
        given[name][at] = value
    return given


def total(make, weight, given, remat=False):
    """Of the true and the believed losses of the episodes that were not skipped; and which were."""
    played = objectives.custom(kinked, weight, given["costs"], given["where"])
    ahead = {"forecasts": weight * objectives.linear(given["forecasts"]), "initials": given["initials"]}
    result = mc.run(make(weight), KEY, played, given["observed"], given["noise"], remat=remat, **ahead)
    counted = jnp.where(result.info.skipped, 0, jnp.nan_to_num(result.loss) + result.info.loss)
    return counted.sum(), result.info.skipped


def greedy(weight):
    return mc.greedy_md_curl(random_mdp("varying"), 0.5 * weight)


def test_only_the_bad_member_of_a_batch_loses_its_derivatives():
    def summed(shared, own):
        def one(own):
            return constant_if_bad(lambda: (shared**3 * jnp.sqrt(own), own < 0))[0]

        return jnp.nansum(jax.jit(jax.vmap(one))(own))

    own = jnp.array([4.0, -1.0, 9.0])
    for first in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(first(summed, 1)(2.0, own), [2, 0, 4 / 3], rtol=1e-6)
        assert first(summed)(2.0, own) == 60 and jax.jacfwd(first(summed))(2.0, own) == 60


def test_what_does_not_move_is_not_differentiated():
    @jax.custom_jvp
    def fixed(x):
        return x + 1

    fixed.defjvp(lambda *_: pytest.fail("it was differentiated"))

    def power(x):
        def step(carry, _):
            return constant_if_bad(lambda: ((carry[0] * x, fixed(carry[1])), carry[1] < 0))[0], None

        return jax.lax.scan(step, (1.0, 0.0), length=3)[0][0]

    assert jax.grad(power)(2.0) == 12


@pytest.mark.slow
def test_the_gradient_with_a_skipped_episode_is_that_of_a_run_without_it(x64):
    both = jax.jit(jax.value_and_grad(lambda weight, given: total(greedy, weight, given), has_aux=True))
    others = jax.jit(lambda weight: total(greedy, weight, jax.tree.map(lambda leaf: leaf[GOOD], episodes()))[0])
    for cause in CAUSES[:4]:
        (_, skipped), slope = both(1.0, episodes(cause))
        assert skipped[BAD] and slope == pytest.approx(float(others(1 + 1e-6) - others(1 - 1e-6)) / 2e-6), cause


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_for_each_learner_and_cause_it_agrees_with_differences(x64, name):
    learner = LEARNERS[name](random_mdp("varying"))
    both = jax.jit(jax.value_and_grad(lambda weight, given: total(lambda _: learner, weight, given), has_aux=True))
    for cause in CAUSES if name in ("replan", "adaptive_metacurl") else CAUSES[:-1]:
        ((_, skipped), slope), ((up, _), _), ((down, _), _) = (both(1 + h, episodes(cause)) for h in (0.0, 1e-6, -1e-6))
        assert np.flatnonzero(skipped).tolist() == [BAD], cause
        assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-5), cause


@pytest.mark.slow
def test_forward_mode_and_remat_agree_under_vmap(x64):
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(episodes, (None, *CAUSES, None)))

    def totals(weight, remat=False):
        return jax.vmap(lambda given: total(greedy, weight, given, remat)[0])(batch)

    plain = jax.jit(totals)
    expected = (plain(1 + 1e-6) - plain(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(plain))(1.0), expected, rtol=1e-5)
    assert jax.jit(jax.grad(lambda weight: totals(weight, True).sum()))(1.0) == pytest.approx(float(expected.sum()))


@pytest.mark.slow
def test_in_a_closed_loop_a_finite_loss_still_counts_and_one_that_is_not_does_not(x64):
    mdp, given = random_mdp("varying"), episodes("nan")
    initials = np.concatenate([given["initials"], np.nan * given["initials"][:1]])  # The last update is skipped too.

    @jax.jit
    @jax.value_and_grad
    def both(weight, initials):
        world = mc.Scenario(mdp, NOISE, objectives.custom(kinked, weight, given["costs"], given["where"]))
        return jnp.nansum(mc.simulate(greedy(weight), KEY, world, initials=initials).loss)

    expected = (both(1 + 1e-6, initials)[0] - both(1 - 1e-6, initials)[0]) / 2e-6
    assert both(1.0, initials)[1] == pytest.approx(float(expected), rel=1e-5)


def test_what_init_cannot_refuse_shows_in_the_policy_and_in_the_first_update():
    learner, good = mc.replan(MDP, steps=1), objectives.linear(COSTS[0])
    init, bad = jax.jit(learner.init), objectives.linear(np.nan * COSTS[0])
    assert np.isfinite(learner.policy(init(KEY, good, MDP.initial))).all()
    for given in [(bad, MDP.initial), (good, 2 * MDP.initial)]:
        state = init(KEY, *given)
        assert np.isnan(learner.policy(state)).all()
        state, info = learner.update(state, good, OBSERVED[0])
        assert info.skipped and not learner.update(state, good, OBSERVED[0])[1].skipped
        assert_same_bits(state, init(KEY, good, MDP.initial) if given[0] is good else learner.init(KEY))
    with pytest.raises(ValueError, match="forecast: its value or gradient is not finite"):
        learner.init(KEY, bad, MDP.initial)
