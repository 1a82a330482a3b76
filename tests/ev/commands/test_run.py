"""`metacurl ev` as a user runs it: its files, its refusals, and a state kept from day to day."""

import csv
import dataclasses
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import Settings
from metacurl_jax.cli import main
from metacurl_jax.envs.charging import CHARGE, Charger
from metacurl_jax.ev.backtest.learning import FleetLearner
from metacurl_jax.ev.commands import charts
from metacurl_jax.ev.commands import page as ev_page
from metacurl_jax.ev.commands.outputs import summarise
from tests.ev.commands.support import GREEDY, ROWS, command, outputs, refusal
from tests.ev.files import hourly_prices, oslo, sessions, write
from tests.ev.reference import market, run, site


@pytest.mark.slow
def test_the_files_agree_with_each_other(tmp_path, capsys):
    assert main(command(tmp_path, "--learner", "metacurl", log="<b>&.csv")) == 0
    files = outputs(tmp_path)
    summary = json.loads(files["summary.json"])
    daily = list(csv.DictReader(files["daily.csv"].splitlines()))
    assert [day["hours"] for day in daily] == ["24"] * 5 + ["23"] + ["24"] * 5
    quarters = list(csv.DictReader((tmp_path / "out" / "load.csv").read_text().splitlines()))
    for name, figures in summary["strategies"].items():
        delivered = sum(float(quarter[f"{name}_kw"]) for quarter in quarters) / 4e3
        assert delivered + summary["after_last_day"]["energy_mwh"][name] == pytest.approx(figures["energy_mwh"])
    for name in ("on_arrival", "timer", "learner"):
        figures = summary["strategies"][name]
        delivered = sum(float(day[f"{name}_energy_kwh"]) for day in daily) / 1e3
        assert delivered + summary["after_last_day"]["energy_mwh"][name] == pytest.approx(figures["energy_mwh"])
        assert np.mean([float(day[f"{name}_peak_kw"]) for day in daily]) == pytest.approx(figures["mean_daily_peak_kw"])
    policy = list(csv.DictReader(files["policy.csv"].splitlines()))
    assert len({(row["hour"], row["need"], row["slack"]) for row in policy}) == len(policy) == 24 * 16 * 13
    assert {float(row["probability"]) for row in policy if row["slack"] == "0"} == {1}

    price = f"{summary['strategies']['learner']['price_per_mwh']:.2f}"
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    share, out = f"{summary['share_of_hindsight']['learner']:.1%}", capsys.readouterr().out
    assert price in out and out.index(share) < out.index(price) and page.index(share) < page.index(price)
    assert "--control live" in out
    assert "&lt;b&gt;&amp;.csv" in page and "<b>" not in page
    assert page.count("<img") == len(list((tmp_path / "out").glob("*.png"))) == 8


