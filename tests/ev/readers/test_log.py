"""A log reads the same however it was exported, and what is ambiguous is refused with its remedy."""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from metacurl_jax.backtest import backtest
from metacurl_jax.ev.readers.table import MAX_BYTES
from metacurl_jax.io import Clock, InputError, Spelling, read_log, read_prices
from tests.ev.files import HOUR, OSLO, REAL, local, log_text, needs_real_data, oslo, sessions, table, write

CLOCK = Clock.of_zone("Europe/Oslo")
ROWS = sessions()  # They span the start of daylight saving.
TEXT = log_text(ROWS)
HEADER, *LINES = TEXT.splitlines(keepends=True)
NAMED = table(["Bruker", "Start", "Slutt", "Forbruk (kWh)"], [["Bjørn Ås", *line.strip().split(",")] for line in LINES])


def spelled(spelling):
    return log_text(ROWS, lambda instant: local(instant, spelling), separator="\t")


def serial(instant):
    return f"{(instant.astimezone(OSLO).replace(tzinfo=None) - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.8f}"


def energies(spell, name="energy"):
    return log_text([(a, b, spell(kwh)) for a, b, kwh in ROWS], header=("start", "end", name), separator=";")


def apart(spelling, header="Start Date,Start Time,End Date,End Time,kWh"):
    return log_text(ROWS, lambda instant: local(instant, spelling), [header])


def in_zone(zone, spelling="%F %R"):
    return lambda instant: instant.astimezone(ZoneInfo(zone)).strftime(spelling)


