"""What live use keeps between calls, in `STATE.today`: a control's memory of the day, and the month's peak."""

import contextlib
import json
from collections.abc import Iterator

import numpy as np

from metacurl_jax.ev.backtest.controls.base import DayInputs, Memory, Plugged
from metacurl_jax.ev.backtest.controls.today import Today
from metacurl_jax.ev.backtest.days import Day, date_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.store import Stored, locked
from metacurl_jax.runs import files


@contextlib.contextmanager
def remembered(
    stored: Stored, inputs: DayInputs, meter: Meter, day: Day, now: int, warnings: list[str]
) -> Iterator[Memory]:
    """The memory for a call at `now`, which is saved afterwards. Other processes wait meanwhile."""
    path = stored.path.resolve().with_name(f"{stored.path.resolve().name}.today")
    key = json.dumps([day.start, day.end, stored.flags], sort_keys=True)
    with locked(path):
        try:
            saved = files.load_extra(path) if path.exists() else {}
        except ValueError as error:
            saved = {}
            warnings.append(f"the peak so far is not known: {error}")
        same_day = saved.pop("of", None) == key
        memory = {name: value if value.ndim else value.item() for name, value in saved.items()}
        if memory.get("asked", now) > now:
            warnings.append(f"{path} is of a later time, so the peak so far is not known")
            if same_day:  # It is still needed.
                yield {}
                return
            memory = {}
        elif not same_day:
            memory = _month_peak(memory, stored, inputs, meter)
        yield memory
        memory.update(day=day.start, steps=day.steps)
        files.write(path, {name: np.asarray(value) for name, value in memory.items()} | {"of": key})


def _month_peak(memory: Memory, stored: Stored, inputs: DayInputs, meter: Meter) -> Memory:
    """All that goes on from another day. Once the state has played that day, it knows the peak itself."""
    if "day" not in memory or (date := date_of(meter.clock, memory["day"], stored.flags["day_start"])) < stored.coming:
        return {}
    day = Day(date, memory["day"], memory["steps"], np.zeros(0))
    today = Today(stored.settings, inputs, day, Market(meter, stored.settings, day.start, day.end), memory)
    today.read(day.end - 1, Plugged(*np.zeros((len(Plugged._fields), 0))))
    return {"month": memory["month"], "paid": today.month_peaks()}
