"""A site's files read together: they share the site's clock, and one round of questions."""

from typing import NamedTuple

from metacurl_jax.ev.readers.clock import Clock
from metacurl_jax.ev.readers.findings import Findings
from metacurl_jax.ev.readers.log import Log, LogReader
from metacurl_jax.ev.readers.prices import Prices, SeriesReader
from metacurl_jax.ev.readers.values.timeline import SITE_FLAG, clock_of_flag


class Site(NamedTuple):
    """An input is None if it was not given, or a question on it is open. `clock` says which is the site's, and why."""

    log: Log | None
    prices: Prices | None
    log_findings: Findings
    price_findings: Findings
    clock: str
    tariff: Prices | None
    base_load: Prices | None
    tariff_findings: Findings
    base_load_findings: Findings

    @property
    def findings(self) -> dict[str, Findings]:
        """Those of each input, under its name in `summary.json`."""
        series = {"prices": self.price_findings, "tariff": self.tariff_findings, "base_load": self.base_load_findings}
        return {"log": self.log_findings, **series}

    @property
    def questions(self) -> list[str]:
        """Every open question. One flag that several files need is asked for once."""
        asked: dict[object, str] = {}
        for name in ("prices", "log", "tariff", "base_load"):
            for topic, question in self.findings[name].questions.items():
                asked[topic if topic.startswith("--") else question] = question
        return list(asked.values())


def read_site(
    log: LogReader,
    prices: SeriesReader,
    tariff: SeriesReader | None,
    base_load: SeriesReader | None,
    timezone: str | None,
    own: tuple[str | None, str | None],
) -> Site:
    """The site's clock is the flag's; or the zone that the log names; or what the prices show.

    `own` are the clocks that the log and the prices were given. If both are one place's, the site is there.
    """
    if timezone is None and own[0] == own[1] and "/" in (own[0] or ""):
        timezone = own[0]
    given = clock_of_flag(timezone, SITE_FLAG, prices.findings)
    site = given or log.site()
    read = prices.read(site)
    # Prices that cannot be read yet may turn out to show the clock, so the log must not ask for it.
    clock = site or prices.shown or Clock.of_zone("UTC")
    sessions = log.read(clock)
    told = clock.source + (", as given" if given else ", from the log" if site else "")
    others, currency = (tariff, base_load), read.currency if read else None
    fees, load = (one.read(site or prices.shown, currency) if one else None for one in others)
    of_fees, of_load = (one.findings if one else Findings() for one in others)
    if not (site or prices.shown):
        for findings in (of_fees, of_load):
            findings.questions.pop(SITE_FLAG, None)
    asked = any(SITE_FLAG in findings.questions for findings in (log.findings, prices.findings, of_fees, of_load))
    told = "open" if asked or not (site or prices.shown) else told
    return Site(sessions, read, log.findings, prices.findings, told, fees, load, of_fees, of_load)
