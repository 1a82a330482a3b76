"""Series that follow labels and covariates. The noise has a variance of 0.09, and errors are from the true mean."""

import functools

import jax
import numpy as np
import pytest

from metacurl_jax.forecasting import Forecaster, Schema, Stacking
from tests.forecasting.playing import FORECASTER, LABELS, SHAPE, late, normal, play, scan, ticks

EPISODES = 300
TIME, NOISE = np.arange(EPISODES), 0.3 * normal(0, EPISODES, *SHAPE)
SLOPES, BY_LABEL = normal(1, *SHAPE), normal(2, LABELS, *SHAPE)
DRAWN, CELSIUS = np.random.default_rng(3).integers(LABELS, size=EPISODES), 15 + 8 * normal(4, EPISODES)


def bent(celsius):
    return np.abs(celsius - 17)[:, None, None] / 5 * SLOPES


MEANS = bent(CELSIUS) + BY_LABEL[DRAWN]


@functools.cache
def usual():
    return play(MEANS + NOISE, CELSIUS, DRAWN)


def test_a_label_and_a_bend_are_learned_nearly_as_by_least_squares_on_the_true_features():
    features, values = np.c_[np.eye(LABELS)[DRAWN], np.abs(CELSIUS - 17)], (MEANS + NOISE).reshape(EPISODES, -1)
    fitted = features[200:] @ np.linalg.lstsq(features[:200], values[:200], rcond=None)[0]
    assert usual().error(MEANS + NOISE) < 1.25 * np.mean((fitted - values[200:]) ** 2)


def test_explained_names_the_cause():
    of_label, of_covariate = (play(own + NOISE, CELSIUS, DRAWN).explained() for own in (BY_LABEL[DRAWN], bent(CELSIUS)))
    assert of_label["labels"] > 0.6 > 0.02 > of_label["covariates"]
    assert of_covariate["covariates"] > 0.6 > 0.02 > of_covariate["labels"]


