"""Runs `metacurl ev` on a simulated log, and reads what it wrote."""

from metacurl_jax.cli import main
from tests.ev.files import hourly_prices, log_text, price_text, sessions, write

# A fleet that triples after a week.
ROWS = sessions(days=7) + sessions("2023-03-27", days=5, per_day=36)
# The same model as in `tests.ev.reference`, so that the tests share compiled programs.
GREEDY = ["--learner", "greedy_md_curl", "--max-need", "5", "--max-slack", "12", "--departures", "real"]


def command(folder, *flags, rows=ROWS, hours=None, log="log.csv"):
    prices = write(folder, "prices.csv", price_text(hours or hourly_prices()))
    return [
        "ev",
        str(write(folder, log, log_text(rows))),
        "--prices",
        str(prices),
        "--out",
        str(folder / "out"),
        *flags,
    ]


def outputs(folder):
    return {path.name: path.read_text() for path in (folder / "out").iterdir() if path.suffix in (".json", ".csv")}


def refusal(capsys, argv):
    capsys.readouterr()
    assert main(argv) != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line