def lasting(name, spell):
    return table(["Start", name, "kWh"], [(local(a), spell((b - a).seconds // 60), kwh) for a, b, kwh in ROWS])


SAME = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": NAMED.encode("utf-16"),
    "utf-16 without a mark": NAMED.encode("utf-16-be"),
    "utf-32": NAMED.encode("utf-32"),
    "windows-1252": NAMED.encode("cp1252"),
    "windows-1251": NAMED.replace("Bjørn Ås", "Мария Иванова").encode("cp1251"),
    "one stray byte": NAMED.encode().replace("ø".encode(), b"\xf8", 1),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": log_text([(a, b, f'"{kwh}"'.replace(".", ",")) for a, b, kwh in ROWS]),
    "pipes and spaces": TEXT.replace(",", " | "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "header in words": " Plug-In Time ,PLUG OUT TIME,Energy (kWh)\n" + "".join(LINES),
    "camel case": "connectionTime,disconnectTime,kWhDelivered\n" + "".join(LINES),
    "commas in the header": "Start, local;End, local;Energy, kWh\n" + "".join(LINES).replace(",", ";"),
    "title": "Energy report, start to end\nExported,2023-05-01,\n\n" + TEXT,
    "excel's hint": "sep=,\n" + TEXT,
    "empty rows": HEADER + "\n,,\n  \n".join(LINES) + ",,\n",
    "repeated header": HEADER + "".join(LINES[:9]) + HEADER + "".join(LINES[9:]),
    "reversed": HEADER + "".join(reversed(LINES)),
    "iso": spelled("%Y-%m-%dT%H:%M:%S.000"),
    "day first": spelled("%d.%m.%Y %H:%M"),
    "month first": spelled("%m/%d/%y %I:%M %p"),
    "month name": spelled("%d %b %Y %H:%M"),
    "in words": spelled("%A, %B %d, %Y %H:%M"),
    "compact": spelled("%Y%m%dT%H%M%S"),
    "local offset": spelled("%Y-%m-%d %H:%M:%S%z"),
    "zone name": spelled("%Y-%m-%d %H:%M %Z"),
    "zulu": log_text(ROWS, lambda instant: f"{instant:%Y-%m-%dT%H:%M}Z"),
    "foreign offset": log_text(ROWS, lambda instant: instant.astimezone(dt.timezone(-dt.timedelta(hours=3.5)))),
    "utc by name": log_text(ROWS, lambda instant: f"{instant:%F %R}", ("Start (UTC)", "End (UTC)", "kWh")),
    "unix": log_text(ROWS, lambda instant: int(instant.timestamp())),
    "spreadsheet days": log_text(ROWS, serial),
    "dates beside times": log_text(ROWS, lambda t: local(t, "%F,%R"), ["Start Date,Start Time,End Date,End Time,kWh"]),
    "watt-hours": energies(lambda kwh: round(1000 * kwh), "Energy (Wh)"),
    "grouped watt-hours": energies(lambda kwh: f"{round(1000 * kwh):,}", "Energy (Wh)"),
    "three decimals": energies(lambda kwh: f"{kwh:.3f}"),
    "unit in the cells": energies(lambda kwh: f"{kwh} kWh"),
    "two units in the cells": energies(lambda kwh: f"{kwh} kWh" if kwh > 9 else f"{round(1000 * kwh)} Wh"),
    "a row of units": "Start;End;Amount\ndd.mm.yyyy;dd.mm.yyyy;Wh\n"
    + energies(lambda kwh: round(1000 * kwh)).partition("\n")[2],
    "javascript": log_text(ROWS, lambda t: local(t, "%a %b %d %Y %H:%M:%S GMT%z (Central European Time)")),
    "bracketed zone": spelled("%Y-%m-%dT%H:%M%z[Europe/Oslo]"),
    "french months": spelled("%d %m %Y à %Hh%M").replace(" 03 2023", " mars 2023").replace(" 04 2023", " avr. 2023"),
    "german months": spelled("%d. %m %Y, %H:%M Uhr")
    .replace(" 03 2023", " März 2023")
    .replace(" 04 2023", " April 2023"),
    "date, dash, time": spelled("%d.%m.%Y - %H:%M"),
    "midnights beside times": apart("%FT00:00:00,%R"),
    "utc midnights beside times": apart("%F 00:00:00+00,%I:%M %p"),
    "dates beside dotted times": apart("%d.%m.%Y,%H.%M"),
    "dates beside run-together times": apart("%Y%m%d,%H%M"),
    "one date for both ends": table(
        ["Date", "Start time", "End time", "kWh"], [(local(a, "%F,%R"), local(b, "%R"), kwh) for a, b, kwh in ROWS]
    ),
    "hours beside full times": apart("%F %R,%H", "created,startTime,ended,endTime,kwhTotal"),
    "cet by name": log_text(ROWS, header=("Plug-in (CET)", "Plug-out (CET)", "kWh")),
    "another clock by name": log_text(ROWS, in_zone("Europe/Helsinki"), ("Start (EET)", "End (EET)", "kWh")),
    "a zone by name": log_text(ROWS, in_zone("Asia/Tokyo"), ("Start [Asia/Tokyo]", "End [Asia/Tokyo]", "kWh")),
    "a zone in the title": "All times are in UTC\n" + log_text(ROWS, in_zone("UTC")),
    "a time of export in the title": "Export time 2023-05-01 10:00 UTC\n" + TEXT,
    "a column of zones": log_text(ROWS, in_zone("America/Denver"), ("start", "end", "kwh"))
    .replace("\n", ",America/Denver\n")
    .replace("kwh,America/Denver", "kwh,timezone"),
    "a column of Windows zones": log_text(ROWS, in_zone("America/Los_Angeles"))
    .replace("\n", ",(UTC-08:00) Pacific Time (US & Canada)\n")
    .replace("kwh,(UTC-08:00) Pacific Time (US & Canada)", "kwh,Time Zone"),
    "a zone below the rows": log_text(ROWS, in_zone("UTC")) + "All times are in UTC\n",
    "columns of abbreviations": log_text(
        ROWS, in_zone("Europe/Lisbon", "%F %R,%Z"), ["Start Date,Start Time Zone,End Date,End Time Zone,kWh"]
    ),
    "a stated departure too": table(
        ["Start", "End", "Requested departure", "kWh", "kWh requested"],
        [(local(a), local(b), local(b + HOUR), kwh, 30) for a, b, kwh in ROWS],
    ),
    "duration in hours and minutes": lasting("Total Duration (hh:mm:ss)", lambda m: f"{m // 60}:{m % 60:02}:00"),
    "duration in words": lasting("Connection time", lambda m: f"{m // 60}h {m % 60}min"),
    "duration as iso": lasting("parkingDuration", lambda m: f"PT{m // 60}H{m % 60}M"),
    "duration in hours": lasting("Standzeit [Std]", lambda m: f"{m / 60:.6f}"),
    "duration in minutes": lasting("Durée de connexion (min)", lambda m: m),
    "a date, a time and a duration": table(
        ["Date,Start time,Connection time,kWh"], [(local(a, "%F,%R"), str(b - a)[:-3], kwh) for a, b, kwh in ROWS]
    ),
    "duration in days": lasting("Connection duration (dd:hh:mm)", lambda m: f"00:{m // 60:02}:{m % 60:02}"),
    "duration in minutes and seconds": lasting("Connection duration (min)", lambda m: f"{m}:00"),
    "a zone in brackets in the title": "Sessions (UTC)\n" + log_text(ROWS, in_zone("UTC")),
    "a row of zones": "Start,End,kWh\nUTC,UTC,\n" + log_text(ROWS, in_zone("UTC")).partition("\n")[2],
    "meter readings": table(
        ["Start", "Stop", "Meter start (Wh)", "Meter stop (Wh)"],
        [(local(a), local(b), 45_000 + i, 45_000 + i + round(1000 * kwh)) for i, (a, b, kwh) in enumerate(ROWS)],
    ),
    "other columns in kWh": TEXT.replace("\n", ",60,18\n").replace("kwh,60,18", "kwh,Battery size (kWh),kWh/100km"),
    "duration in seconds": lasting("plugged_in_seconds", lambda m: 60 * m),
}
NAMES = [
    "Startzeit;Endzeit;Energiemenge",
    "Ladebeginn;Ladeende;Verbrauch in kWh",
    "Eingesteckt;Ausgesteckt;Lademenge",
    "Von;Bis;Energie",
    "Date de début;Date de fin;L'énergie (kWh)",
    "Début de connexion;Fin de connexion;Consommation",
    "Fecha de inicio;Fecha de fin;Energía",
    "Data inizio;Data fine;Energia erogata",
    "Início;Fim;Consumo",
    "Starttijd;Eindtijd;Verbruik",
    "Aankomst;Vertrek;Geladen kWh",
    "Starttidspunkt;Sluttidspunkt;Förbrukning",
    "Tilkoblet;Frakoblet;Energi",
    "Aloitusaika;Lopetusaika;Kulutus",
    "Data rozpoczęcia;Data zakończenia;Zużycie",
    "STARTDATETIME;ENDDATETIME;TOTALKWH",
    "plugintime;plugouttime;energykwh",
]
SAME |= {names: names + "\n" + "".join(LINES).replace(",", ";") for names in NAMES}


def assert_reads_rows(log):
    expected = np.array(sorted((start.timestamp(), end.timestamp(), kwh) for start, end, kwh in ROWS))
    np.testing.assert_array_equal(np.stack([log.plug_in, log.plug_out, log.energy], axis=1), expected)
    assert log.left_out == {}


@pytest.mark.parametrize("variant", SAME)
def test_every_spelling_gives_the_same_sessions(tmp_path, variant):
    log = read_log(write(tmp_path, "log.csv", SAME[variant]), CLOCK)
    assert_reads_rows(log)
    assert log.warnings == ()


@pytest.mark.parametrize(
    ("text", "flag", "answer"),
    [
        (energies(lambda kwh: round(1000 * kwh)), "--energy-unit", {"energy_unit": "Wh"}),
        (energies(lambda kwh: round(1000 * kwh), "kWh"), "--energy-unit", {"energy_unit": "Wh"}),
        (TEXT.replace("plugin_time", "a"), "--start-column", {"start_column": "A"}),
        (TEXT.replace("plugout_time", "b"), "--end-column", {"end_column": "b"}),
        (
            TEXT.replace("\n", ",7\n").replace("kwh,7", "kwh,solar_kwh"),
            "--energy-column",
            {"energy_column": "Energy kWh"},
        ),
        (lasting("Connected time", lambda m: m), "--duration-unit", {"duration_unit": "min"}),
        (lasting("Duration (min)", lambda m: m), "--duration-column", {"duration_column": "Duration (min)"}),
        (
            log_text(ROWS, in_zone("Asia/Shanghai"), ("Start (CST)", "End (CST)", "kWh")),
            "--log-timezone",
            {"log_timezone": "Asia/Shanghai"},
        ),
    ],
    ids=["no unit", "wrong unit", "unusual start", "unusual end", "two energies", "hours?", "charging?", "whose CST?"],
)
def test_the_flag_that_a_refusal_names_settles_it(tmp_path, text, flag, answer):
    path = write(tmp_path, "log.csv", text)
    with pytest.raises(InputError, match=rf"log\.csv, line 1: .*{flag}"):
        read_log(path, CLOCK)
    assert_reads_rows(read_log(path, CLOCK, **answer))


@pytest.mark.parametrize(("order", "date"), [("dmy", "2023-02-01"), ("mdy", "2023-01-02")])
def test_day_or_month_first_is_asked(tmp_path, order, date):
    path = write(tmp_path, "log.csv", "start,end,kwh\n01/02/2023 18:00,01/02/2023 22:00,9\n")
    with pytest.raises(InputError, match=r"line 2: '01/02/2023 18:00'.*--date-order"):
        read_log(path, CLOCK)
    assert read_log(path, CLOCK, spelling=Spelling(date_order=order)).plug_in[0] == oslo(f"{date} 18:00").timestamp()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty file"),
        (HEADER, "line 1: no rows below"),
        (NAMED.replace("Bjørn Ås", "Šťastný").encode("cp1250"), "name its encoding with --encoding"),
        (LINES[0] + TEXT, "line 1: data above the column names"),
        ("".join(LINES), "no row of column names"),
        (b"PK\x03\x04" + bytes(99), "save or unpack it as CSV"),
        (TEXT + "20199-03-20 18:00,20199-03-21 07:00,5\n" * 30, "line 146: the year of '20199-03-20 18:00'"),
        (TEXT + "2093-03-20 18:00,2023-03-21 07:00,5\n" * 30, "line 146: '2093-03-20 18:00' stretches"),
        (TEXT + "2023-03-20 18:00,2023-03-21 07:00,5,5\n" * 30, "line 146: 4 fields under a header of 3"),
        (TEXT + '2023-03-20 18:00,2023-03-21 07:00,"5,5"\n' * 30, "line 146: .* one decimal mark"),
        (
            lasting("Charging time (min)", lambda m: m),
            "is time spent charging, which is not time plugged in[^-]*-out t",
        ),
        (HEADER + '"' + "".join(LINES), "line 2: a quote opens"),
        (HEADER + "13/03/2023 18:00,03/14/2023 07:00,5\n", "line 2: .*write all dates one way"),
        (spelled("%F"), "no time of day"),
        (HEADER + "2023-03-20 18:00,2023-03-20 07:00,5\n", "no usable row: 1 with plug-out before plug-in"),
        (TEXT + "2023-03-20 18:00,soon,5\n" * 30, "line 146: 'soon' is not a readable plug-out time"),
    ],
    ids=lambda value: re.sub(r"\W+", "-", str(value))[-24:],
)
def test_a_faulty_file_is_refused_in_one_line(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"\A[^\n]*log\.csv[^\n]*{message}[^\n]*\Z"):
        read_log(write(tmp_path, "log.csv", content), CLOCK)


@pytest.mark.parametrize(
    ("station", "saved", "flag"),
    [
        *(("Bjørn – c€", saved, None) for saved in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        ("Šťastný", "cp1250", "cp1250"),
        ("Мария", "cp1251", "windows-1251"),
        ("Мария", "utf-8", "cp1251"),
    ],
)
def test_names_survive_their_encoding(tmp_path, station, saved, flag):
    text = f"start,end,kwh,station\n2024-01-15 18:00,2024-01-16 07:00,9,{station}\n"
    path = write(tmp_path, "log.csv", text.encode(saved))
    assert read_log(path, CLOCK, spelling=Spelling(encoding=flag)).station[0] == station


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 10**6)
    with pytest.raises(InputError, match="101 MB is over the limit of 100 MB"):
        read_log(tmp_path / "log.csv", CLOCK)


def test_rows_left_out_are_counted_once_by_reason(tmp_path):
    start, end = "2023-03-20 18:00", "2023-03-21 07:00"
    rows = [(start, end, 5), (start, end, 5), (start, "NA", ""), ("", end, 5), ("2023-02-30 18:00", end, 5)]
    rows += [(end, start, 5), (start, end, -1), (start, end, 0), (start, end, "1e999"), (start, end)]
    numbered = [(index, *row) for index, row in enumerate(rows)]
    log = read_log(write(tmp_path, "log.csv", table(["id", "start", "end", "kwh"], [*numbered, numbered[0]])), CLOCK)
    assert list(log.energy) == [5, 5]
    assert log.left_out == {
        "no plug-in time": 1,
        "unreadable plug-in time": 1,
        "still plugged in": 1,
        "no energy": 1,
        "unreadable energy": 1,
        "plug-out before plug-in": 1,
        "zero or negative energy": 2,
        "exact copy of another row": 1,
    }
    assert "line 6: '2023-02-30 18:00'" in log.notes[0]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2023-03-20 18:00,1970-01-01 00:00,0", "implausible date"),
        ("0001-01-01T00:00:00,2023-03-21 07:00,5", "implausible date"),
        ("2023-03-20 18:00,9999-12-31 23:59,5", "implausible date"),
        ("2093-03-20 18:00,2093-03-21 07:00,5", "implausible date"),
        ("2023-03-20 18:00,2023-03-21 07:00,5,5", "row that does not fit the header"),
        ('2023-03-20 18:00,2023-03-21 07:00,"5,5"', "unreadable energy"),
        ("2023-03-20 18:00 XYT,2023-03-21 07:00,5", "unreadable plug-in time"),
        ("Total,,2100.5", "total or average"),
    ],
)
def test_a_bad_row_is_left_out_and_counted(tmp_path, row, reason):
    log = read_log(write(tmp_path, "log.csv", f"{TEXT}{row}\n"), CLOCK)
    assert (len(log.energy), log.left_out, log.warnings) == (len(ROWS), {reason: 1}, ())
    assert reason == "total or average" or "line 146" in log.notes[0]


