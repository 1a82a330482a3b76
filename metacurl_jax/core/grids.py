"""An MDP from a step function over continuous coordinates."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from metacurl_jax.core import checks
from metacurl_jax.core.kinds import on_host
from metacurl_jax.core.mdp import MDP, guarded
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.routes import Routes, row_routes
from metacurl_jax.core.trees import nan_unless

MAX_COORDINATES, MAX_ENTRIES = 3, 2**27
# A value that is off the grid by this many machine epsilons of the grid's largest is on its edge.
_ROUNDINGS = 8

Values = Float[Array, "S X A E d"]


class GridMDP(MDP):
    """What `discretise` gives. Outcome e leads to the corners `next_state[..., e·C + c]` of a cell, with c < C = 2^d.

    Attributes:
      weights: the share of each of those corners.
      points: each state's value: `[X]` on one grid, or `[X,d]` on a tuple of d.
      corners: C.
    """

    weights: Float[Array, "*N X A E*C"]
    points: Float[Array, " X ..."]
    corners: int = eqx.field(static=True)

    def __init__(
        self, next_state: Any, initial: Any, horizon: int, allowed: Any, weights: Any, points: Any, corners: int
    ) -> None:
        super().__init__(next_state, initial, horizon, allowed)
        checks.check_shape("weights", weights, {"the shape of next_state": self.next_state.shape})
        self.weights, self.points, self.corners = checks.on_device(weights), checks.on_device(points), corners

    @property
    def num_outcomes(self) -> int:
        return self.next_state.shape[-1] // self.corners

    def _find_routes(self) -> Routes:
        tables = (on_host(table) for table in (self.next_state, self.weights))
        return jax.tree.map(checks.on_device, row_routes(*(own.reshape(-1, *own.shape[-3:]) for own in tables)))

    def _identity(self, exact: bool) -> list[Any]:
        # A table that is computed under `jit` may round otherwise, so only concrete ones are compared.
        return [self.next_state, self.allowed, (1024 * on_host(self.weights)).round()] if exact else [self.allowed]

    def _rolled(self, step: Array) -> Self:
        weights = jnp.roll(self.weights, -step, 0) if self.weights.ndim == 4 else self.weights
        return with_fields(super()._rolled(step), weights=weights)


GridMDP.weights = guarded("weights")  # type: ignore[assignment]


def by_outcome(mdp: MDP) -> tuple[Int[Array, "*N X A E C"], Float[Array, "*N X A #E C"]]:
    """The C successors of each outcome, and their shares. A plain MDP has one."""
    table = on_host(mdp.next_state)
    if not isinstance(mdp, GridMDP):
        return table[..., None], np.ones((1,) * (table.ndim + 1), np.int8)  # type: ignore[return-value]
    shape = (*table.shape[:-1], -1, mdp.corners)
    return table.reshape(shape), on_host(mdp.weights).reshape(shape)


def discretise(
    f: Callable[..., Any],
    grid: Any,
    initial: Any,
    *,
    horizon: int,
    actions: int,
    outcomes: int,
    allowed: Any = None,
    clip: bool = False,
) -> GridMDP:
    """The MDP on a grid of x' = f(n, x, a, e). Each x' is shared between the corners of its cell, and keeps its mean.

    Between the points u ≤ x' ≤ v, the share (x' − u) / (v − u) goes to v. Several coordinates multiply their shares.
    The noise stays the E outcomes that f reads. A store that loses a tenth in each step, and may be given 1:

    >>> mdp = mc.discretise(lambda n, x, a, e: 0.9 * x + a, [0, 5, 10], [0, 1, 0], horizon=2, actions=2, outcomes=1)
    >>> mu = mc.occupancy(mdp, [1.0], np.tile([1.0, 0.0], (2, 3, 1)))
    >>> round(float(mu[1].sum(1) @ mdp.points), 3)
    4.5

    Args:
      f: of the step, the value, the action and the outcome. On a tuple of d grids, x and the result have d entries.
        In `jax.numpy` it is fast, and results differentiate by whatever it closes over. Plain Python works too.
      grid: a strictly increasing array, or a tuple of up to 3. The states are its points, with the last coordinate
        changing fastest. They are `points` in the result.
      initial: a law on the grid, `[X]` or in the grid's shape; or `[X,A]`, as for `MDP`.
      horizon, actions, outcomes: N, A and E.
      allowed: bool `[X,A]` or `[N,X,A]`, or in the grid's shape with a last axis A. Other actions may leave the grid.
      clip: move a value that leaves the grid to its edge. Otherwise that is an error, or NaN under `jit`.
    """
    if not callable(f):
        raise ValueError(f"f: got {type(f).__name__}, expected a function f(n, x, a, e) that gives the next value.")
    for name, count in (("horizon", horizon), ("actions", actions), ("outcomes", outcomes)):
        checks.check_count(name, count)
    axes, is_tuple = _checked_axes(grid)
    shape, corners = tuple(map(len, axes)), 2 ** len(axes)
    _check_size(entries := math.prod(shape) * actions * outcomes * corners)
    numpy: Any = np if checks.is_concrete(axes) else jnp
    points = numpy.stack(numpy.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    points, initial = points if is_tuple else points[:, 0], checks.as_array("initial", initial)
    initial = initial.reshape(-1) if initial.shape == shape else initial
    if allowed is not None and (allowed := checks.as_array("allowed", allowed)).shape == (*shape, actions):
        allowed = allowed.reshape(-1, actions)
    blank = MDP(np.zeros((len(points), actions, 1), int), initial, horizon, allowed)  # This checks the two.

    values = _tabulated(f, points, horizon, actions, outcomes, entries)
    dtype = checks.float_type(blank.initial, values)
    table, weights, outside = _interpolated(values.astype(dtype), [axis.astype(dtype) for axis in axes], bool(clip))
    outside = on_host(outside) & on_host(blank.allowed).reshape(-1, *blank.shape[1:], 1)
    if not checks.is_concrete(outside):
        weights += nan_unless(~outside.any(), dtype)
    elif outside.any():
        raise ValueError(_off_the_grid(checks.first(outside), points, values))
    table, weights = (own[0] if len(own) == 1 else own for own in map(on_host, (table, weights)))
    return GridMDP(table, blank.initial, horizon, blank.allowed, weights, points.astype(dtype), corners)


def _checked_axes(grid: Any) -> tuple[list[Any], bool]:
    is_tuple = type(grid) in (tuple, list) and any(map(np.iterable, grid))
    axes = [on_host(checks.as_array("grid", axis)) for axis in (grid if is_tuple else [grid])]
    if len(axes) > MAX_COORDINATES:
        raise ValueError(f"grid: got {len(axes)} coordinates, expected at most {MAX_COORDINATES}.")
    for at, axis in enumerate(axes):
        name = f"grid[{at}]" if is_tuple else "grid"
        if axis.ndim != 1 or len(axis) < 2:
            expected = "2 points or more in one axis. For several coordinates, give a tuple of such arrays"
            raise ValueError(f"{name}: got shape {list(axis.shape)}, expected {expected}.")
        checks.check_finite(name, axis)
        if checks.is_concrete(axis) and (flat := np.diff(axis.astype(checks.float_type(axis))) <= 0).any():
            pair = f"{axis[flat.argmax()]:.9g} and then {axis[flat.argmax() + 1]:.9g}"
            raise ValueError(f"{name}: it has {pair}, expected it sorted, with each point above the last.")
    return [axis if jnp.issubdtype(axis.dtype, jnp.floating) else axis.astype(float) for axis in axes], is_tuple


def _check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"grid: the table would have {entries:,} entries, over the limit of {MAX_ENTRIES:,}. Use fewer points or "
            "outcomes, or an f that does not read the step."
        )


def _tabulated(f: Callable[..., Any], points: Any, steps: int, actions: int, outcomes: int, entries: int) -> Values:
    """With one step if f reads none. An argument that f cannot take traced, as in `table[e]`, is a Python number."""

    def value(*arguments: Any) -> Any:
        result, size = checks.as_array("f", f(*arguments)), math.prod(points.shape[1:])
        if result.ndim > 1 or result.size != size:
            raise ValueError(f"f: it gave shape {list(result.shape)}, expected {size} value(s), one for each grid.")
        return result.reshape(size)

    def over(function: Callable[[Any], Array], count: int, traced: bool) -> Array:
        return jax.vmap(function)(jnp.arange(count)) if traced else jnp.stack(list(map(function, range(count))))

    def at_step(n: Any, a_traced: bool, e_traced: bool) -> Array:
        def at_state(x: Array) -> Array:
            return over(lambda a: over(functools.partial(value, n, x, a), outcomes, e_traced), actions, a_traced)

        return jax.vmap(at_state)(jnp.asarray(points))

    for n_traced, a_traced, e_traced in itertools.product((True, False), repeat=3):
        step = functools.partial(at_step, a_traced=a_traced, e_traced=e_traced)
        with contextlib.suppress(TypeError, IndexError):  # If the fault is f's own, the last way raises it again.
            if n_traced and not _reads_its_argument(step):
                return jax.jit(step)(0)[None]
            _check_size(steps * entries)
            return over(jax.jit(step) if n_traced else step, steps, n_traced)
    arguments = itertools.product(range(steps), points, range(actions), range(outcomes))
    values = checks.as_array("f", [value(n, x.copy(), a, e) for n, x, a, e in arguments]).reshape(
        steps, len(points), actions, outcomes, -1
    )
    return values[:1] if checks.is_concrete(values) and (values == values[0]).all() else values


def _reads_its_argument(function: Callable[[Any], Array]) -> bool:
    program = jax.make_jaxpr(function)(0).jaxpr
    read = [*program.outvars, *(variable for equation in program.eqns for variable in equation.invars)]
    return any(variable is program.invars[0] for variable in read)


@functools.partial(jax.jit, static_argnums=2)
def _interpolated(
    values: Values, axes: list[Array], clip: bool
) -> tuple[Int[Array, "S X A E*C"], Float[Array, "S X A E*C"], Bool[Array, "S X A E"]]:
    """The corners of each value's cell, their weights, and which values are not on the grid."""
    rows = values.shape[:-1]
    table, weights, outside = (
        jnp.zeros((*rows, 1), jnp.int32),
        jnp.ones((*rows, 1), values.dtype),
        jnp.zeros(rows, bool),
    )
    for axis, value in zip(axes, jnp.moveaxis(values, -1, 0), strict=True):
        (low, high), slack = (axis[0], axis[-1]), _ROUNDINGS * jnp.finfo(axis.dtype).eps * jnp.abs(axis).max()
        outside |= jnp.isnan(value) if clip else ~((value >= low - slack) & (value <= high + slack))
        value = jnp.where(value > high, high, jnp.where(value >= low, value, low))  # `clip` halves an edge's slope.
        cell = jnp.minimum(jnp.searchsorted(axis, value, side="right"), len(axis) - 1).astype(jnp.int32) - 1
        share = (value - axis[cell]) / (axis[cell + 1] - axis[cell])
        ends, shares = jnp.stack([cell, cell + 1], -1), jnp.stack([1 - share, share], -1)
        table = (len(axis) * table[..., None] + ends[..., None, :]).reshape(*rows, -1)
        weights = (weights[..., None] * shares[..., None, :]).reshape(*rows, -1)
    return table.reshape(*rows[:3], -1), weights.reshape(*rows[:3], -1), outside


def _off_the_grid(at: tuple[int, ...], points: Any, values: Values) -> str:
    def text(value: Any) -> str:
        return ", ".join(f"{own:g}" for own in np.ravel(value)) if checks.is_concrete(value) else "a traced value"

    step, state, action, outcome = at
    place = f"from state {state} (x = {text(points[state])}), action {action} with outcome {outcome} at step {step}"
    return (
        f"f: {place} leaves the grid, to {text(on_host(values)[min(step, len(values) - 1), *at[1:]])}. Widen the "
        "grid, forbid that action with allowed=, or pass clip=True."
    )
