"""What a backtest is told, besides its files and its learner."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any

from metacurl_jax.envs.charging import HOURS, Charger
from metacurl_jax.ev.backtest.tuning import Tuning

CONTROLS = ("table", "live")
DEPARTURES = ("stated", "learned", "real")
_MAX_STATES = 2_500


@dataclass(frozen=True)
class Settings:
    """Each but `tuning` is the flag of `metacurl ev` with the same name, and has the same default.

    Attributes:
        power: of every charger, in kW; or None for each session's own.
        congestion: the weight of a flat load against a low price (see `Charger.objective`); or None to learn the one
            that keeps the mean daily peak at that of charging on arrival.
        day_ahead: whether the next day's prices are known from the hour at which they are `published`.
        independent: whether each charger draws for itself, or the fleet shares one draw an hour.
        seed: of the chargers' random draws.
        max_need: the most hours of charge that the model tells apart.
        max_slack: the most hours by which a vehicle's charge is put off.
        control: "table" for a policy that is fixed for the day, or "live" for a plan that is revised every hour.
        limit: kW that the site never exceeds.
        published: a time of day in hours, on the site's clock; or None for when the site's market publishes.
        day_start: the hour at which a day begins; or None for noon, unless the site is busy then.
        market_timezone: the clock on which a publication's prices end at midnight; or None for CET if the site is in
            a European market, and otherwise the site's.
        demand_charge: the price of a kW of each calendar month's highest quarter hour, in the prices' currency.
        departures: what vehicles are steered by: the departures that drivers "stated", those "learned" from ended
            sessions, or the "real" ones, which no live site knows. None for the first if the log has them, else the
            second.
        min_current: the fewest amperes that a charger can offer.
        tuning: the numbers inside the forecasts, the controls and the rivals.
    """

    power: float | None = None
    congestion: float | None = None
    day_ahead: bool = False
    independent: bool = False
    seed: int = 0
    max_need: int = Charger.max_need
    max_slack: int = Charger.max_slack
    _: KW_ONLY
    control: str = "table"
    limit: float | None = None
    published: float | None = None
    day_start: int | None = None
    market_timezone: str | None = None
    demand_charge: float | None = None
    departures: str | None = None
    min_current: float = 6.0
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        power, congestion, limit, charge = self.power, self.congestion, self.limit, self.demand_charge
        for flag, value, valid, expected in (
            ("power", power, power is None or 0 < power < math.inf, "kW above 0"),
            ("congestion", congestion, congestion is None or 0 <= congestion <= 1e6, "a weight from 0 to 1e6"),
            ("seed", self.seed, 0 <= self.seed < 2**31, "a whole number from 0 to 2147483647"),
            ("max-need", self.max_need, self.max_need > 0, "at least 1 hour"),
            ("max-slack", self.max_slack, self.max_slack >= 0, "at least 0 hours"),
            ("control", self.control, self.control in CONTROLS, " or ".join(CONTROLS)),
            ("limit", limit, limit is None or 0 < limit < math.inf, "kW above 0"),
            ("published", self.published, 0 <= (self.published or 0) < HOURS, "a time of day from 0 to before 24"),
            ("day-start", self.day_start, self.day_start in (None, *range(HOURS)), "a whole hour from 0 to 23"),
            ("demand-charge", charge, charge is None or 0 <= charge <= 1e9, "a price per kW from 0 to 1e9"),
            ("departures", self.departures, self.departures in (None, *DEPARTURES), "stated, learned or real"),
            ("min-current", self.min_current, 0 <= self.min_current <= 80, "amperes from 0 to 80"),
        ):
            if not valid:
                raise ValueError(f"--{flag}: got {value}, expected {expected}")
        if self.market_timezone is not None:
            # Imported late: the command line reads the defaults above before it needs the `cli` extra.
            from metacurl_jax.ev.readers import Clock, InputError

            try:
                Clock.of_zone(self.market_timezone)
            except InputError:
                raise ValueError(
                    f"--market-timezone: got {self.market_timezone!r}, expected a zone like America/New_York or UTC-5"
                ) from None
        if self.charger.states > _MAX_STATES:
            raise ValueError(
                f"--max-need and --max-slack give {self.charger.states:,} states, over the limit of {_MAX_STATES:,}"
            )

    @property
    def uses_learner(self) -> bool:
        """Live control under a demand charge needs no plan, since the day's own peak costs nothing."""
        return self.control == "table" or self.congestion is not None or not self.demand_charge

    @cached_property
    def charger(self) -> Charger:
        """The model of one charger."""
        return Charger(self.max_need, self.max_slack)


def flags_of(settings: Settings) -> dict[str, Any]:
    """The settings that are flags of the command, as a state and `summary.json` hold them."""
    return {one.name: getattr(settings, one.name) for one in fields(settings) if one.name != "tuning"}
