"""The numbers that tune a backtest's forecasts, controls and rivals. `Settings.tuning` holds them all."""

from dataclasses import dataclass, field

import numpy as np

_MAY_BE_ZERO = {
    *("slow_weight", "weekend_similarity", "workday_similarity", "error_persistence", "reserve", "max_mixing"),
    *("target", "table_wait_hours", "warm_start_mixing", "small_sample_safety", "other_day_starts"),
}


class _Checked:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            numbers, may_be_zero = np.asarray(value), name in _MAY_BE_ZERO
            whole = np.asarray(getattr(type(self), name)).dtype.kind == "i"
            if numbers.dtype.kind not in "i" + "f" * (not whole) or not np.all(
                np.isfinite(numbers) & (numbers >= 0 if may_be_zero else numbers > 0)
            ):
                expected = f"{'a whole' if whole else 'a finite'} number {'from' if may_be_zero else 'above'} 0"
                raise ValueError(f"{type(self).__name__}.{name}: got {value!r}, expected {expected}")


@dataclass(frozen=True, kw_only=True)
class SimilarDays(_Checked):
    """A weighted mean of the value at the same time on past days, plus a decaying part of its latest error.

    A day that is d days old has the weight similarity · (exp(−d / fast_days) + slow_weight · exp(−d / slow_days)).
    The defaults were fitted to East Denmark's prices of 2018.

    Attributes:
        fast_days, slow_days, slow_weight: as in the formula.
        weekend_similarity: of a Saturday and a Sunday. Days of one kind have 1.
        workday_similarity: of a working day and either of those.
        error_persistence: the share of the last known hour's error that is added.
        error_hours: the time constant with which that decays.
    """

    fast_days: float = 2.8
    slow_days: float = 28.0
    slow_weight: float = 0.15
    weekend_similarity: float = 0.7
    workday_similarity: float = 0.05
    error_persistence: float = 0.35
    error_hours: float = 10.0


@dataclass(frozen=True, kw_only=True)
class FleetModel(_Checked):
    """How the mean-field model is scaled to a site, and when its table is made.

    Attributes:
        arrival_days: the memory of the running mean of arrivals.
        spread_days: that of the daily price spread. It is long, so that weeks of steep prices are steered harder.
        power_sessions: the number of latest sessions whose mean power is the usual one.
        chargers_per_session: the model's chargers for each daily session. It mainly sets the share that is idle.
        table_wait_hours: a table waits for day-ahead prices that come out at most this long after the day begins.
    """

    arrival_days: int = 28
    spread_days: int = 365
    power_sessions: int = 1000
    chargers_per_session: float = 2.0
    table_wait_hours: int = 4


@dataclass(frozen=True, kw_only=True)
class DualAscent(_Checked):
    """The congestion weight, learned as the multiplier of "our mean daily peak is at most charging on arrival's".

    weight = initial · exp(−lead), where lead = Σ (their peak − our peak) / unit − reserve · √days.

    Attributes:
        initial_table, initial_live: the first weight under each control.
        bounds: the least and the greatest weight.
        reserve: as in the formula.
        live_gain: multiplies a negative lead under live control. A table is mixed with charging on arrival instead.
        max_mixing: the largest share of charging on arrival in that mixture.
        window_days: the days behind the usual peak, and behind the deviation of the daily differences.
        unit_deviations: the unit is this many such standard deviations, but at most the usual peak.
        min_unit: the least unit, as a share of the usual peak.
        warmup_days: with fewer days than this, the unit is the usual peak.
    """

    initial_table: float = 8.0
    initial_live: float = 3.0
    bounds: tuple[float, float] = (0.02, 50.0)
    reserve: float = 0.1
    live_gain: float = 4.0
    max_mixing: float = 0.98
    window_days: int = 28
    unit_deviations: float = 4.0
    min_unit: float = 0.2
    warmup_days: int = 7


