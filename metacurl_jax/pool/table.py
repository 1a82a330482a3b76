"""One policy, occupancy or cost, with the arithmetic that formulas need."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Shaped

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.core.trees import CustomLayout
from metacurl_jax.pool.backend import UNROLL
from metacurl_jax.pool.fence import fence
from metacurl_jax.pool.lanes import flip
from metacurl_jax.pool.shortcut import shortcut


def _operator(function: Callable[[Any, Any], Array], reflected: bool = False) -> Callable[[Any, Any], "Table"]:
    return lambda table, other: entrywise(function, *((other, table) if reflected else (table, other)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table(CustomLayout):
    """A number for each step, state and action. Operators act on each entry, with a scalar or another table."""

    lane: Shaped[Array, "#N #A #X"]

    __array_ufunc__ = None  # So that `numpy_scalar * table` comes to `__rmul__`.

    @classmethod
    def of(cls, array: Shaped[Array, "*N X A"]) -> Self:
        return cls(flip(array if array.ndim == 3 else array[None]))

    def array(self) -> Shaped[Array, "N X A"]:
        return flip(self.lane)

    @property
    def dtype(self) -> Any:
        return self.lane.dtype

    def sum(self) -> Scalar:
        return self.lane.sum()

    def min(self) -> Scalar:
        return self.lane.min()

    def by_state(self) -> "Table":
        """The sum over actions, at each action."""
        return _over_actions(lambda entry: entry, self)

    def normalised(self) -> "Table":
        """Over the actions of each state, which must have some mass."""
        mass = self.materialised()
        return mass / mass.by_state()

    def materialised(self) -> "Table":
        """The same, computed once."""
        return Table(fence(self.lane, stored=True))

    def by_step(self) -> "Table":
        """The sum over states and actions, at each of them."""
        return Table(self.lane.sum((1, 2), keepdims=True))

    def softmax(self, allowed: "Table") -> "Table":
        """Over the allowed actions of each state."""
        return Table(jax.nn.softmax(self.lane, axis=1, where=jnp.broadcast_to(allowed.lane, self.lane.shape)))

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, reflected=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, reflected=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, reflected=True)
    __truediv__, __pow__, __gt__ = _operator(operator.truediv), _operator(operator.pow), _operator(operator.gt)

    def __neg__(self) -> "Table":
        return Table(-self.lane)

    def __abs__(self) -> "Table":
        return Table(jnp.abs(self.lane))

    def unpack(self) -> Float[Array, "N A X"]:
        return self.lane

    def repack(self, stored: Float[Array, "N A X"]) -> Self:
        return type(self)(stored)


def entrywise(function: Callable[..., Array], *operands: Any) -> Table:
    """A function that treats each entry by itself, such as `jnp.where`, of tables and scalars."""
    return Table(function(*(operand.lane if isinstance(operand, Table) else operand for operand in operands)))


def sum_of(function: Callable[..., Array], *tables: Table) -> Scalar:
    """`entrywise(function, *tables).sum()`, in one pass.

    The tables should be `materialised`, or come from a pass or a loop. `function` may close over no traced value.
    """
    return _over_actions(function, *tables).sum()


def _over_actions(function: Callable[..., Array], *tables: Table) -> Table:
    """XLA's CPU backend writes out every intermediate table of a reduction, but none of a sum that is spelled out."""
    actions = max(table.lane.shape[1] for table in tables)

    def reduced(*lanes: Array) -> Array:
        return function(*lanes).sum(1, keepdims=True)

    def spelled_out(*lanes: Array) -> Array:
        terms = (function(*(lane[:, action % lane.shape[1]] for lane in lanes)) for action in range(actions))
        return fence(functools.reduce(operator.add, terms))[:, None]

    return Table((shortcut(spelled_out, reduced) if actions <= UNROLL else reduced)(*(table.lane for table in tables)))