def test_a_duration_dates_a_plug_out_that_has_no_date(tmp_path):
    text = "Date,Start time,End time,Duration,kWh\n2024-01-15,18:10,07:10,37:00:00,9\n"
    log = read_log(write(tmp_path, "log.csv", text), CLOCK)
    assert log.plug_out[0] == oslo("2024-01-17 07:10").timestamp()


def test_a_driver_called_max_is_no_summary(tmp_path):
    text = NAMED.replace("Bjørn Ås", "Max", 3)
    assert_reads_rows(read_log(write(tmp_path, "log.csv", text), CLOCK))


def test_padded_years_are_read_with_a_note(tmp_path):
    log = read_log(write(tmp_path, "log.csv", TEXT.replace("2023-", "0023-")), CLOCK)
    assert_reads_rows(log)
    assert "were read as 2023" in log.notes[0]


def test_a_two_digit_year_that_seems_to_come_first_is_asked(tmp_path):
    path = write(tmp_path, "log.csv", spelled("%y-%m-%d %H:%M"))
    with pytest.raises(InputError, match="--date-order ymd"):
        read_log(path, CLOCK)
    assert_reads_rows(read_log(path, CLOCK, spelling=Spelling(date_order="ymd")))


@pytest.mark.parametrize(
    ("abbreviation", "site", "hours"),
    [
        ("CST", "Asia/Shanghai", 8),
        ("CST", "America/Chicago", -6),
        ("CST", "America/New_York", -6),
        ("CST", "America/Havana", -5),
        ("IST", "Asia/Kolkata", 5.5),
        ("IST", "Asia/Jerusalem", 2),
        ("PST", "Asia/Manila", 8),
        ("PST", "Europe/Oslo", -8),
    ],
)
def test_an_abbreviation_is_read_in_the_sites_zone_first(tmp_path, abbreviation, site, hours):
    text = f"start,end,kwh\n2024-01-15 18:00 {abbreviation},2024-01-16 07:00 {abbreviation},9\n"
    expected = dt.datetime(2024, 1, 15, 18, tzinfo=dt.timezone(hours * HOUR)).timestamp()
    assert read_log(write(tmp_path, "log.csv", text), Clock.of_zone(site)).plug_in[0] == expected


