"""`metacurl charge` on files with faults and odd text. No vehicle here has slack, so no plan is compiled."""

import csv
import datetime as dt
import io
import shutil
import sys

import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import Vehicle, which_to_charge
from metacurl_jax.cli import main
from metacurl_jax.ev.commands import charge as command
from metacurl_jax.io import read_vehicles
from tests import ROOT
from tests.ev.files import HOUR, hourly_prices, local, oslo, price_text, table, write

HEADER = "id,plug_in,departure,energy_kwh,delivered_kwh,power_kw\n"
SOUND = "sound,2023-03-25 17:50,2023-03-25 18:50,7,0,7\n"


@pytest.fixture
def state(tmp_path):
    """Live and day-ahead, under 20 kW, in Oslo. It has played the days up to 24 March 2023."""
    return shutil.copy(ROOT / "tests" / "stored" / "v2" / "ev_live.state", tmp_path)


@pytest.fixture
def charge(tmp_path, state, capsys):
    def run(rows, *flags, now="2023-03-25 18:00", encoding="utf-8"):
        vehicles = write(tmp_path, "now.csv", (HEADER + rows).encode(encoding))
        status = main(["charge", str(vehicles), "--state", state, "--now", now, *flags])
        out, err = capsys.readouterr()
        return status, {row["id"]: float(row["kw"]) for row in csv.DictReader(io.StringIO(out))}, err

    return run


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2023-03-25 17:00,2023-03-26 07:00,,0", "energy_kwh is not given"),
        ("2023-03-25 17:00,2023-03-26 07:00,9,", "line 3: delivered_kwh is empty"),
        (",2023-03-26 07:00,9,0", "line 3: plug_in is empty"),
        ("2023-03-25 17:00,2023-03-26 07:00,n/a,0", "energy_kwh is 'n/a'"),
        ("2023-03-25 17:00,2023-03-26 07:00,9000,0", "energy_kwh is 9000"),
        ("2023-03-25 17:00,tomorrow,9,0", "'tomorrow' is not a time"),
        ("2023-03-25 17:00,2023-03-25 07:00,9,0", "before it plugs in"),
        ("2023-03-25 18:01,2023-03-26 07:00,9,0", "which is after"),
    ],
)
def test_a_faulty_row_charges_at_once_and_the_others_get_their_orders(charge, row, cause):
    status, orders, err = charge(f"{SOUND}odd,{row},11\nfull,2023-03-25 17:00,,5,5,11\n")
    assert (status, orders) == (0, {"sound": 7, "odd": 11, "full": 0})
    (warning,) = (line for line in err.splitlines() if "'odd'" in line)
    assert cause in warning and warning.endswith("charges at once")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("odd,2023-03-25 17:00,,9,0,5\nodd,2023-03-25 17:30,,9,0,5\n", {"odd": 5}),
        (",2023-03-25 17:00,,9,0,5\n" * 2, {}),
        ("odd,2023-03-25 17:00\n", {"odd": 3.6}),
        ("odd,2023-03-25 17:00,,9,5,0,5\n", {"odd": 3.6}),
        ('"odd,2023-03-25 17:00,,9,0,5\n', {"odd": 3.6}),
        ("odd,0001-01-01 00:00,9999-12-31 23:59,9,0,5\n", {"odd": 5}),
        ("odd,2023-03-25 17:00,,1e999,0,0\n", {"odd": 3.6}),
    ],
    ids=["repeated id", "no id", "short", "long", "quote", "years", "figures"],
)
def test_a_broken_row_stops_no_other_order(charge, rows, expected):
    status, orders, err = charge(rows + SOUND)
    assert (status, orders) == (0, pytest.approx({"sound": 7} | expected))
    assert ("charges at once" if expected else "gets no order") in err


def test_a_power_next_to_nothing_stops_no_other_order(charge):
    assert charge("odd,2023-03-25 17:00,,9,0,5e-324\n" + SOUND)[:2] == (0, {"odd": 0.001, "sound": 7})


@pytest.mark.parametrize(("flags", "least"), [([], 4.2), (["--min-current", "10"], 7), (["--min-current", "0"], 2)])
def test_what_a_limit_leaves_is_raised_to_what_a_charger_of_three_phases_can_offer(charge, flags, least):
    orders = charge("a,2023-03-25 17:00,,40,0,18\nb,2023-03-25 17:10,,9,0,11\n", *flags)[1]
    assert sum(orders.values()) <= 20 and orders == pytest.approx({"a": 20 - least, "b": least}, abs=1e-5)


def test_vehicles_of_unknown_need_stay_under_the_limit(tmp_path, charge, state):
    status, orders, _ = charge("a,2023-03-25 17:00,,,0,11\nb,2023-03-25 17:00,,9,,11\n")
    assert status == 0 and 19.99 < sum(orders.values()) <= 20
    (vehicle,) = read_vehicles(write(tmp_path, "a.csv", HEADER + "a,2023-03-25 17:00,,,0,11\n"))
    assert vehicle == Vehicle("a", dt.datetime(2023, 3, 25, 17), None, None, 0, 11)
    assert which_to_charge(state, [vehicle], oslo("2023-03-25 18:10")).kw == {"a": 11}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,25/03/2023 17:00,,9,0,7\nb,2023-03-25 17:00,,9,0,7400\n", "line 3: power_kw is 7400"),
    ],
    ids=["every row"],
)
def test_a_file_that_was_written_wrongly_gives_no_orders(charge, rows, cause):
    status, orders, err = charge(rows)
    assert (status, orders) == (1, {}) and cause in err


