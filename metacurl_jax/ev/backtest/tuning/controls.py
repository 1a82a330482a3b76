"""The numbers that tune the controls."""

from dataclasses import dataclass

from metacurl_jax.ev.backtest.tuning.checked import Checked


@dataclass(frozen=True, kw_only=True)
class DualAscent(Checked):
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
class DepartureMargin(Checked):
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
class LivePlanner(Checked):
    """The hourly plan of live control.

    Attributes:
        peak_price: of one kW of peak at congestion weight 1, in price spreads times hours. With the default, a
            weight gives about the same peak as under a table.
        iterations, iterations_per_root: a plan takes at most so many steps of mirror descent, and at most that many
            times the root of the vehicles in the usual peak. A small fleet has a smoother loss.
        quiet_hours: a plan is kept this long while all the vehicles present could charge under its level.
        warm_start_mixing: the share of the uniform policy that is mixed into the last plan to start from. A nearly
            deterministic policy would take many iterations to change.
        first_plans: how often a day's first plan is repeated, to estimate tomorrow's shadow prices.
        charger_surplus: multiplies the model's chargers. With few, a plan would let vehicles wait to keep others out.
        max_rate_change: the largest factor by which the rate of mirror descent changes in an iteration.
        late_gain: what a vehicle that is past the deadline of its forecast gains by charging, in price spreads.
    """

    peak_price: float = 2.0
    iterations: int = 16
    iterations_per_root: float = 2.0
    quiet_hours: int = 3
    warm_start_mixing: float = 0.05
    first_plans: int = 3
    charger_surplus: float = 10.0
    max_rate_change: float = 4.0
    late_gain: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PeakCeiling(Checked):
    """The ceiling on the month's peak, and when a vehicle charges early to keep under it.

    Attributes:
        window_days: the latest days, from which the vehicles to come and the base load's errors are estimated.
        memory_days, weekday_weight: the weight of a day falls with this time constant, and is multiplied if it is the
            coming day's weekday.
        small_sample_days: the deviation of their energy is multiplied by 1 + small_sample_days / days.
        min_deviation_hours: so many hours of one vehicle's charge are added to it.
        steepness, early_deviations: with a share r of the month to come, the chance that z deviations of spare energy
            run out and so raise its peak is 1 / (1 + exp(steepness · (z + early_deviations · r))).
        share_per_hour, early_share_per_hour: the ceiling is raised as far as is needed to serve the vehicles present,
            and h · (share_per_hour + early_share_per_hour · r) times the energy expected within h hours.
        level_days: under a demand charge, the peak that is worth paying for is worked out every so many days.
        excess_share: in that, a day that passes the peak pays this share of the demand charge.
        crowding: under live control, the share of the expected energy that competes with the vehicles present for the
            cheapest hours. Those that they would fill cost as much as the next.
        peak_days, sure_chance: with no demand charge, the ceiling is a load that charging on arrival will pass in the
            month but for this chance, if its days are like so many latest ones.
        unbilled_peak_price: of a kW above that ceiling, in price spreads times hours.
    """

    window_days: int = 42
    memory_days: float = 28.0
    weekday_weight: float = 3.0
    small_sample_days: float = 3.0
    min_deviation_hours: float = 0.1
    steepness: float = 1.35
    early_deviations: float = 1.0
    share_per_hour: float = 0.022
    early_share_per_hour: float = 0.056
    level_days: int = 7
    excess_share: float = 0.4
    crowding: float = 0.6
    peak_days: int = 14
    sure_chance: float = 1e-4
    unbilled_peak_price: float = 8.0


@dataclass(frozen=True, kw_only=True)
class LimitGuard(Checked):
    """When a vehicle may wait under a limit: only if it would still be served beside the expected arrivals.

    Attributes:
        rerank_seconds: how often least-laxity-first ranks the vehicles while the limit binds.
        window_days: the expected arrivals are the most of these latest days, times a safety factor.
        safety, small_sample_safety: that factor is safety + small_sample_safety / days.
        rounds: of removing the vehicles that would not be served, before none may wait.
        free_peak_share: load up to this share of the usual peak does not count as setting a peak.
        urgent_share: a vehicle sets a new peak only if it would not be served even beside this share of the arrivals.
        unguarded_share: under a demand charge, any vehicle may wait while the usual peak, and the load of all those
            present, are within this share of the limit.
    """

    rerank_seconds: int = 180
    window_days: int = 28
    safety: float = 0.9
    small_sample_safety: float = 6.0
    rounds: int = 3
    free_peak_share: float = 0.75
    urgent_share: float = 0.5
    unguarded_share: float = 0.4
