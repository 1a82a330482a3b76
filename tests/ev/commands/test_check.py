"""`metacurl ev --check`, and how a run tells what it read."""

import json
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from metacurl_jax.cli import _parser, main
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.commands.inputs import series_flags
from metacurl_jax.ev.commands.latest import latest_series
from metacurl_jax.io import read_prices
from tests.ev.commands.support import GREEDY, ROWS, command, outputs
from tests.ev.files import HOUR, hourly_prices, local, log_text, oslo, price_text, sessions, table, write

PENCE = table(["time", "p/kWh"], [(local(hour), round(price / 10, 3)) for hour, price in hourly_prices()])


def output(capsys, argv):
    status = main(argv)
    return status, *capsys.readouterr()


@pytest.mark.slow
def test_a_check_shows_the_reading_and_compiles_and_writes_nothing(tmp_path):
    program = """
import sys
from jax._src import xla_bridge
from metacurl_jax.cli import main
status = main(sys.argv[1:])
sys.exit(status or xla_bridge.backends_are_initialized())
"""
    argv = command(tmp_path, "--check", "--state", str(tmp_path / "fleet.state"))
    run = subprocess.run([sys.executable, "-c", program, *argv], capture_output=True, text=True, check=True)
    start, end, kwh = min(ROWS)
    assert "plug-in time 'plugin_time'; plug-out time 'plugout_time'; energy 'energy_kwh' in kWh" in run.stdout
    assert f"{local(start)}  {local(end)}  {kwh:g}" in run.stdout
    assert "2023-03-20 00:00  2023-03-20 01:00" in run.stdout and run.stdout.endswith("No question is open.\n")
    assert {path.name for path in tmp_path.iterdir()} == {"log.csv", "prices.csv"}


