"""Validation of arguments. Shapes are always checked; values wherever they are concrete."""

import hashlib
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core.trees import nan_unless

# Wide enough for thousands of float32 terms, and for a finite-difference probe.
SUM_TOLERANCE = 1e-4
# Inside a trace, a law may have gathered more rounding than a concrete one is allowed.
_TRACED_SLACK = 10


def sum_tolerance(dtype: Any) -> float:
    """By how much probabilities may miss 1. In half precision each may be off by half a rounding of itself."""
    return max(SUM_TOLERANCE, float(jnp.finfo(dtype).eps)) if jnp.issubdtype(dtype, jnp.floating) else SUM_TOLERANCE


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(name: str, value: Any) -> Any:
    """A JAX array as it is, and anything else as a NumPy array that JAX can narrow to 32 bits without harm.

    Integers that would wrap round become floats. Floats that would overflow are refused.
    """
    if isinstance(value, jax.Array):
        return value
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name}: expected an array of real numbers, got {type(value).__name__} of {array.dtype}.")
    if not isinstance(array, np.ndarray):
        return array
    if not (lost := out_of_range(array)).any():
        return array.view()  # A new object: JAX may hold a copy of the old one from before a change in place.
    if array.dtype.kind == "f":
        narrow = jax.dtypes.canonicalize_dtype(array.dtype)
        expected = (
            f"a number that {narrow} can hold. Use larger units, write inf if that is meant, or set jax_enable_x64"
        )
        check_entries(name, array, lambda _: ~lost, expected)
    return array.astype(np.float64)


def out_of_range(array: np.ndarray) -> Any:
    """Which entries wrap round or overflow in the type that JAX gives them."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype:
        return np.False_
    if array.dtype.kind == "f":
        return np.isfinite(array) & (np.abs(array) > np.finfo(narrow).max)
    return array.astype(narrow) != array


def fits_precision(aval: Any) -> bool:
    """Whether `jit` would take a value of this type without narrowing it to 32 bits."""
    dtype = getattr(aval, "dtype", None)
    return not isinstance(dtype, np.dtype) or jax.dtypes.canonicalize_dtype(dtype) == dtype


def on_device(value: Any, dtype: Any = None) -> Array:
    """A strongly typed JAX array that stays concrete, if it is, while an outer function is traced."""
    dtype = jax.dtypes.canonicalize_dtype(value.dtype if dtype is None else dtype)
    if not is_concrete(value):
        return jnp.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        if isinstance(value, np.ndarray | np.generic):  # `jnp.asarray` would compile a program for each shape and type.
            return jax.device_put(np.array(value, dtype, order="C"))
        return jnp.asarray(value, dtype)


def own_copy(array: Any) -> Any:
    """For a value to keep: its caller may go on to change a NumPy array."""
    return array.copy() if isinstance(array, np.ndarray) else array


def float_type(*arrays: Any) -> Any:
    """The floating type that these arrays promote to: float32 at least."""
    floats = [jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


def first(mask: Any) -> tuple[int, ...]:
    """Index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def check_shape(name: str, array: Any, forms: dict[str, tuple[int, ...]]) -> None:
    """Require one of the shapes in `forms`, whose keys name the axes."""
    if array.shape not in forms.values():
        expected = " or ".join(f"{axes} = {list(shape)}" for axes, shape in forms.items())
        raise ValueError(f"{name}: got shape {list(array.shape)}, expected {expected}.")


def check_entries(name: str, array: Any, test: Any, expected: str) -> None:
    """Require `test(values)` of every entry."""
    if not is_concrete(array):
        return
    values = np.asarray(array)
    bad = ~test(values)
    if bad.any():
        at = first(bad)
        place = f"entry {list(at)} is" if at else "got"
        raise ValueError(f"{name}: {place} {values[at]}, expected {expected}.")


def check_finite(name: str, array: Any) -> None:
    check_entries(name, array, np.isfinite, "a finite number")


def check_nonnegative(name: str, array: Any) -> None:
    check_entries(name, array, lambda v: np.isfinite(v) & (v >= 0), "a finite number that is not negative")


def check_indices(name: str, array: Any, low: int, high: int) -> None:
    """Require integers with low <= value < high. JAX would clamp the others silently."""
    check_entries(name, array, lambda v: (v >= low) & (v < high), f"an index in the range {low} to {high - 1}")
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(f"{name}: got dtype {array.dtype}, expected integer indices.")


def check_probabilities(name: str, array: Any, axes: int = 1) -> None:
    """Require probabilities that sum to 1 over the last `axes` axes."""
    if not is_concrete(array):
        return
    check_nonnegative(name, array)
    sums = np.asarray(array).sum(tuple(range(-axes, 0)), dtype=np.float64)
    bad = np.abs(sums - 1) > sum_tolerance(array.dtype)
    if bad.any():
        at = first(bad)
        row = f"row {at[0] if len(at) == 1 else list(at)} " if at else ""
        raise ValueError(f"{name}: {row}sums to {sums[at]:.6g}, expected 1 (shape {list(array.shape)}).")


def as_probabilities(name: str, value: Any, axes: int = 1, used: Any = True) -> Any:
    """`as_array`, with each law over the last `axes` axes divided by its sum: a shortfall would compound by the step.

    A concrete row that is no law is left for `check_probabilities` to name. A traced one becomes NaN, if it is `used`.
    """
    array = as_array(name, value)
    if array.ndim < axes:
        return array
    over, tolerance = tuple(range(-axes, 0)), sum_tolerance(array.dtype)
    if not is_concrete(array):
        array = array.astype(float_type(array))
        sums = array.sum(over, keepdims=True)
        miss, slack = lax.stop_gradient(sums - 1), max(tolerance, _TRACED_SLACK * SUM_TOLERANCE)
        is_law = (jnp.abs(miss) <= slack) & (array >= -slack).all(over, keepdims=True)
        # Within rounding the divisor is exactly 1, and still has the derivative of the sum.
        divisor = jnp.where(is_law, sums - jnp.where(jnp.abs(miss) <= _rounding(array.dtype), miss, 0), 1)
        return array / (divisor + nan_unless(is_law | jnp.logical_not(used), array.dtype))
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    dtype = np.float64 if array.dtype == np.float64 else np.float32
    with np.errstate(invalid="ignore"):
        sums = np.asarray(array).sum(over, np.float64, keepdims=True)
    off = (abs(sums - 1) > _rounding(dtype)) & (abs(sums - 1) <= tolerance)
    return (np.asarray(array, np.float64) / np.where(off, sums, 1)).astype(dtype) if off.any() else array


def _rounding(dtype: Any) -> float:
    """A law whose sum is this near to 1 keeps its bits."""
    return max(float(np.finfo(dtype).eps), 1e-14)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Require a Python or NumPy integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name}: got {value!r}, expected an integer of at least {least}.")
    return int(value)


def check_scalar(name: str, value: Any, positive: bool = False) -> Any:
    """Require one finite number, not negative, and not zero either if `positive`."""
    array = as_array(name, value)
    check_shape(name, array, {"a scalar": ()})
    check_nonnegative(name, array)
    if positive:
        check_entries(name, array, lambda v: v > 0, "a positive number")
    return array


def describe(value: Any) -> str:
    """A setting as a saved state records it: its float32 value, or a digest of many. A traced one is unknown."""
    if not is_concrete(value):
        return "traced"
    array = np.asarray(value, "<f4")
    if array.size > 16:
        return hashlib.sha256(array.tobytes()).hexdigest()[:16]
    return " ".join(f"{float(entry):.7g}" for entry in array.ravel())
