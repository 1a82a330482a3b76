"""Laws of the noise that several environments use."""

import math

import numpy as np


def poisson(means: np.ndarray, most: int) -> np.ndarray:
    """`[N, most + 1]`, for `means` `[N]`. The tail counts as `most`."""
    head = np.stack([np.exp(-means) * means**count / math.factorial(count) for count in range(most)], axis=1)
    return np.hstack([head, np.maximum(1 - head.sum(1, keepdims=True), 0)])