@dataclass(frozen=True, kw_only=True)
class DepartureMargin(_Checked):
    """How long before its stated departure a vehicle is to be full.

    Attributes:
        target: the share of the energy that drivers who leave early may miss.
        window_sessions: the number of latest sessions on which each margin is tried.
        payback_sessions: allowance that earlier days left unused is spread over this many sessions.
        max_allowance: the most that is then allowed, as a multiple of the target.
    """

    target: float = 0.015
    window_sessions: int = 1000
    payback_sessions: int = 250
    max_allowance: float = 3.0


@dataclass(frozen=True, kw_only=True)
class StayForecast(_Checked):
    """The forecast of a vehicle's stay and energy from ended sessions, and the risk that is taken on it.

    Attributes:
        kernels: each is one forecast, in which a session has the weight exp(−Σ distance / scale). The four scales are
            for the hours between the times of arrival, for how many of that day and the next differ in being a
            weekend, for being another weekday, and for the age in days.
        history_sessions, site_sessions, own_sessions: how many of the latest are searched, how many of them stand for
            the site, and how many for a station or a driver.
        prior_sessions: the weight of the site's law in a station's, and of the station's in a driver's.
        clock_hours: a stay of at least this length is taken to end at its time of day, and not after its length.
        blur_hours: the scale of the logistic noise that is added to each stay.
        min_chance: a vehicle that was less likely than this to be still there and not full charges at once.
        weight_variance: the prior variance of each forecast's weight.
        min_variance: is added to that of each outcome, when the weights are fitted.
        target: the share of the energy that may be missed.
        min_risk_price: the least price of a missed kWh, in price spreads. It is what holds where misses are not seen.
        reserve_sessions: while the unused allowance is u sessions' energy, and below this, that price is multiplied
            by (reserve_sessions / u)².
        peak_value: of holding a kWh back from a new peak, in price spreads. Over the risk price, it is the share of
            its need that a vehicle may be expected to miss for that.
    """

    kernels: tuple[tuple[float, float, float, float], ...] = (
        (1.5, 1.0, 10.0, 200.0),
        (0.7, 5.0, 10.0, 200.0),
        (4.0, 2.0, 10.0, 200.0),
        (2.0, 1.0, 0.6, 200.0),
        (2.0, 2.0, 10.0, 20.0),
    )
    history_sessions: int = 20_000
    site_sessions: int = 500
    own_sessions: int = 200
    prior_sessions: float = 0.5
    clock_hours: float = 24.0
    blur_hours: float = 0.5
    min_chance: float = 1e-3
    weight_variance: float = 0.02
    min_variance: float = 0.02
    target: float = 0.014
    min_risk_price: float = 7.0
    reserve_sessions: float = 5.0
    peak_value: float = 0.5


@dataclass(frozen=True, kw_only=True)
class LivePlanner(_Checked):
    """The hourly plan of live control.

    Attributes:
        peak_price: of one kW of peak at congestion weight 1, in price spreads times hours. With the default, a
            weight gives about the same peak as under a table.
        iterations: of mirror descent for each plan.
        warm_start_mixing: the share of the uniform policy that is mixed into the last plan to start from. A nearly
            deterministic policy would take many iterations to change.
        first_plans: how often a day's first plan is repeated, to estimate tomorrow's shadow prices.
        charger_surplus: multiplies the model's chargers. With few, a plan would let vehicles wait to keep others out.
        max_rate_change: the largest factor by which the rate of mirror descent changes in an iteration.
        late_gain: what a vehicle that is past the deadline of its forecast gains by charging, in price spreads.
    """

    peak_price: float = 2.0
    iterations: int = 6
    warm_start_mixing: float = 0.05
    first_plans: int = 3
    charger_surplus: float = 10.0
    max_rate_change: float = 4.0
    late_gain: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PeakCeiling(_Checked):
    """The ceiling on the month's peak, and when a vehicle charges early to keep under it.

    Attributes:
        window_days: the latest days, from which the vehicles to come and the base load's errors are estimated.
        small_sample_days: the deviation of their energy is multiplied by 1 + small_sample_days / days.
        min_deviation_hours: so many hours of one vehicle's charge are added to it.
        steepness: the chance that z deviations of spare energy run out is 1 / (1 + exp(steepness · z)).
        expected_share, reserve: the peak is raised as far as is needed to serve this share of the expected energy,
            and that of the vehicles present with this reserve.
        base_quantile: of the base load's errors. That much is kept free.
        level_days: under a demand charge, the peak that is worth paying for is worked out every so many days.
        excess_share: in that, a day that passes the peak pays this share of the demand charge.
        level_share: the share of that peak which is taken up in advance.
        crowding_hours: under live control, the cheapest hours count as full for this multiple of the time that the
            energy present and expected takes at the ceiling. They then cost as much as the next.
        peak_days, sure_chance: with no demand charge, the ceiling is a load that charging on arrival will pass in the
            month but for this chance, if its days are like so many latest ones.
        unbilled_peak_price: of a kW above that ceiling, in price spreads times hours.
    """

    window_days: int = 28
    small_sample_days: float = 4.0
    min_deviation_hours: float = 0.4
    steepness: float = 1.45
    expected_share: float = 0.75
    reserve: float = 0.02
    base_quantile: float = 0.98
    level_days: int = 7
    excess_share: float = 0.4
    level_share: float = 0.9
    crowding_hours: float = 0.95
    peak_days: int = 14
    sure_chance: float = 1e-4
    unbilled_peak_price: float = 30.0