def test_a_flag_gives_the_log_its_own_clock(tmp_path):
    path = write(tmp_path, "log.csv", log_text(ROWS, in_zone("Etc/GMT+3")))
    assert_reads_rows(read_log(path, CLOCK, log_timezone="UTC-3"))


def test_a_column_of_zones_gives_the_sites_clock(tmp_path):
    log = read_log(write(tmp_path, "log.csv", SAME["a column of zones"]))
    assert_reads_rows(log)
    assert log.clock.source == "America/Denver"


def test_a_clock_as_written_stays_so_beside_a_column_of_zones_unless_the_times_are_in_utc(tmp_path):
    log = read_log(write(tmp_path, "log.csv", SAME["a column of zones"]), Clock.as_written())
    first = min(ROWS)[0].astimezone(ZoneInfo("America/Denver"))
    assert log.plug_in[0] == first.replace(tzinfo=dt.UTC).timestamp() and not log.clock.anchored
    text = SAME["zulu"].replace("\n", ",Europe/Oslo\n").replace("kwh,Europe/Oslo", "kwh,timezone")
    log = read_log(write(tmp_path, "log.csv", text), Clock.as_written())
    assert_reads_rows(log)
    prices = read_prices(write(tmp_path, "prices.csv", "time,price\n2023-03-20 12:00,50\n"))
    with pytest.raises(InputError, match="timezone='Europe/Oslo'"):
        backtest(log, prices, None)


