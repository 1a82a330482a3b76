"""The numbers that tune what is forecast or inferred."""

from dataclasses import dataclass

from metacurl_jax.ev.backtest.tuning.checked import Checked


@dataclass(frozen=True, kw_only=True)
class SimilarDays(Checked):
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
class FleetModel(Checked):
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
class StayForecast(Checked):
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
    min_risk_price: float = 10.0
    reserve_sessions: float = 5.0
    peak_value: float = 0.5


@dataclass(frozen=True, kw_only=True)
class SiteInference(Checked):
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
