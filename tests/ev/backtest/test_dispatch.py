"""Live use on a simulated site whose drivers state nothing, with a state that is up to date or weeks old."""

import csv
import datetime as dt
import shutil

import numpy as np
import pytest

from metacurl_jax.backtest import Vehicle, which_to_charge
from metacurl_jax.cli import main
from metacurl_jax.io import read_base_load, read_prices, read_tariff
from tests import ROOT
from tests.ev.commands.support import base_load, column, play, residents, series
from tests.ev.files import HOUR, hourly_prices, local, oslo, price_text, table, write

pytestmark = pytest.mark.usefixtures("no_plots")
slow = pytest.mark.slow
LIVE = ["--control", "live", "--day-ahead"]


def latest(folder, billed, since="2023-03-12"):
    """The keywords for the series."""
    prices = read_prices(write(folder, "latest.csv", price_text(hourly_prices(since, 30))))
    _, fees, _, base = series(folder)
    others = {"tariff": read_tariff(fees, prices.clock), "base_load": read_base_load(base, prices.clock)}
    return {"prices": prices} | (others if billed else {})


def follow(state, stays, noon, *, stated=False, **given):
    """Ask as the manual says for a day. Returns the kW by the quarter hour, each stay's kWh, and the most ordered."""
    had, load, highest, now = np.zeros(len(stays)), np.zeros(96), np.zeros(96), noon
    while now < noon + 24 * HOUR:
        here = []
        for at, stay in enumerate(stays):
            if stay.plug_in <= now < stay.plug_out:
                # Every other one tells its energy only by being full.
                kwh = stay.kwh if stated or at % 2 or stay.kwh - had[at] < 1e-9 else None
                departure = stay.plug_out if stated else None
                here.append(Vehicle(str(at), stay.plug_in, departure, kwh, had[at], stay.power, stay.driver))
        orders, quarter = which_to_charge(state, here[::-1], now, **given), (now - noon).seconds // 900
        until = min([orders.until, *(time for stay in stays for time in stay[:2] if time > now)])
        for at in map(int, orders.charging):
            kw = orders.kw[str(at)]
            assert (4.2 if stays[at].power > 7.7 else 1.4) <= kw <= stays[at].power + 1e-9
            had[at] += (kwh := min(kw * ((until - now) / HOUR), stays[at].kwh - had[at]))
            load[quarter] += 4 * kwh
        now, highest[quarter] = until, max(highest[quarter], sum(orders.kw.values()))
    return load, had, highest


@slow
@pytest.mark.parametrize(
    ("flags", "billed"),
    [(LIVE, False), ([*LIVE, "--limit", "24"], True), ([], True)],
    ids=["live", "limit", "table"],
)
def test_live_use_gives_the_load_of_the_backtest_across_the_months_turn(tmp_path, flags, billed):
    noon, state = oslo("2023-03-31 12:00"), tmp_path / "fleet.state"
    stays = [stay for stay in residents() if not stay.plug_in < noon < stay.plug_out]
    play(tmp_path, stays, "2023-03-31", *flags, billed=billed)
    backtest, on_arrival = (column(tmp_path, name)[-96:] for name in ("learner_kw", "on_arrival_kw"))
    base = column(tmp_path, "base_load")[-96:] if billed else 0
    past = [stay for stay in stays if stay.plug_in < noon]
    play(tmp_path, past, "2023-03-30", *flags, "--state", str(state), billed=billed)
    load, _, highest = follow(state, stays[len(past) :], noon, **latest(tmp_path, billed))
    np.testing.assert_allclose(load, backtest, atol=1e-4)
    assert np.abs(load - on_arrival).sum() > 50
    assert "--limit" not in flags or (highest + base).max() <= 24


