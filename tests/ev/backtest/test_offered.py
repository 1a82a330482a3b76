"""What a charger can offer, for random orders."""

from types import SimpleNamespace

import numpy as np
import pytest

from metacurl_jax.ev.backtest.controls.base import Plugged
from metacurl_jax.ev.backtest.controls.offered import OfferedControl


@pytest.mark.parametrize("limited", [False, True])
def test_orders_can_be_offered_and_keep_the_limit_or_else_every_deadline(limited):
    rng = np.random.default_rng(0)
    for count in rng.integers(1, 8, 300):
        power, left, zeros = rng.choice([3.6, 7.2, 11], count), rng.exponential(3, count), np.zeros(count, int)
        deadline = 3600 * left / power + rng.uniform(0, 1500, count)
        plugged = Plugged(zeros, zeros, *[deadline] * 4, power, left, left[None], zeros > 0, zeros, zeros)
        asked = np.maximum(plugged.forced(0), power * rng.uniform(-0.5, 1, count))
        control = SimpleNamespace(orders=lambda *_, asked=asked: (asked, 900))
        (kw,), _ = OfferedControl(control, 6, (lambda _, asked=asked: asked.sum()) if limited else None).orders(
            0, plugged
        )
        assert np.all((kw == 0) | (kw >= np.where(power == 11, 4.2, 1.4))) and np.all(kw <= power + 1e-9)
        if limited:
            assert kw.sum() <= asked.sum() + 1e-9
        else:
            assert np.all(kw * np.minimum(deadline, 900) + power * np.maximum(deadline - 900, 0) >= 3600 * left - 1e-6)
