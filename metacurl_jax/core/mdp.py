"""The known part of the model: x' = g_n(x, a, e), the start, and the allowed actions."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from metacurl_jax.core import checks
from metacurl_jax.core.kinds import on_host
from metacurl_jax.core.modules import Module, with_fields
from metacurl_jax.core.routes import Routes, row_routes, shared_routes, without_padding
from metacurl_jax.core.shapes import Policy, Start

# A larger table whose steps are all alike gets the routes of one step. In a smaller one, any step may yet be edited.
_MANY_ENTRIES = 2**22


class MDP(Module):
    """An episodic MDP with known dynamics, x' = g_n(x, a, e), and an unknown law of the noise e.

    This is the model of Moreno et al. (2024, arXiv:2405.19807). The table `next_state` holds g. In a corridor of three
    states, action 1 moves right, unless outcome 1 makes it slip:

    >>> x, a, e = np.indices((3, 2, 2))
    >>> mc.MDP(np.minimum(x + a * (1 - e), 2), initial=[1, 0, 0], horizon=4)
    MDP(horizon=4, states=3, actions=2, outcomes=2)

    To edit one, build another or use `dataclasses.replace`. If the shapes stay, as a rule nothing compiles again.

    Args:
      next_state: int `[X,A,E]` or `[N,X,A,E]`. Row n leads out of step n.
      initial: `[X]`, the law of the first state, or `[X,A]`, which also pins the first action.
      horizon: the number of steps N. It can be left out if `next_state` has a step axis.
      allowed: bool `[X,A]` or `[N,X,A]`. Other actions always get probability 0.
    """

    next_state: Int[Array, "*N X A E"]
    initial: Start
    allowed: Bool[Array, "*N X A"]
    horizon: int = eqx.field(static=True)
    _routes: Routes = eqx.field(init=False)
    # This says where the MDP came from. Nothing static depends on the values in its tables.
    _dense: bool = eqx.field(static=True, init=False)

    # By identity, so that an MDP can be a key of a dict.
    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]
    __getattribute__ = object.__getattribute__  # Equinox's own would slow the input checks of every eager call.

    def __init__(self, next_state: Any, initial: Any, horizon: int | None = None, allowed: Any = None) -> None:
        table = checks.as_array("next_state", next_state)
        if table.ndim not in (3, 4) or 0 in table.shape:
            raise ValueError(f"next_state: got shape {list(table.shape)}, expected [X,A,E] or [N,X,A,E], none empty.")
        if horizon is None and table.ndim == 3:
            raise ValueError("horizon: required, because next_state has no step axis.")
        self.horizon = checks.check_count("horizon", table.shape[0] if horizon is None else horizon)
        row = table.shape[-3:]
        checks.check_shape("next_state", table, {"[X,A,E]": row, "[horizon,X,A,E]": (self.horizon, *row)})
        checks.check_indices("next_state", table, 0, row[0])
        self.next_state, self._dense = checks.on_device(table, jnp.int32), False

        mask = np.ones(row[:2], bool) if allowed is None else self._checked_mask(allowed)
        self.allowed = checks.on_device(mask)

        start = checks.as_probabilities("initial", initial, checks.as_array("initial", initial).ndim)
        checks.check_shape("initial", start, {"[X]": row[:1], "[X,A]": row[:2]})
        self._check_start("initial", start, start.ndim)
        self.initial = checks.on_device(start, checks.float_type(start))
        self._routes = None  # type: ignore[assignment]

    def __check_init__(self) -> None:
        # The routes are set last, since Equinox 0.13 fails on a traced value in a field that is no argument.
        vars(self)["_routes"] = self._find_routes()

    @classmethod
    def from_function(
        cls,
        g: Callable[[int, int, int, int], int],
        initial: Any,
        *,
        horizon: int,
        actions: int,
        outcomes: int,
        allowed: Any = None,
        stationary: bool = False,
    ) -> Self:
        """Tabulate `g(n, x, a, e)`, a plain Python function of four integers.

        `initial` gives the number of states. `stationary=True` says that g ignores n, and calls it for n = 0 only.
        """
        start = checks.as_array("initial", initial)
        if start.ndim not in (1, 2):
            raise ValueError(f"initial: got shape {list(start.shape)}, expected [X] or [X,A].")
        steps = 1 if stationary else checks.check_count("horizon", horizon)
        shape = (steps, len(start), checks.check_count("actions", actions), checks.check_count("outcomes", outcomes))
        table = checks.as_array("g(n, x, a, e)", [g(*index) for index in itertools.product(*map(range, shape))])
        if table.ndim != 1:
            raise ValueError(f"g(n, x, a, e): returned shape {list(table.shape[1:])}, expected one state index.")
        table = table.reshape(shape)
        checks.check_indices("g(n, x, a, e)", table, 0, len(start))
        return cls(table[0] if stationary else table, start, horizon, allowed)

    @classmethod
    def stack(cls, mdps: Sequence[Self]) -> Self:
        """A batch for `jax.vmap`, of MDPs with the same N, X, A and E, and starts of one shape.

        Stacking their leaves gives the same, but fails if their tables are compressed to different sizes.

        >>> stay, move = (mc.MDP([[[y]], [[1]]], [1.0, 0.0], horizon=2) for y in (0, 1))
        >>> batch = mc.MDP.stack([stay, move])
        >>> jax.vmap(lambda mdp: mc.occupancy(mdp, [1.0], mdp.uniform_policy())[1, :, 0])(batch).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        if not (mdps := list(mdps)) or not all(isinstance(mdp, MDP) and mdp._is_single() for mdp in mdps):
            raise ValueError("mdps: expected one MDP or more, none of them a batch.")
        first, *others = (f"{mdp} with a start {list(mdp.initial.shape)}" for mdp in mdps)
        for at, other in enumerate(others, 1):
            if other != first:
                raise ValueError(f"mdps: entry {at} is {other}, expected {first}, as entry 0 is.")
        if len({(jax.tree.structure(mdp), *map(np.shape, jax.tree.leaves(mdp))) for mdp in mdps}) == 1:
            return jax.tree.map(lambda *leaves: checks.on_device(_stacked(leaves)), *mdps)
        if not all(map(has_one_table, mdps)):
            raise ValueError("mdps: those of discretise or mixed_fleet must all have tables and masks of one shape.")
        arrays = {name: _stacked([getattr(mdp, name) for mdp in mdps]) for name in ("next_state", "allowed", "initial")}
        tables = arrays["next_state"]
        return with_fields(
            next(filter(has_laws_by_row, mdps), mdps[0]),
            **jax.tree.map(checks.on_device, arrays),
            _routes=_routes(tables.reshape(len(mdps), -1, *tables.shape[-3:]), arrays["allowed"]),
            _dense=all(map(is_dense, mdps)),
        )

    @property
    def num_states(self) -> int:
        return self.next_state.shape[-3]

    @property
    def num_actions(self) -> int:
        return self.next_state.shape[-2]

    @property
    def num_outcomes(self) -> int:
        return self.next_state.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, X, A): the shape of a policy, an occupancy measure or a cost."""
        return self.horizon, self.num_states, self.num_actions

    def uniform_policy(self) -> Policy:
        """The policy `[N,X,A]` that is uniform over the allowed actions."""
        mask = self.allowed.astype(self.initial.dtype)
        return jnp.broadcast_to(mask / mask.sum(-1, keepdims=True), self.shape)

    def with_initial(self, initial: Any) -> Self:
        """The same dynamics from another start, of the same shape as `self.initial`."""
        start = checks.as_probabilities("initial", initial, checks.as_array("initial", initial).ndim)
        checks.check_shape("initial", start, {"the shape of mdp.initial": self.initial.shape})
        self._check_start("initial", start, start.ndim)
        return with_fields(self, initial=checks.on_device(start, self.initial.dtype))

    def __repr__(self) -> str:
        sizes = f"states={self.num_states}, actions={self.num_actions}, outcomes={self.num_outcomes}"
        return f"MDP(horizon={self.horizon}, {sizes})"

    def _is_single(self) -> bool:
        return self._routes.successors.ndim == 3

    def _has_laws_by_row(self) -> bool:
        return isinstance(self, MDPWithLawsByRow)

    def _kind_of_states(self) -> np.ndarray:
        return np.zeros(self.num_states, np.int32)

    def _identity(self, exact: bool) -> list[Any]:
        return [self.next_state, self.allowed]

    def _find_routes(self) -> Routes | None:
        table = on_host(self.next_state)
        steps = table.reshape(-1, *table.shape[-3:])
        is_large = isinstance(steps, np.ndarray) and steps.size > _MANY_ENTRIES
        if is_large and all(np.array_equal(step, steps[0]) for step in steps[1:]):
            steps = steps[:1]
        return _routes(steps, self.allowed)

    def _rolled(self, step: Array) -> Self:
        table, mask = (
            jnp.roll(array, -step, 0) if array.ndim == axes else array
            for array, axes in ((self.next_state, 4), (self.allowed, 3))
        )
        routes = jax.tree.map(lambda leaf: jnp.roll(leaf, -step, 0) if len(leaf) > 1 else leaf, self._routes)
        return with_fields(self, next_state=table, allowed=mask, _routes=routes)

    def _checked_mask(self, allowed: Any) -> Any:
        mask = checks.as_array("allowed", allowed)
        checks.check_shape("allowed", mask, {"[X,A]": self.shape[1:], "[N,X,A]": self.shape})
        if mask.dtype != bool:
            raise ValueError(f"allowed: got dtype {mask.dtype}, expected bool.")
        if checks.is_concrete(mask) and (stuck := ~np.asarray(mask).any(-1)).any():
            *step, state = checks.first(stuck)
            raise ValueError(f"allowed: state {state} has no allowed action{f' at step {step[0]}' if step else ''}.")
        return mask

    def _check_start(self, name: str, start: Any, axes: int) -> None:
        checks.check_probabilities(name, start, axes)
        if axes == 2 and checks.is_concrete(self.allowed):
            mask = np.asarray(self.allowed).reshape(-1, *self.shape[1:])[0]
            checks.check_entries(name, start, lambda v: mask | (v == 0), "0, since that action is not allowed")


class MDPWithLawsByRow(MDP):
    """Imported from a kernel that no one law of the noise explains. `dataclasses.replace` would reset a field."""


def guarded(name: str) -> property:
    """For a field that the routes are derived from. `eqx.tree_at` would replace it and leave them as they are."""

    def get(mdp: MDP) -> Any:
        value = vars(mdp)[name]
        if type(value).__module__.startswith("equinox."):  # `tree_at` finds its target in a copy with marked leaves.
            raise ValueError(
                f"{name}: eqx.tree_at cannot replace it, since an MDP holds tables that are derived from it. "
                f"Use dataclasses.replace(mdp, {name}=...), and build any learner again."
            )
        return value

    return property(get, lambda mdp, value: vars(mdp).update({name: value}))


for _name in ("next_state", "allowed"):
    setattr(MDP, _name, guarded(_name))


def _stacked(arrays: Sequence[Array]) -> Any:
    numpy: Any = np if checks.is_concrete(arrays) else jnp
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return numpy.stack([numpy.broadcast_to(array, shape) for array in arrays])


def _routes(tables: Any, masks: Any) -> Routes:
    """Routes of one size for all of `tables` `[...,S,X,A,E]`, under `masks` `[...,X,A]` or `[...,N,X,A]`."""
    (*batch, steps), row = tables.shape[:-3], tables.shape[-3:]
    if checks.is_concrete(tables):
        masks = np.asarray(masks) if checks.is_concrete(masks) else np.ones(masks.shape, bool)
        masks = masks.reshape(*batch, -1, *row[:2])
        masks = np.broadcast_to(masks.any(-3, keepdims=True) if steps == 1 else masks, tables.shape[:-1])
        routes = shared_routes(tables.reshape(-1, *row), masks.reshape(-1, *row[:2]))
    else:
        routes = row_routes(tables.reshape(-1, *row))
    return jax.tree.map(lambda leaf: checks.on_device(leaf.reshape(*batch, steps, *leaf.shape[1:])), routes)


def rolled(mdp: MDP, step: Array, fleet: Start) -> MDP:
    """The MDP with its steps shifted cyclically, so that it starts at `step`, from `fleet` `[X]`."""
    return with_fields(mdp._rolled(step), initial=fleet)


def unpadded(mdp: MDP) -> MDP:
    """With no spare junctions, if its routes are concrete."""
    if mdp._routes.entry is None or not checks.is_concrete(mdp._routes):
        return mdp
    return with_fields(mdp, _routes=jax.tree.map(checks.on_device, without_padding(mdp._routes)))


def is_single(mdp: MDP) -> bool:
    """Whether it is not a batch."""
    return mdp._is_single()


def has_one_table(mdp: MDP) -> bool:
    """Whether `next_state[x, a, e]` is where outcome e leads. That is not so for `discretise` or `mixed_fleet`."""
    return mdp.next_state is not None and mdp.next_state.shape[-1] == mdp.num_outcomes


def routes_of(mdp: MDP) -> Routes:
    return mdp._routes


def kind_of_states(mdp: MDP) -> Int[np.ndarray, " X"]:
    """The kind of agent that each state belongs to. No mass moves between kinds."""
    return mdp._kind_of_states()


def is_masked(mdp: MDP) -> bool:
    """Whether some action may be forbidden. It is for the checks of inputs: compiled programs always read the mask."""
    return not (checks.is_concrete(mdp.allowed) and np.asarray(mdp.allowed).all())


def as_dense(mdp: MDP) -> MDP:
    """The same MDP, marked as made for a kernel of which nothing is known: outcome e always leads to state e."""
    return with_fields(mdp, _dense=True)


def is_dense(mdp: MDP) -> bool:
    return mdp._dense


def has_laws_by_row(mdp: MDP) -> bool:
    return mdp._has_laws_by_row()


def fixes_first_action(mdp: MDP) -> bool:
    """Whether the start also fixes the actions of step 0."""
    return mdp.initial.ndim == 2


def identity_of(mdp: MDP, exact: bool) -> list[Any]:
    """The tables that tell its dynamics from others'. Unless `exact`, only those that no rounding can change."""
    return mdp._identity(exact)
