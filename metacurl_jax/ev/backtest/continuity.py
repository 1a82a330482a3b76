"""A stored fleet goes on as it was set up. These refuse a run that differs in its flags, site, money or clock."""

from typing import Any

from metacurl_jax.ev.backtest.days import HOUR, format_hour
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.store import Stored, start_of
from metacurl_jax.ev.readers import InputError, Prices


def require_flags(stored: Stored, given: dict[str, Any]) -> None:
    for flag, value in given.items():
        if (made := stored.flags.get(flag)) != value:
            raise _mismatch(stored, _flag(flag, made), _flag(flag, value))


def chosen_site(stored: Stored, site: str | None, *, pool_sites: bool) -> tuple[str | None, bool]:
    """The `--site` and `--pool-sites` of a run that gives these. A fleet that had no need to choose may choose now."""
    given = _flag("site", site) if site else _flag("pool_sites", True)
    if stored.site and (pool_sites or (site or stored.site).strip().casefold() != stored.site.strip().casefold()):
        raise _mismatch(stored, _flag("site", stored.site), given)
    if site and stored.pool_sites:
        raise InputError(
            f"{stored.path}: it pools all the sites of its log; leave out {given}, or start another --state"
        )
    return site or stored.site, pool_sites or stored.pool_sites


def require_meter(stored: Stored, meter: Meter, *, complete: bool) -> None:
    """Refuse a tariff or a base load that the fleet was made without. If `complete`, refuse a missing one too."""
    _require_currency(stored, meter.prices)
    _require_clock(stored, meter.prices)
    for name in ("tariff", "base_load"):
        made, given = stored.holds(name), getattr(meter, name) is not None
        if made != given and (given or complete):
            raise _mismatch(stored, _flag(name, made), _flag(name, given))


def _require_currency(stored: Stored, prices: Prices) -> None:
    made, given = stored.currency, prices.currency
    # "$" and "kr" may be any of several.
    if all(name and len(name) == 3 and name.isupper() for name in (made, given)) and made != given:
        raise InputError(
            f"{stored.path}: its costs are in {made}, but these prices are in {given}; "
            f"give prices in {made}, or start another --state"
        )


def _require_clock(stored: Stored, prices: Prices) -> None:
    hour = stored.flags["day_start"]
    made, given = stored.coming_start, start_of(stored.coming, prices, hour)
    if made is None or given is None:
        # Later formats hold instants, which times as written cannot be compared with.
        alike = made == given or stored.version == 1
    else:
        # The offsets in a later file do not show whether daylight saving has begun or ended meanwhile.
        shown = prices.start[0] <= made or (prices.clock.changes <= made).any()
        alike = abs(made - given) <= (0 if shown else HOUR)
    if not alike:
        raise InputError(
            f"{stored.path}: made on a clock that differs from {prices.clock.source} at {format_hour(hour)} on "
            f"{stored.coming}; give the same --timezone as before"
        )


def _mismatch(stored: Stored, made: str, given: str) -> InputError:
    return InputError(
        f"{stored.path}: made with {made}, but this run has {given}; keep the flag, or start another --state"
    )


def _flag(name: str, value: object) -> str:
    if name == "published" and isinstance(value, float):
        value = "{:02}:{:02}".format(*divmod(round(60 * value), 60))
    flag = "--" + name.replace("_", "-")
    return flag if value is True else f"no {flag}" if value is False or value is None else f"{flag} {value}"