def test_one_round_of_answers_settles_both_files(tmp_path, capsys):
    rows = [
        (f"{a:%d/%m/%Y %R}Z", (b - a).seconds // 60, round(1000 * kwh), 5) for a, b, kwh in sessions("2023-03-02", 4)
    ]
    quarters = [hour + i * HOUR / 4 for hour, _ in hourly_prices("2023-03-01", days=7) for i in range(1, 5)]
    cells = [(local(time), node, 50 + i, 400 + i) for time in quarters for i, node in enumerate(["North", "South"])]
    log = write(tmp_path, "log.csv", table(["Begin", "Connected time", "Energy", "Solar energy"], rows))
    prices = write(tmp_path, "prices.csv", table(["Time", "Name", "EUR", "NOK"], cells))
    answers = {
        "--date-order": "dmy",
        "--timezone": "Europe/Oslo",
        "--duration-unit": "min",
        "--energy-column": "Energy",
    }
    answers |= {"--energy-unit": "Wh", "--price-zone": "South", "--price-column": "EUR", "--price-stamps": "end"}
    argv = ["ev", str(log), "--prices", str(prices)]
    status, out, err = output(capsys, [*argv, "--check"])
    assert status == 1 and "as written" in out
    assert sorted(re.search(r"--[\w-]+", line)[0] for line in err.splitlines()) == sorted(answers)
    assert output(capsys, argv) == (1, "", err)
    status, out, err = output(capsys, [*argv, "--check", *(word for answer in answers.items() for word in answer)])
    assert (status, err) == (0, "") and "2023-03-01 00:00  2023-03-01 00:15  51" in out


def test_each_file_may_have_its_own_order_of_dates(tmp_path, capsys):
    argv = command(tmp_path, "--check", "--date-order", "mdy,dmy")
    write(tmp_path, "log.csv", log_text(sessions("2023-03-02", 4), lambda time: local(time, "%m/%d/%Y %R")))
    hours = [(local(hour, "%d/%m/%Y %R"), price) for hour, price in hourly_prices("2023-03-01", days=7)]
    write(tmp_path, "prices.csv", table(["time", "price"], hours))
    assert "Days to play: 3, 2023-03-02 to 2023-03-04" in output(capsys, argv)[1]


def test_a_check_finds_a_gap_in_the_prices(tmp_path, capsys):
    status, _, err = output(capsys, command(tmp_path, "--check", hours=hourly_prices()[:99] + hourly_prices()[100:]))
    assert status == 1 and "no price for 2023-03-24 03:00" in err


@pytest.mark.parametrize(
    ("header", "log_zone", "expected"),
    [
        ("MTU (CET/CEST),Price,BZN|FI", "", "need not be the site's; give that with --timezone"),
        ("MTU (CET/CEST),Price,BZN|DE", "", "Site's clock: Europe/Brussels"),
        ("MTU (CET/CEST),Price,BZN|FI", ",Europe/Helsinki", "Site's clock: Europe/Helsinki, from the log"),
    ],
)
def test_the_sites_clock_is_not_the_markets(tmp_path, capsys, header, log_zone, expected):
    argv = command(tmp_path, "--check")
    write(tmp_path, "prices.csv", table([header], [(local(hour), price, "") for hour, price in hourly_prices()]))
    write(tmp_path, "log.csv", log_text(ROWS).replace("\n", f"{log_zone}\n").replace("kwh,Europe/Helsinki", "kwh,tz"))
    assert re.search(expected, "".join(output(capsys, argv)[1:]))


@pytest.mark.parametrize(
    "words",
    [
        "log.csv --prices a.csv b.csv",
        "--prices a.csv --prices b.csv log.csv",
        "--prices a.csv b.csv --power 3.6 --congestion 1 --learner greedy log.csv",
    ],
)
def test_files_and_flags_in_any_order(tmp_path, capsys, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    for name, text in (
        ("log", log_text(ROWS)),
        ("a", price_text(hourly_prices()[:99])),
        ("b", price_text(hourly_prices()[99:])),
    ):
        write(tmp_path, f"{name}.csv", text)
    status, out, _ = output(capsys, ["ev", *words.split(), "--check"])
    assert status == 0 and "Prices: a.csv, b.csv, 384 rows" in out


@pytest.mark.parametrize(
    ("other", "clash"),
    [
        (price_text(hourly_prices(seed=1)), r"b\.csv, line 2: .* has another price on line 2 of prices\.csv"),
        (table(["time", "EUR/MWh"], hourly_prices(seed=1)), r"b\.csv, line 2: .*prices\.csv, line 2 has another price"),
        ("", r"b\.csv: empty file"),
    ],
    ids=["one layout", "two layouts", "unreadable"],
)
def test_prices_that_cannot_be_joined_are_an_error(tmp_path, capsys, other, clash):
    argv = command(tmp_path, "--timezone", "Europe/Oslo", "--prices", str(write(tmp_path, "b.csv", other)))
    status, out, err = output(capsys, argv)
    assert (status, out) == (1, "") and re.search(clash, err)


@pytest.mark.slow
def test_warnings_lead_the_output_the_summary_and_the_report(tmp_path, capsys):
    argv = command(
        tmp_path,
        *GREEDY,
        "--timezone",
        "Europe/Oslo",
        "--power",
        "3.6",
        rows=[(a, a + HOUR, 30) for a, _, _ in ROWS],
        log="<b>.csv",
    )
    write(tmp_path, "prices.csv", PENCE)
    status, out, _ = output(capsys, argv)
    warning = "<b>.csv: 88% of the energy is left out of the replay: it does not fit the stays at 3.6 kW; leaving out"
    assert status == 0 and out.startswith(f"warning: {tmp_path}/{warning}") and "GBP per MWh" in out
    summary, page = json.loads(outputs(tmp_path)["summary.json"]), (tmp_path / "out" / "report.html").read_text("utf-8")
    assert summary["warnings"][0].startswith(warning) and summary["currency"] == "GBP"
    assert summary["reading"]["prices"][0]["columns"] == {"time": "time", "price": "p/kWh"}
    assert 35 < summary["strategies"]["on_arrival"]["price_per_mwh"] < 70
    assert page.index("88% of the energy") < page.index("<dl>") < page.index("p per kWh, shown as GBP per MWh")
    assert "<b>" not in page and str(tmp_path) not in page + outputs(tmp_path)["summary.json"]


@pytest.mark.usefixtures("no_plots")
def test_a_state_refuses_another_currency(tmp_path, capsys):
    argv = command(tmp_path, *GREEDY, "--to", "2023-03-21", "--state", str(tmp_path / "fleet.state"))
    assert main([*argv, "--price-unit", "EUR/MWh"]) == 0
    assert main([*argv, "--price-unit", "NOK/MWh"]) == 1
    assert "its costs are in EUR, but these prices are in NOK" in capsys.readouterr().err


def test_a_log_of_several_sites_is_an_open_question(tmp_path, capsys):
    argv = command(tmp_path, "--check")
    rows = [(local(a), local(b), kwh, "AB"[i % 2]) for i, (a, b, kwh) in enumerate(ROWS)]
    write(tmp_path, "log.csv", table(["Start", "End", "kWh", "Site"], rows))
    status, _, err = output(capsys, argv)
    assert status == 1 and "'A' (132 sessions), 'B' (132); choose one with --site" in err
    status, out, _ = output(capsys, [*argv, "--site", "b"])
    assert status == 0 and "132 at other sites" in out and "warning" not in out
    assert output(capsys, [*argv, "--pool-sites"])[0] == 0


def test_a_tariff_and_a_base_load_are_checked_and_read_again_by_the_stored_flags(tmp_path, capsys):
    fees = write(tmp_path, "fees.csv", "from,to,fee\n06:00,22:00,4\n22:00,06:00,2\n")
    load = write(tmp_path, "load.csv", table(["time", "load"], [(local(t), 500) for t, _ in hourly_prices()]))
    argv = command(tmp_path, "--check", "--tariff", str(fees), "--base-load", str(load))
    status, _, err = output(capsys, argv)
    assert status == 1 and re.findall(r"--[\w-]+", err) == ["--tariff-unit", "--base-load-unit"]
    argv += ["--tariff-unit", "ct/kWh", "--base-load-unit", "wh"]
    status, out, _ = output(capsys, argv)
    assert status == 0 and "Tariff: fees.csv" in out and "load 'load' in Wh an interval" in out
    assert "2023-03-20 06:00  2023-03-20 22:00  40" in out and "2023-03-20 01:00  0.5" in out

    stored = json.loads(json.dumps(series_flags(_parser(argv).parse_args(argv))))
    write(tmp_path, "load.csv", table(["time", "load"], [(f"02/04/2023 0{hour}:00", 800) for hour in range(3)]))
    argv = ["charge", "now.csv", "--state", "s", "--tariff", str(fees), "--base-load", str(load)]
    now = oslo("2023-04-02 03:10")
    state = SimpleNamespace(version=3, price_flags=stored, meter=Meter(read_prices(tmp_path / "prices.csv")))
    _, tariff, base = latest_series(_parser(argv).parse_args(argv), state, now)
    assert set(tariff.value) == {20, 40} and list(base.value) == [0.8] * 3 and base.end[-1] == now.timestamp() - 600