@pytest.mark.parametrize(("unit", "offset"), [(1, 273.15), (1e-6, 0), (1e9, 0), (86400, 1.7e9)])
def test_the_unit_of_a_covariate_does_not_matter(unit, offset):
    played = play(MEANS + NOISE, unit * CELSIUS + offset, DRAWN)
    np.testing.assert_allclose(played.forecasts[20:], usual().forecasts[20:], atol=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_scale_of_the_values_does_not_matter(scale):
    played = play(scale * (MEANS + NOISE)[:100], CELSIUS[:100], DRAWN[:100])
    np.testing.assert_allclose(played.forecasts / scale, usual().forecasts[:100], atol=0.01)


def test_a_bend_is_found_when_the_record_starts_in_winter():
    celsius = 15 - 12 * np.cos(2 * np.pi * TIME / 365) + 3 * normal(5, EPISODES)
    assert play(bent(celsius) + NOISE, celsius).error(bent(celsius)) < 0.03


def test_a_constant_covariate_costs_little():
    assert play(BY_LABEL[DRAWN] + NOISE, np.full(EPISODES, 20.3), DRAWN).error(BY_LABEL[DRAWN]) < 0.01


def test_a_rare_flag_is_learned():
    flag = np.isin(TIME, [40, 75, 130, 160, 215, 280])
    means = 3 * flag[:, None, None] * SLOPES
    played = play(means + NOISE, flag)
    assert played.error(means, [215, 280]) < 0.1 * np.mean(means[280] ** 2)
    assert played.error(means, ~flag & (TIME > 200)) < 0.01


@pytest.mark.parametrize("at", [2, 5, 100])
def test_one_wild_covariate_does_no_lasting_harm(at):
    """Without the covariate the error is about 0.5. In the first two episodes nothing tells what is wild."""
    assert play(MEANS + NOISE, np.where(at == TIME, 9999, CELSIUS), DRAWN).error(MEANS) < 0.05


@pytest.mark.parametrize("unknown", [TIME < 50, TIME % 10 == 3], ids=["at first", "some"])
def test_unknown_covariates_do_not_harm_the_other_episodes(unknown):
    played = play(MEANS + NOISE, np.where(unknown, np.nan, CELSIUS), DRAWN)
    assert played.error(MEANS, ~unknown & (TIME >= 200)) < 0.05


def test_labels_are_learned_with_no_covariate_known_and_some_labels_unknown():
    unknown = TIME % 10 == 3
    played = play(BY_LABEL[DRAWN] + NOISE, np.nan * CELSIUS, np.where(unknown, -1, DRAWN))
    assert played.error(BY_LABEL[DRAWN], ~unknown & (TIME >= 200)) < 0.02
    assert played.error(BY_LABEL.mean(0), unknown & (TIME >= 200)) < 0.1


@pytest.mark.slow
def test_ten_useless_covariates_cost_little():
    played = play(MEANS + NOISE, np.c_[CELSIUS, normal(6, EPISODES, 10)], DRAWN)
    assert played.error(MEANS + NOISE) < 1.1 * usual().error(MEANS + NOISE)


@pytest.mark.parametrize("unknown", [0.0, 0.1])
def test_a_covariate_of_each_step_acts_on_its_own_step(unknown):
    celsius = 15 + 8 * normal(7, 150, SHAPE[0], 1)
    means, known = np.abs(celsius - 17) / 5 * SLOPES[0], np.random.default_rng(8).random(celsius.shape) >= unknown
    played = play(means + NOISE[:150], np.where(known, celsius, np.nan))
    assert played.error(means, known[..., 0] & (TIME[:150, None] >= 100)) < 0.02


@pytest.mark.parametrize("wanders", [False, True])
def test_labels_and_covariates_still_apply_through_an_outage(wanders):
    values = MEANS + (0.3 * NOISE.cumsum(0) if wanders else NOISE)
    assert play(values, CELSIUS, DRAWN, known=TIME < 280).error(values, slice(280, None)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_float32_stays_accurate_over_20000_episodes(noise):
    labels, celsius = np.arange(20_000) % LABELS, 15 + 8 * normal(9, 20_000)
    means = 10 + (celsius - 15)[:, None, None] / 8 * SLOPES + BY_LABEL[labels]
    played = play(means + noise * normal(10, *means.shape), celsius, labels)
    assert played.error(means, slice(1000, None)) < 1e-4 + 0.05 * noise**2


def test_one_step_one_entry_and_one_label_in_float64_with_a_delay(x64):
    """In float32 the values would all be the same."""
    values = 1e9 + CELSIUS[:100, None, None] / 8
    played = play(values, CELSIUS[:100], np.zeros(100, int), delay=1, count=1)
    assert played.error(values, slice(50, None)) < 1e-3


@pytest.mark.parametrize("covariates", [(2,), (SHAPE[0], 2)])
def test_nothing_is_promoted_implicitly(covariates):
    forecaster, value = Forecaster(stacking=Stacking(bands=(1, 2))), np.zeros((SHAPE[0], 20), np.float32)
    tick = jax.tree.map(lambda own: own[0], ticks(5, DRAWN[:5], np.zeros((5, *covariates), np.float32)))

    def once(value, tick):
        old = forecaster.init(value.shape, Schema(LABELS, covariates, 1), hints=1)
        new = forecaster.update(old, value, tick, hints=value[None])[0]
        return old, new, new.period(), new.explained()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        old, new, *_ = jax.eval_shape(once, value, tick)
    assert old == new


@jax.jit
@functools.partial(jax.value_and_grad, argnums=(0, 1))
def total(values, contexts, tick):
    past, coming = (own._replace(covariates=new) for own, new in zip(tick[:2], contexts, strict=True))
    state = FORECASTER.init(SHAPE, Schema(LABELS, (1,)))
    return scan(state, (values, tick._replace(past=past, coming=coming)))[1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.0, 1.0])
@pytest.mark.parametrize("covariates", [CELSIUS, np.where(TIME % 3, CELSIUS, np.nan), np.nan * CELSIUS, 0 * CELSIUS])
def test_derivatives_are_finite_and_0_for_what_is_unknown(scale, covariates):
    tick = ticks(30, DRAWN[:30], covariates[:30, None], known=TIME[:30] % 7 != 0)
    values = np.where(tick.known[:, None, None], late(scale * (MEANS + NOISE)[:30], 1, 0), np.nan)
    contexts = tick.past.covariates, tick.coming.covariates
    by_value, by_context = total(values, contexts, tick)[1]
    for slopes, inputs in zip((by_value, *by_context), (values, *contexts), strict=True):
        assert np.isfinite(slopes).all()
        assert not np.asarray(slopes)[np.isnan(inputs)].any()
    assert np.any(by_value)
