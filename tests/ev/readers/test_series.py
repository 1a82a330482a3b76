"""Grid fees and a building's load, which are read as prices are."""

import datetime as dt
import re

import numpy as np
import pytest

from metacurl_jax.io import Clock, InputError, read_base_load, read_tariff
from tests.ev.files import HOUR, OSLO, local, oslo, table, write

CLOCK = Clock.of_zone("Europe/Oslo")
QUARTER, FIRST = HOUR / 4, oslo("2023-10-28 00:00")
TIMES = [FIRST + i * QUARTER for i in range(4 * 49)]  # They span the end of daylight saving.
KW = np.random.default_rng(0).integers(1, 200, len(TIMES)) * 0.4


def export(header, row, separator=",", times=TIMES):
    return table([header], [row(time, round(kw, 3)) for time, kw in zip(times, KW, strict=False)], separator)


def load(folder, text, **flags):
    series = read_base_load(write(folder, "load.csv", text), CLOCK, **flags)
    return series.hourly(int(FIRST.timestamp()), 49, parts=4)


def iso(time):
    return time.astimezone(OSLO).isoformat()


def totals(name):
    readings = 81_000 + np.append(0, np.cumsum(KW / 4))
    return table(["Time", name], zip(map(iso, [*TIMES, TIMES[-1] + QUARTER]), readings.round(3), strict=True))


EXPORTS = {
    "kilowatts": export("time,Load (kW)", lambda t, kw: (local(t), kw)),
    "watts that look like dates": export("time,power_w", lambda t, kw: (local(t), round(1000 * kw))),
    "energy an hour": export("Tid,Forbruk (kWh/h)", lambda t, kw: (local(t), kw)),
    "ends": export("Interval end,Wh,kVArh", lambda t, kw: (iso(t + QUARTER), round(250 * kw), 3)),
    "like Elhub": export(
        "Målepunkt-ID;Fra;Til;Volum;Enhet;Kvalitet",
        lambda t, kw: (707057500012345678, iso(t), iso(t + QUARTER), f"{kw / 4:.3f}".replace(".", ","), "kWh", "Målt"),
        ";",
    ),
    "like Octopus": export(
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        lambda t, kw: (kw / 4, kw, iso(t), iso(t + QUARTER)),
    ),
    "like Green Button": "Name,A B\nAccount Number,12345\n\n"
    + export(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, kw: (
            "Electric usage",
            local(t, "%F,%R"),
            local(t + HOUR * 14 / 60, "%R"),
            kw / 4,
            "kWh",
            "$0.50",
            "",
        ),
    ),
    "import and export": export("Start,Import (kW),Export (kW)", lambda t, kw: (local(t), kw + 2, 2)),
    "a meter's readings": totals("Meter reading (kWh)"),
}


@pytest.mark.parametrize("text", EXPORTS.values(), ids=EXPORTS)
def test_a_load_is_mean_kilowatts_however_it_was_exported(tmp_path, text):
    np.testing.assert_allclose(load(tmp_path, text), KW, atol=1e-6)


@pytest.mark.parametrize("name", ["kilowatts", "ends", "a meter's readings"])
def test_a_gap_in_a_load_is_never_filled(tmp_path, name):
    header, *lines = EXPORTS[name].splitlines(keepends=True)
    gone = {1, 20, 22, 24, 26, 40, 41, 194}
    expected = np.where(np.isin(np.arange(len(KW)), list(gone)), np.nan, KW)
    if "readings" in name:
        expected[[i - 1 for i in gone]] = np.nan
    text = "".join([header, *(line for i, line in enumerate(lines) if i not in gone)])
    np.testing.assert_allclose(load(tmp_path, text), expected, atol=1e-6)


def test_a_meter_may_change_its_resolution_and_run_backwards(tmp_path):
    rows = [(iso(time), -8) for time in TIMES[:96:4]] + [(iso(time), 1) for time in TIMES[96:]]
    np.testing.assert_array_equal(load(tmp_path, table(["time", "kWh"], rows)), [-8] * 96 + [4] * 100)


METERS = "".join(export("time,MPAN,kW", lambda t, kw, n=n: (iso(t), 10**12 + n, n * kw)) for n in (1, 2))


@pytest.mark.parametrize(
    ("text", "flag", "answer"),
    [
        (export("time,load", lambda t, kw: (local(t), kw)), "unit", "kW"),
        (totals("kWh"), "unit", "cumulative-kWh"),
        (export("time,Mean kW,Max kW", lambda t, kw: (local(t), kw, 99)), "column", "mean kw"),
        (METERS, "meter", "1000000000001"),
    ],
    ids=["no unit", "a running total", "two columns", "two meters"],
)
def test_a_question_on_a_load_names_its_own_flag(tmp_path, text, flag, answer):
    with pytest.raises(InputError) as error:
        load(tmp_path, text)
    message = str(error.value).replace(str(tmp_path), "")
    assert set(re.findall(r"--[\w-]+", message)) == {f"--base-load-{flag}"} and "price" not in message
    np.testing.assert_allclose(load(tmp_path, text, **{flag: answer}), KW, atol=1e-6)


