"""How each primitive acts on arrays whose last axis is a batch.

A rule gets an equation with at least one batched operand. It gives the batched results, or None to decline.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from metacurl_jax.core.flow import is_batched
from metacurl_jax.pool.backend import UNROLL
from metacurl_jax.pool.fence import fence
from metacurl_jax.pool.vmap_rule.replay import bind

# The longest sum of products that is written out term by term.
_UNROLL_PRODUCTS = 48

_ELEMENTWISE = """
    abs add add_any and ceil clamp convert_element_type copy cos div eq erf exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max metacurl_batch_first metacurl_fence min mul ne neg not or population_count
    pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor
"""
# These name their axes from the front, so one more at the back changes nothing.
_AS_THEY_ARE = "argmax argmin concatenate cumsum reduce_and reduce_or rev split stack unstack"


class Value(NamedTuple):
    """An array, with the batch as an extra last axis if `batched`."""

    array: Any
    batched: bool

    def broadcast(self, shape: Sequence[int], size: int, axes: Sequence[int] | None = None) -> Array:
        """An array `[*shape, size]`, in which the value's own axes are `axes`, by default the first ones."""
        axes = range(jnp.ndim(self.array) - self.batched) if axes is None else axes
        return lax.broadcast_in_dim(self.array, (*shape, size), (*axes, len(shape)) if self.batched else tuple(axes))

    def spread(self, size: int) -> Array:
        """The array with the batch axis, whether it had one or not."""
        return self.array if self.batched else self.broadcast(jnp.shape(self.array), size)


Rule = Callable[[JaxprEqn, list[Value], int], Sequence[Array] | None]


def by_vmap(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """For a primitive with no rule."""

    def sorted_results(*arrays: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        results = dict(enumerate(bind(equation, *arrays)))
        own = {at: result for at, result in results.items() if is_batched(result)}
        return own, {at: result for at, result in results.items() if at not in own}

    axes = [-1 if operand.batched else None for operand in operands]
    own, shared = jax.vmap(sorted_results, axes, (-1, None))(*(operand.array for operand in operands))
    return [Value((own | shared)[at], at in own) for at in range(len(equation.outvars))]


def shape_of(variable: Any) -> tuple[int, ...]:
    """Without the batch."""
    return variable.aval.shape


def dtype_of(variable: Any) -> Any:
    return variable.aval.dtype


def _elementwise(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    return bind(equation, *(operand.broadcast(shape_of(equation.outvars[0]), size) for operand in operands))


def _as_it_is(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    return bind(equation, *(operand.spread(size) for operand in operands))


def _broadcast(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    return [operands[0].broadcast(shape_of(equation.outvars[0]), size, equation.params["broadcast_dimensions"])]


def _reshape(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(operands[0].array, (*shape_of(equation.outvars[0]), size))]


def _transpose(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    order = equation.params["permutation"]
    return [lax.transpose(operands[0].array, (*order, len(order)))]


def _tile(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    return bind(equation, operands[0].array, reps=(*equation.params["reps"], 1))


def _dynamic_slice(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    if (starts := _shared_starts(operands[1:])) is None:
        return None
    return bind(equation, operands[0].array, *starts, slice_sizes=(*equation.params["slice_sizes"], size))


def _dynamic_update_slice(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    if (starts := _shared_starts(operands[2:])) is None:
        return None
    return bind(equation, operands[0].spread(size), operands[1].spread(size), *starts)


def _shared_starts(starts: list[Value]) -> list[Array] | None:
    if not starts or any(start.batched for start in starts):
        return None
    return [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]


def _gather(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    (table, index), axes = operands, equation.params["dimension_numbers"]
    if index.batched:
        return None
    axes = axes._replace(offset_dims=(*axes.offset_dims, len(shape_of(equation.outvars[0]))))
    sizes = (*equation.params["slice_sizes"], size)
    return bind(equation, table.array, index.array, dimension_numbers=axes, slice_sizes=sizes)


def _scatter(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    (table, index, updates), axes = operands, equation.params["dimension_numbers"]
    if index.batched:
        return None
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, len(shape_of(equation.invars[2]))))
    return bind(equation, table.spread(size), index.array, updates.spread(size), dimension_numbers=axes)


def _terms(array: Array, axes: Sequence[int]) -> Iterator[Array]:
    """The slices that a sum over `axes` adds, with the last of those axes running fastest."""
    array = fence(array, stored=True) if math.prod(array.shape[axis] for axis in axes) > 1 else array
    for place in itertools.product(*(range(array.shape[axis]) for axis in axes)):
        at = dict(zip(axes, place, strict=True))
        yield array[tuple(at.get(axis, slice(None)) for axis in range(array.ndim))]


def _reduce(combine: Callable[..., Array], equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    array, axes = operands[0].array, equation.params["axes"]
    if array.dtype.itemsize < 4 or not 1 < math.prod(array.shape[axis] for axis in axes) <= UNROLL:
        return _as_it_is(equation, operands, size)
    return [fence(functools.reduce(combine, _terms(array, axes)))]


def _dot(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    """Products and sums along the batch, in place of one tiny matrix product for each member."""
    (summed, shared), dtype = equation.params["dimension_numbers"], dtype_of(equation.outvars[0])
    shape, lengths = shape_of(equation.outvars[0]), [shape_of(equation.invars[0])[axis] for axis in summed[0]]
    terms = math.prod(lengths)
    if dtype.itemsize < 4:
        return None  # XLA adds narrow floats up in a wider type.
    if terms > UNROLL and not all(operand.batched for operand in operands):
        return None  # The batch is then an axis of one large matrix product.
    unrolled, factors, placed = 0 < terms <= _UNROLL_PRODUCTS, [], len(shared[0])
    for side, (array, batched) in enumerate(operands):
        array = jnp.asarray(array, dtype)
        own = [axis for axis in range(array.ndim - batched) if axis not in (*summed[side], *shared[side])]
        kept = [*shared[side], *own, *range(array.ndim - batched, array.ndim)]
        axes = [*range(len(shared[0])), *range(placed, placed + len(own))]
        placed += len(own)
        if unrolled:
            order = [sorted(kept).index(axis) for axis in kept]
            rows = (Value(row.transpose(order), batched) for row in _terms(array, summed[side]))
            factors.append([row.broadcast(shape, size, axes) for row in rows])
        else:
            whole = Value(array.transpose(*summed[side], *kept), batched)
            axes = [*range(len(lengths)), *(len(lengths) + axis for axis in axes)]
            factors.append([whole.broadcast((*lengths, *shape), size, axes)])
    products = functools.reduce(lax.add, map(lax.mul, *factors))
    if not unrolled:
        return [lax.reduce_sum(products, range(len(lengths)))]
    return [fence(products) if terms > 1 else products]


RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_AS_THEY_ARE.split(), _as_it_is),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "tile": _tile,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "reduce_sum": functools.partial(_reduce, lax.add),
    "reduce_max": functools.partial(_reduce, lax.max),
    "reduce_min": functools.partial(_reduce, lax.min),
    "dot_general": _dot,
}