@pytest.mark.usefixtures("no_plots")
def test_the_policy_table_goes_by_the_local_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(FleetLearner, "learned", lambda *_: Charger(5, 12).timer(23)[..., CHARGE])
    # Of whole hours, where a table and a timer can do just the same.
    rows = [(start.replace(minute=0), end.replace(minute=0), 3.6 * (1 + kwh // 6)) for start, end, kwh in ROWS]
    assert (
        main(
            command(
                tmp_path, *GREEDY, "--power", "3.6", "--congestion", "1", rows=[row for row in rows if row[0].hour > 12]
            )
        )
        == 0
    )
    files = outputs(tmp_path)
    policy = [row for row in csv.DictReader(files["policy.csv"].splitlines()) if row["slack"] != "0"]
    assert {int(row["hour"]) for row in policy if float(row["probability"])} == {23, *range(12)}
    strategies = json.loads(files["summary.json"])["strategies"]
    assert strategies["learner"] == pytest.approx(strategies["timer"])


@pytest.mark.slow
def test_a_sweep_trades_price_for_peak(tmp_path):
    assert main(command(tmp_path, *GREEDY, "--congestion", "0", "--sweep", "2", rows=sessions(per_day=80))) == 0
    summary = json.loads(outputs(tmp_path)["summary.json"])
    cheap, (flat,) = summary["strategies"]["learner"], summary["sweep"]
    assert cheap["price_per_mwh"] < flat["price_per_mwh"]
    assert cheap["mean_daily_peak_kw"] > flat["mean_daily_peak_kw"]


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        ([], {"hours": hourly_prices()[:99] + hourly_prices()[100:]}, "prices.csv: no price for 2023-03-24 03:00"),
        ([], {"hours": hourly_prices("2021-03-20")}, "no overlap in dates"),
        (["--from", "2023-04-02", "--to", "2023-04-03"], {}, "log.csv: no whole day to play"),
        (["--from", "2023-03-25", "--to", "2023-03-24"], {}, "is after --to"),
        (["--to", "20199-01-01"], {}, "argument --to"),
        (["--to", "9999-12-31"], {}, "--to 9999-12-31: expected a year"),
        (["--power", "nan"], {}, "--power: got nan"),
        (["--limit", "0"], {}, "--limit: got 0"),
        (["--published", "12:45"], {}, "add --day-ahead"),
        (["--day-start", "6:30"], {}, "not a whole hour"),
        (["--congestion", "-1"], {}, "--congestion: got -1"),
        (["--max-need", "9999"], {}, "over the limit"),
        (["--prices", "absent.csv"], {}, "absent.csv: No such file"),
        (["--learner", "best"], {}, "invalid choice"),
    ],
    ids=range(14),
)
def test_a_refusal_is_one_line_and_writes_nothing(tmp_path, capsys, flags, files, message):
    assert message in refusal(capsys, command(tmp_path, *GREEDY, *flags, **files))
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("need", "slack", "more"), [(2, 2, []), (3, 6, ["--control", "live", "--limit", "40"])], ids=["table", "live"]
)
@pytest.mark.slow
def test_day_by_day_on_growing_exports_equals_one_go(tmp_path, need, slack, more):
    """The models are those of the stored states, whose tests compile the same programs."""
    model = ["--day-ahead", "--max-need", str(need), "--max-slack", str(slack)]
    flags = [*model, *more]
    assert main(command(tmp_path, *flags, "--to", "2023-03-28")) == 0
    in_one_go, state = outputs(tmp_path), tmp_path / "fleet.state"
    flags += ["--state", str(state)]
    so_far = [row for row in ROWS if row[0] < oslo("2023-03-26 12:00")]
    assert main(command(tmp_path, *flags, "--to", "2023-03-25", rows=so_far, hours=hourly_prices()[:180])) == 0
    assert main(command(tmp_path, *model, "--state", str(state), "--to", "2023-03-28")) == 0
    assert outputs(tmp_path) == in_one_go


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The bytes of a state that has absorbed the days up to 24 March."""
    folder = tmp_path_factory.mktemp("saved")
    assert main(command(folder, *GREEDY, "--to", "2023-03-24", "--state", str(folder / "fleet.state"))) == 0
    return (folder / "fleet.state").read_bytes(), outputs(folder)


@pytest.mark.usefixtures("no_plots")
def test_a_second_run_changes_nothing(tmp_path, saved):
    state = write(tmp_path, "fleet.state", saved[0])
    assert main(command(tmp_path, *GREEDY, "--to", "2023-03-24", "--state", str(state))) == 0
    assert (state.read_bytes(), outputs(tmp_path)) == saved


@pytest.mark.usefixtures("no_plots")
def test_a_fleet_that_grows_keeps_what_was_learned(tmp_path, saved):
    def policy(files):
        return np.loadtxt(files["policy.csv"].splitlines(), delimiter=",", skiprows=1)[:, -1]

    flags = [*GREEDY, "--from", "2023-03-25", "--to", "2023-03-25"]
    grown = sessions("2023-03-25", days=2, per_day=40)
    assert main(command(tmp_path, *flags, rows=grown)) == 0
    afresh = policy(outputs(tmp_path))
    assert main(command(tmp_path, *flags, "--state", str(write(tmp_path, "fleet.state", saved[0])), rows=grown)) == 0
    assert outputs(tmp_path)["daily.csv"].splitlines()[:-1] == saved[1]["daily.csv"].splitlines()
    learned = policy(saved[1])
    assert np.abs(policy(outputs(tmp_path)) - learned).mean() < np.abs(afresh - learned).mean() / 2


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        (["--power", "7.2"], {}, "made with no --power, but this run has --power 7.2"),
        (["--control", "live"], {}, "made with --control table"),
        (["--day-ahead"], {}, "made with no --day-ahead"),
        (["--learner", "replan"], {}, "made with --learner greedy"),
        (["--timezone", "Europe/London"], {}, "give the same --timezone"),
        (["--from", "2023-03-27"], {}, "its next day is 2023-03-25"),
        ([], {"rows": sessions("2023-03-27", days=4)}, "it begins after noon on 2023-03-25"),
        (["--sweep", "2"], {}, "give one of them"),
    ],
    ids=range(8),
)
def test_a_state_refuses_what_would_falsify_it(tmp_path, capsys, saved, flags, files, message):
    state = write(tmp_path, "fleet.state", saved[0])
    assert message in refusal(capsys, command(tmp_path, *GREEDY, "--state", str(state), *flags, **files))
    assert state.read_bytes() == saved[0]


def test_a_cut_foreign_or_newer_state_is_refused(tmp_path, capsys, saved):
    state = write(tmp_path, "fleet.state", saved[0][:-9])
    argv = command(tmp_path, *GREEDY, "--state", str(state))
    assert "fleet.state" in refusal(capsys, argv)
    other = mc.greedy_md_curl(mc.MDP(np.zeros((1, 1, 1), int), np.ones(1), horizon=1), 1.0).init(jax.random.key(0))
    for extra, message in (({}, "not one of `metacurl ev`"), ({"fleet_format": 4}, "written in format 4")):
        mc.save(state, other, extra=extra)
        assert message in refusal(capsys, argv)


def test_a_day_ahead_state_waits_for_the_coming_days_prices(tmp_path, capsys):
    flags = [*GREEDY, "--day-ahead", "--to", "2023-03-24", "--state", str(tmp_path / "fleet.state")]
    assert "needs the coming day's prices" in refusal(capsys, command(tmp_path, *flags, hours=hourly_prices(days=6)))


@pytest.mark.usefixtures("no_plots")
def test_a_table_from_midnight_needs_no_price_past_the_markets_day(tmp_path, capsys):
    """The prices end at 23:00 on the coming day, which is midnight in Helsinki."""
    flags = [*GREEDY, "--day-ahead", "--day-start", "0", "--to", "2023-03-23", "--state", str(tmp_path / "fleet.state")]
    argv = command(tmp_path, *flags, "--no-rivals", hours=hourly_prices(days=5)[:-1])
    assert re.search("no price for 2023-03-24 23:00.*--market-timezone", refusal(capsys, argv))
    assert main([*argv, "--market-timezone", "Europe/Helsinki"]) == 0
    assert "policy.csv" in outputs(tmp_path) and "does not cover" not in capsys.readouterr().err
    assert main(argv) == 0  # The state has the flag.


def test_energy_that_was_not_delivered_is_no_saving():
    """At one price, nothing can be saved."""
    prices = market()
    results = run(site(per_day=30), dataclasses.replace(prices, value=0 * prices.value + 50), rivals=False, limit=10)
    settings = Settings(limit=10, day_start=12)
    summary = summarise(results, settings, "greedy", {}, {}) | {"currency": "EUR"}
    assert summary["strategies"]["learner"]["cost"] < 0.6 * summary["strategies"]["on_arrival"]["cost"]
    assert ev_page._headlines(summary)[0].value == "0.00 EUR"
    lines = {line.get_label(): line for line in charts.bill_plots(summary, results)["savings"].figure.lines}
    np.testing.assert_allclose(lines["learner"].get_ydata(), 0, atol=1e-9)


@pytest.mark.usefixtures("no_plots")
def test_two_runs_at_once_absorb_each_day_once(tmp_path, capsys, saved):
    argv = command(tmp_path, *GREEDY, "--to", "2023-03-24", "--state", str(tmp_path / "fleet.state"))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(main, [argv, argv])) == [0, 0]
    assert sorted(re.findall(r"fleet\.state: (\d)", capsys.readouterr().out)) == ["0", "5"]
    assert outputs(tmp_path) == saved[1]


def test_without_the_extra_the_command_names_its_install(tmp_path):
    hide = "import runpy, sys; sys.modules.update(pandas=None, matplotlib=None); runpy.run_module('metacurl_jax')"
    done = subprocess.run([sys.executable, "-c", hide, *command(tmp_path)], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and 'pip install ".[cli]"' in line
