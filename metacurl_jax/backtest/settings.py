"""What a backtest is told, besides its files and its learner."""

import math
from dataclasses import dataclass
from functools import cached_property

from metacurl_jax.envs.charging import CONGESTION, POWER, Charger

_MAX_STATES = 2_500


@dataclass(frozen=True)
class Settings:
    """Each is the flag of `metacurl ev` with the same name.

    Attributes:
        power: of every charger, in kW.
        congestion: the weight of a flat load against a low price (see `Charger.objective`).
        day_ahead: whether the learner is given each day's prices before the day.
        independent: whether each charger draws for itself, or the fleet shares one draw an hour.
        seed: of the chargers' random draws.
        max_need, max_slack: caps on a vehicle's hours of charge and of waiting.
    """

    power: float = POWER
    congestion: float = CONGESTION
    day_ahead: bool = False
    independent: bool = False
    seed: int = 0
    max_need: int = Charger.max_need
    max_slack: int = Charger.max_slack

    def __post_init__(self) -> None:
        for flag, value, valid, expected in (
            ("power", self.power, 0 < self.power < math.inf, "kW above 0"),
            ("congestion", self.congestion, 0 <= self.congestion <= 1e6, "a weight from 0 to 1e6"),
            ("seed", self.seed, 0 <= self.seed < 2**31, "a whole number from 0 to 2147483647"),
            ("max-need", self.max_need, self.max_need > 0, "at least 1 hour"),
            ("max-slack", self.max_slack, self.max_slack >= 0, "at least 0 hours"),
        ):
            if not valid:
                raise ValueError(f"--{flag}: got {value}, expected {expected}")
        if self.charger.states > _MAX_STATES:
            raise ValueError(
                f"--max-need and --max-slack give {self.charger.states:,} states, over the limit of {_MAX_STATES:,}"
            )

    @cached_property
    def charger(self) -> Charger:
        """The model of one charger."""
        return Charger(self.max_need, self.max_slack)