def test_every_open_question_is_asked_at_once(tmp_path):
    text = "start\tbegin\tend\tenergy\tsolar energy\n" + "01/02/2023 18:00Z\t" * 3 + "7,200\t9000\n"
    with pytest.raises(InputError) as refusal:
        read_log(write(tmp_path, "log.csv", text))
    flags = {re.search(r"--[\w-]+", question)[0] for question in refusal.value.args}
    assert flags == {"--start-column", "--energy-column", "--energy-unit", "--date-order", "--timezone"}
    assert str(refusal.value).count("\n") == len(flags) - 1


@pytest.mark.parametrize(
    ("names", "power", "charging"),
    [
        ("Pmax (kW),Charging time (hh:mm)", lambda kw: kw, lambda start, minutes: f"{minutes // 60}:{minutes % 60:02}"),
        ("MaxPower,ChargeTime", lambda kw: 1000 * kw, lambda start, minutes: minutes / 60),
        ("Leistung [W],Ladedauer", lambda kw: 1000 * kw, lambda start, minutes: 60 * minutes),
        ("power,doneChargingTime", lambda kw: kw, lambda start, minutes: local(start + minutes * HOUR / 60)),
    ],
    ids=["stated units", "watts and hours by value", "seconds by value", "an end of charging"],
)
def test_the_station_power_time_charging_and_stated_departure_are_kept(tmp_path, names, power, charging):
    rows = [(a, b, kwh, f"p{i}", 3 + i % 5, round(60 * kwh / (3 + i % 5))) for i, (a, b, kwh) in enumerate(ROWS[:40])]
    cells = [
        (local(a), local(b), kwh, station, power(kw), charging(a, minutes), local(b - HOUR) if kw > 3 else "")
        for a, b, kwh, station, kw, minutes in rows
    ]
    log = read_log(
        write(tmp_path, "l.csv", table([f"Start,End,kWh,Station ID,{names},Planned departure"], cells)), CLOCK
    )
    _, ends, _, stations, powers, minutes = zip(*sorted(rows), strict=True)
    assert list(log.station) == list(stations)
    np.testing.assert_allclose(log.power, powers)
    np.testing.assert_array_equal(log.time_charging, 60 * np.array(minutes))
    stated = [(end - HOUR).timestamp() if kw > 3 else np.nan for end, kw in zip(ends, powers, strict=True)]
    np.testing.assert_array_equal(log.stated_departure, stated)