@dataclass(frozen=True, kw_only=True)
class LimitGuard(_Checked):
    """When a vehicle may wait under a limit: only if it would still be served beside the expected arrivals.

    Attributes:
        rerank_seconds: how often least-laxity-first ranks the vehicles while the limit binds.
        window_days: the expected arrivals are the most of these latest days, times a safety factor.
        safety, small_sample_safety: that factor is safety + small_sample_safety / days.
        rounds: of removing the vehicles that would not be served, before none may wait.
        free_peak_share: load up to this share of the usual peak does not count as setting a peak.
        urgent_share: a vehicle sets a new peak only if it would not be served even beside this share of the arrivals.
    """

    rerank_seconds: int = 180
    window_days: int = 28
    safety: float = 0.9
    small_sample_safety: float = 6.0
    rounds: int = 3
    free_peak_share: float = 0.75
    urgent_share: float = 0.5


@dataclass(frozen=True, kw_only=True)
class Rivals(_Checked):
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
class SiteInference(_Checked):
    """How a missing power and the start of the day are inferred from the log.

    Attributes:
        power_sessions: the number of latest sessions that are looked at.
        min_power_sessions: the fewest that must have ended, at the station or else at the site.
        power_quantiles: of their mean powers. A session takes the lowest that fits it.
        survey_days: the start of the day is chosen from the sessions up to this long after the first day.
        min_survey_sessions: with fewer, it is noon.
        busy_load: noon is given up if its load is above this multiple of the mean.
        quiet_load, other_day_starts: the first of these hours with at most this multiple is taken, or the quietest.
    """

    power_sessions: int = 2000
    min_power_sessions: int = 5
    power_quantiles: tuple[float, ...] = (0.75, 0.9, 0.99)
    survey_days: int = 28
    min_survey_sessions: int = 20
    busy_load: float = 1.5
    quiet_load: float = 0.6
    other_day_starts: tuple[int, ...] = (6, 3, 0, 21, 18, 15, 9)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """One group of numbers for each part, as in `Settings(tuning=Tuning(planner=LivePlanner(iterations=30)))`."""

    forecast: SimilarDays = field(default_factory=SimilarDays)
    base_load: SimilarDays = SimilarDays(fast_days=7.0, error_persistence=0.8, error_hours=6.0)
    model: FleetModel = field(default_factory=FleetModel)
    multiplier: DualAscent = field(default_factory=DualAscent)
    margin: DepartureMargin = field(default_factory=DepartureMargin)
    stays: StayForecast = field(default_factory=StayForecast)
    planner: LivePlanner = field(default_factory=LivePlanner)
    ceiling: PeakCeiling = field(default_factory=PeakCeiling)
    guard: LimitGuard = field(default_factory=LimitGuard)
    rivals: Rivals = field(default_factory=Rivals)
    site: SiteInference = field(default_factory=SiteInference)
