"""Refuses a tuning number that cannot be."""

import numpy as np

_MAY_BE_ZERO = {
    *("slow_weight", "weekend_similarity", "workday_similarity", "error_persistence", "reserve", "max_mixing"),
    *("target", "table_wait_hours", "warm_start_mixing", "small_sample_safety", "other_day_starts"),
    *("small_sample_days", "early_deviations", "share_per_hour", "early_share_per_hour", "crowding"),
}


class Checked:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            numbers, may_be_zero = np.asarray(value), name in _MAY_BE_ZERO
            whole = np.asarray(getattr(type(self), name)).dtype.kind == "i"
            if numbers.dtype.kind not in "i" + "f" * (not whole) or not np.all(
                np.isfinite(numbers) & (numbers >= 0 if may_be_zero else numbers > 0)
            ):
                expected = f"{'a whole' if whole else 'a finite'} number {'from' if may_be_zero else 'above'} 0"
                raise ValueError(f"{type(self).__name__}.{name}: got {value!r}, expected {expected}")