@slow
@pytest.mark.parametrize("billed", [False, True])
@pytest.mark.parametrize("departures", ["learned", "real"])
def test_a_state_that_is_weeks_old_serves_a_fleet_that_has_tripled(tmp_path, departures, billed):
    state, noon = tmp_path / "fleet.state", oslo("2023-04-20 12:00")
    play(tmp_path, residents(), "2023-03-24", *LIVE, "--departures", departures, "--state", str(state), billed=billed)
    stays = [stay._replace(plug_out=min(stay.plug_out, noon + 23 * HOUR)) for stay in residents("2023-04-20", 1, 24)]
    # These prices are all in summer time, and the state's last day is not.
    load, had, _ = follow(
        state, stays, noon, stated=departures == "real", **latest(tmp_path, billed, since="2023-04-15")
    )
    wanted = sum(stay.kwh for stay in stays)
    assert had.sum() >= wanted * (1 - (1e-9 if departures == "real" else 0.015))
    assert load.max() < sum(stay.power for stay in stays) / 2


@slow
def test_an_old_state_remembers_this_months_peak_and_not_the_last(tmp_path):
    """Prices only rise, so a vehicle takes all the power that is paid for."""
    state, flags = tmp_path / "fleet.state", [*LIVE, "--departures", "real", "--demand-charge", "50"]
    play(tmp_path, residents(), "2023-03-24", *flags, "--state", str(state))
    rising = [(hour, at) for at, (hour, _) in enumerate(hourly_prices("2023-03-25", 50))]
    prices = read_prices(write(tmp_path, "latest.csv", price_text(rising)))

    def ordered(time, hours):
        lorry = Vehicle("lorry", now := oslo(time), now + hours * HOUR, 200, power_kw=200)
        return which_to_charge(state, [lorry], now, prices).kw["lorry"]

    assert ordered("2023-03-28 18:00", 10) < 100
    assert ordered("2023-03-29 11:45", 1) == 200  # The day's last order.
    assert ordered("2023-03-29 18:00", 10) == ordered("2023-03-31 18:00", 10) == pytest.approx(200, rel=0.01)
    assert ordered("2023-04-02 18:00", 10) < 100


@slow
def test_the_command_reads_the_fees_and_the_base_load_and_keeps_the_limit(tmp_path, capsys):
    state, now = str(tmp_path / "fleet.state"), oslo("2023-03-25 18:00")
    play(tmp_path, residents("2023-03-22"), "2023-03-24", "--limit", "30", "--state", state, billed=True)
    rows = [(f"d{at}", local(now), "", "", 0, 11) for at in range(4)]
    listed = write(tmp_path, "now.csv", table(["id,plug_in,departure,energy_kwh,delivered_kwh,power_kw"], rows))
    for building, room in ((22, 8), (27, 0), (35, 0)):  # No charger of three phases can offer 3 kW.
        base = [(hour, building if hour == now else kw) for hour, kw in base_load() if hour <= now]
        capsys.readouterr()
        assert main(["charge", str(listed), "--state", state, "--now", local(now), *series(tmp_path, base)]) == 0
        out, err = capsys.readouterr()
        assert room - 0.01 < sum(float(row["kw"]) for row in csv.DictReader(out.splitlines())) <= room and not err


@slow
@pytest.mark.parametrize("power", [3.6, 7.2, 11])
def test_no_order_is_too_small_to_offer_and_each_deadline_is_kept(tmp_path, power):
    state = shutil.copy(ROOT / "tests" / "stored" / "v2" / "ev_stated.state", tmp_path)
    start = now = oslo("2023-03-28 18:10")
    ends = {str(minutes): start + dt.timedelta(minutes=minutes) for minutes in (60, 66, 78, 93, 200)}
    had = dict.fromkeys(ends, 0.0)
    while here := [Vehicle(name, start, end, power, had[name], power) for name, end in ends.items() if end > now]:
        orders = which_to_charge(state, here, now)
        assert all(kw == 0 or kw >= (4.2 if power == 11 else 1.4) for kw in orders.kw.values())
        until = min(orders.until, *(vehicle.departure for vehicle in here))
        had |= {name: min(had[name] + kw * ((until - now) / HOUR), power) for name, kw in orders.kw.items()}
        now = until
    assert had == pytest.approx(dict.fromkeys(ends, power))