def test_no_id_acts_on_a_terminal_or_a_spreadsheet_and_each_can_be_told(charge):
    plain = ["bay 1", "a-1", "+4712345678", "north\\1", 'a,"b"', "a;b", "Łódź"]
    odd = [
        "=1+1",
        "'=1+1",
        "-2+3",
        "@SUM(A1)",
        "+A1",
        "a;=1",
        "a\x1b[31m",
        "a\\x1b[31m\x07",
        "a\nb",
        "\x9b2J",
        "a\u202eb",
    ]
    rows = io.StringIO()
    csv.writer(rows).writerows([name, "2023-03-25 17:00", "", 5, 5, ""] for name in plain + odd)
    cells = list(charge(rows.getvalue())[1])
    assert cells[: len(plain)] == plain
    for name, cell in zip(odd, cells[len(plain) :], strict=True):
        assert cell[0] == "'" and cell.isprintable() and ";=" not in cell
        assert cell[1:].encode("latin-1", "backslashreplace").decode("unicode_escape") == name


def test_a_files_name_does_not_act_on_the_terminal(capsys):
    assert main(["charge", "\x1b[2Jabsent.csv", "--state", "absent"]) == 1
    assert r"error: \x1b[2Jabsent.csv" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_orders_are_utf8_whatever_the_encoding_of_standard_output(charge, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), encoding))
    names = ["Łódź", "車1", "blå"]
    assert charge("".join(SOUND.replace("sound", name) for name in names))[0] == 0
    assert [line.split(",")[0] for line in stdout.buffer.getvalue().decode().splitlines()] == ["id", *names]


def test_the_encoding_of_the_vehicles_can_be_named(charge):
    assert charge(SOUND.replace("sound", "бокс"), "--encoding", "cp1251", encoding="cp1251")[1] == {"бокс": 7}


@pytest.fixture
def latest(tmp_path, charge, monkeypatch):
    """Gives the command some hours from midnight on 4 May, and returns the prices that it steered by, or its error."""
    steer, seen = which_to_charge, []
    monkeypatch.setattr(command, "which_to_charge", lambda *a, **k: seen.append(a[3]) or steer(*a, **k))

    def run(spelling, hours, *flags, now="2023-05-04 11:00", more=()):
        rows = [(local(oslo("2023-05-04 00:00") + at * HOUR, spelling), 30 + at, *more) for at in range(hours)]
        path = write(
            tmp_path, "latest.csv", table(["Time", *(f"{zone} (EUR/MWh)" for zone in "AB")][: 2 + len(more)], rows)
        )
        status, _, err = charge(SOUND, "--prices", str(path), "--timezone", "Europe/Oslo", *flags, now=now)
        return err if status else seen[-1]

    return run


@pytest.mark.parametrize("hours", [24, 48])
@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%y %H:%M"])
def test_the_time_of_asking_settles_the_order_of_day_and_month(latest, spelling, hours):
    prices = latest(spelling, hours)
    np.testing.assert_array_equal(prices.start, oslo("2023-05-04 00:00").timestamp() + 3600 * np.arange(hours))
    np.testing.assert_array_equal(prices.value, 30 + np.arange(hours))


def test_an_order_that_was_given_for_the_log_does_not_misdate_the_prices(latest, monkeypatch):
    extra = mc.load_extra

    def with_month_first(path):
        return extra(path) | ({"price_flags": {"spelling": {"date_order": "mdy"}}} if path.suffix == ".state" else {})

    monkeypatch.setattr(mc, "load_extra", with_month_first)
    assert latest("%d/%m/%Y %H:%M", 48).start[0] == oslo("2023-05-04 00:00").timestamp()


def test_prices_of_another_time_are_not_taken_for_todays(latest):
    """With the month first, 04/05 and 05/05 would be 5 April and 5 May."""
    assert "--date-order" in latest("%d/%m/%Y %H:%M", 48, now="2023-04-05 11:00")
    prices = latest("%d/%m/%Y %H:%M", 48, "--date-order", "dmy", now="2023-04-05 11:00")
    assert prices.start[0] == oslo("2023-05-04 00:00").timestamp()


def test_the_command_takes_the_flag_that_a_question_names(latest):
    assert "--price-column" in latest("%Y-%m-%d %H:%M", 24, more=[7])
    assert latest("%Y-%m-%d %H:%M", 24, "--price-column", "A (EUR/MWh)", more=[7]).value[0] == 30


def test_the_states_own_prices_settle_the_unit_of_a_short_file(tmp_path, charge):
    """Its prices of that morning are under 50, as a kWh's could be in cents."""
    hours = [(hour, price) for hour, price in hourly_prices() if 0 <= hour.hour < 6 and hour.day == 25]
    for factor, status in ((1, 0), (0.1, 1)):
        text = price_text([(hour, round(factor * price, 3)) for hour, price in hours]).replace(" per MWh", "")
        answer = charge(SOUND, "--prices", str(write(tmp_path, "latest.csv", text)))
        assert answer[0] == status and ("--price-unit" in answer[2]) == bool(status)
