"""The numbers that tune a backtest's forecasts, controls and rivals. `Settings.tuning` holds them all."""

from dataclasses import dataclass, field

from metacurl_jax.ev.backtest.tuning.checked import Checked
from metacurl_jax.ev.backtest.tuning.controls import DepartureMargin, DualAscent, LimitGuard, LivePlanner, PeakCeiling
from metacurl_jax.ev.backtest.tuning.forecasts import FleetModel, SimilarDays, SiteInference, StayForecast


@dataclass(frozen=True, kw_only=True)
class Rivals(Checked):
    """The search for booking's settings, the hourly programme, and the size of hindsight's linear programme.

    Attributes:
        initial_weight, weight_bounds: where the search starts, and where it gives up.
        weight_factor: its step, until the learner's mean daily peak is bracketed.
        max_trials: the most weights that it tries.
        peak_tolerance: the relative difference at which two peaks count as equal.
        bill_weights, bill_levels: under a demand charge, booking tries each pair of these instead. A level is a share
            of the highest load of this month and the last.
        paid_share: the share of last month's peak that the hourly programme takes as already paid for.
        exact_variables: with more variables, the quarters of an hour that have one price are merged.
        exact_bill_variables: the same under a demand charge, whose programme is quicker to solve.
        max_variables: with more, hindsight is left out. The default takes about 3 GB.
        max_seconds: it is also left out if the solver takes longer.
    """

    initial_weight: float = 0.5
    weight_bounds: tuple[float, float] = (1e-3, 1e3)
    weight_factor: float = 4.0
    max_trials: int = 12
    peak_tolerance: float = 0.001
    bill_weights: tuple[float, ...] = (0.01, 0.3, 3.0)
    bill_levels: tuple[float, ...] = (0.3, 0.5, 0.7, 1.0)
    paid_share: float = 0.9
    exact_variables: int = 100_000
    exact_bill_variables: int = 500_000
    max_variables: int = 1_500_000
    max_seconds: float = 300.0


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """One group of numbers for each part, as in `Settings(tuning=Tuning(planner=LivePlanner(iterations=30)))`."""

    forecast: SimilarDays = field(default_factory=SimilarDays)
    base_load: SimilarDays = field(
        default_factory=lambda: SimilarDays(fast_days=7.0, error_persistence=0.8, error_hours=6.0)
    )
    model: FleetModel = field(default_factory=FleetModel)
    multiplier: DualAscent = field(default_factory=DualAscent)
    margin: DepartureMargin = field(default_factory=DepartureMargin)
    stays: StayForecast = field(default_factory=StayForecast)
    planner: LivePlanner = field(default_factory=LivePlanner)
    ceiling: PeakCeiling = field(default_factory=PeakCeiling)
    guard: LimitGuard = field(default_factory=LimitGuard)
    rivals: Rivals = field(default_factory=Rivals)
    site: SiteInference = field(default_factory=SiteInference)