def test_an_unclear_detail_stops_nothing(tmp_path):
    path = write(tmp_path, "log.csv", TEXT.replace("\n", ",7,11\n").replace("kwh,7,11", "kwh,AC power,DC power"))
    log = read_log(path, CLOCK)
    assert log.power is None and log.station is None and "--power-column" in log.notes[0]
    assert set(read_log(path, CLOCK, power_column="dc power").power) == {11}


def test_the_reading_says_what_was_understood(tmp_path):
    (reading,) = read_log(write(tmp_path, "log.csv", SAME["midnights beside times"]), CLOCK).readings
    assert reading.describe() == [
        "log.csv, 144 rows",
        "columns: plug-in time 'Start Date+Start Time'; plug-out time 'End Date+End Time'; energy 'kWh' in kWh",
        "clock: the site's",
    ]


def test_like_rows_with_no_identifier_are_different_vehicles(tmp_path):
    assert len(read_log(write(tmp_path, "log.csv", HEADER + 2 * LINES[0]), CLOCK).energy) == 2


def test_stays_across_clock_changes_last_their_real_time(tmp_path):
    rows = [("2023-03-25 22:00", "2023-03-26 06:00", 5), ("2023-10-28 22:00", "2023-10-29 06:00", 5)]
    rows += [("2023-10-29 02:50", "2023-10-29 02:20", 1)]
    log = read_log(write(tmp_path, "log.csv", table(["start", "end", "kwh"], rows)), CLOCK)
    assert list((log.plug_out - log.plug_in) / 3600) == [7, 9, 0.5]
    assert "2 times in an hour that daylight saving repeats" in log.notes[0]


def test_utc_times_need_the_sites_clock(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .*--timezone"):
        read_log(write(tmp_path, "log.csv", SAME["zulu"]), Clock.as_written())


@needs_real_data
def test_the_published_log_reads_as_it_is():
    log = read_log(REAL / "ev_charging_reports.csv", CLOCK)
    assert (len(log.energy), log.left_out) == (28_881, {"no plug-out time": 31, "still plugged in": 3})
    assert log.warnings == ()


@needs_real_data
def test_the_published_logs_keep_their_details():
    public = read_log(REAL / "public_sessions.csv", Clock.of_zone("Europe/Amsterdam"), energy_unit="Wh")
    assert (public.power[0], public.time_charging[0]) == (3.524, round(0.5219 * 3600))
    campus = read_log(REAL / "workplace_sessions.csv")
    assert (campus.clock.source, campus.station[0]) == ("America/Los_Angeles", "p1")
    assert campus.stated_departure[0] - campus.plug_in[0] == (4 * 60 + 47) * 60