def test_daily_energies_are_no_load(tmp_path):
    with pytest.raises(InputError, match="hourly or finer"):
        load(tmp_path, "Start,End,kWh\n2023-10-27 06:00,2023-10-28 06:00,90\n2023-10-28 06:00,2023-10-29 06:00,80\n")


def by_day(time):
    return 6 <= time.hour < 22


def working(time):
    return by_day(time) and time.weekday() < 5


TARIFFS = {
    "constant": ("from,to,fee (EUR/MWh)\n00:00,24:00,12\n", lambda t: 12),
    "zero": ("from,to,fee\n00:00,00:00,0\n", lambda t: 0),
    "øre": (
        "Fra;Til;Energiledd (øre/kWh);Kapasitetsledd (kr/kW)\n06:00;22:00;45,5;50\n22:00;06:00;30;50\n",
        lambda t: 455 if by_day(t) else 300,
    ),
    "weekends": (
        "Days,From,To,Netzentgelt ct/kWh\nMon-Fri,06:00,22:00,9\nweekdays,22:00,06:00,4\nSat/Sun,00:00,24:00,4\n",
        lambda t: 90 if working(t) else 40,
    ),
    "months": (
        "Season,Months,Day,From,To,Grid fee EUR/MWh\nWinter,11-3,Monday to Friday,06:00,22:00,70\n"
        "Winter,Nov–Mar,weekday,22:00,06:00,20\nWinter,Nov-Mar,weekend,00:00,24:00,20\nSummer,Apr-Oct,all,00:00,24:00,5\n",
        lambda t: 5 if 4 <= t.month <= 10 else 70 if working(t) else 20,
    ),
    "dated beside prices": (
        table(
            ["time", "Spot price EUR/MWh", "Grid fee EUR/MWh"],
            [(iso(FIRST + i * HOUR), i, 7) for i in range(24 * 9)],
        ),
        lambda t: 7,
    ),
}


@pytest.mark.parametrize(("text", "fee"), TARIFFS.values(), ids=TARIFFS)
def test_a_tariff_gives_each_hour_its_fee(tmp_path, text, fee):
    tariff = read_tariff(write(tmp_path, "fees.csv", text), CLOCK)
    expected = [fee((FIRST + dt.timedelta(hours=i)).astimezone(OSLO)) for i in range(24 * 9)]
    np.testing.assert_allclose(tariff.hourly(int(FIRST.timestamp()), 24 * 9), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to,fee\n06:00,22:00,0.4\n22:00,06:00,0.3\n", "--tariff-unit"),
        ("from,to,øre/kWh\n00:00,24:00,30\n", "fees are in kr, but the prices in EUR"),
        ("days,from,to,EUR/MWh\nMon-Fri,00:00,24:00,30\n", "on a Saturday of month 1 none holds"),
        ("days,from,to,EUR/MWh\n1-5,00:00,24:00,30\n6-7,00:00,24:00,9\n", "only on '1-5'"),
        ("when,from,to,EUR/MWh\nweekdays,00:00,24:00,30\nweekends and holidays,00:00,24:00,9\n", "holidays"),
        ("season,from,to,EUR/MWh\nWinter,00:00,24:00,30\nSummer,00:00,24:00,9\n", "only on 'Winter'"),
        ("from,to,Weekday fee EUR/MWh,Weekend\n00:00,24:00,30,9\n", "hold on different days"),
        ("valid from,valid to,from,to,EUR/MWh\n2023-01-01,2023-03-31,00:00,24:00,30\n", "for all the days"),
        ("from,to,Grid fee EUR/MWh,Tax EUR/MWh\n00:00,24:00,30,9\n", "--tariff-column"),
    ],
)
def test_a_tariff_that_cannot_be_read_surely_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_tariff(write(tmp_path, "fees.csv", text), CLOCK, currency="EUR")


def test_a_fee_with_no_unit_may_be_in_ore_beside_prices_in_crowns(tmp_path):
    path = write(tmp_path, "fees.csv", "from,to,fee\n00:00,24:00,60\n")
    assert set(read_tariff(path, CLOCK, currency="EUR").value) == {60}
    with pytest.raises(InputError, match="--tariff-unit"):
        read_tariff(path, CLOCK, currency="NOK")
