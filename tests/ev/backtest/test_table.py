"""Single vehicles under a table of probabilities, against the mean-field model."""

import datetime as dt
from types import SimpleNamespace

import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import Settings, backtest
from metacurl_jax.envs.charging import CHARGE, HOURS, IDLE, Charger
from metacurl_jax.ev.backtest.controls.table import TableControl
from metacurl_jax.ev.backtest.days import Day
from metacurl_jax.ev.backtest.replay import replay
from metacurl_jax.ev.backtest.sessions import Sessions
from tests.ev.reference import market, site

CHARGER = Charger(max_need=4, max_slack=3)


class Asked:
    def __init__(self, table):
        self.table = table

    def orders(self, now, plugged):
        return self.table.bids(now, plugged, np.inf)[0], (now // 900 + 1) * 900


def play(chances, need, slack, fleets, **flags):
    """Vehicles of 1 kW that plug in as the day begins. Returns the kW [24, R], and the kWh left [R, V]."""
    day, ones = Day(dt.date(1970, 1, 1), 0, np.arange(HOURS), np.zeros(HOURS)), np.ones(len(need))
    start, end = np.zeros(len(need), int), 3600 * (need + slack)
    control = TableControl(Settings(max_need=4, max_slack=3, **flags), SimpleNamespace(learned=chances), day, {})
    sessions = Sessions.known(start, end, need * ones, ones)
    played = replay(Asked(control), day, sessions, end * ones, np.tile(sessions.energy, (fleets, 1)))
    return played.load.reshape(HOURS, 4, fleets).mean(axis=1), played.left


@pytest.mark.parametrize("independent", [False, True])
def test_the_replay_of_many_vehicles_agrees_with_the_occupancy(independent):
    coin = np.tile(CHARGER.allowed / CHARGER.allowed.sum(axis=1, keepdims=True), (HOURS, 1, 1))
    load, left = play(coin[..., CHARGE], np.full(100, 3), 3, 1000, independent=independent)
    laws = np.eye(CHARGER.states)
    mu = mc.occupancy(CHARGER.mdp(laws[CHARGER.encode(3, 3)]), laws[IDLE], coin)
    np.testing.assert_allclose(load.mean(axis=1) / 100, np.sum(mu * CHARGER.load_features, axis=(1, 2)), atol=0.01)
    assert load.sum() == pytest.approx(300_000) and not left.any()


def test_a_shared_draw_keeps_each_chance_and_all_but_fixes_the_total():
    need, chances = np.array([2, 3, 4]), np.ones((HOURS, CHARGER.states))
    chances[0, CHARGER.encode(need, 2)] = 0.15, 0.5, 0.9
    load, _ = play(chances, need, 2, 4000)
    assert set(load[0].round(9)) == {1, 2}
    # A vehicle that waited in the first hour finishes an hour later.
    waited = load[2:5].mean(axis=1) - [2, 1, 0]
    np.testing.assert_allclose(1 - waited, [0.15, 0.5, 0.9], atol=0.03)


@pytest.mark.parametrize(("chance", "cause"), [(np.nan, "NaN"), (0.5, "no slack")])
def test_a_broken_policy_is_refused(chance, cause):
    def broken(mdp):
        return mc.Learner(lambda *_, **__: None, lambda _: np.full((HOURS, *mdp.allowed.shape), chance), None, mdp)

    with pytest.raises(ValueError, match=cause):
        backtest(site(), market(), broken)
