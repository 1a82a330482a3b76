"""Several kinds of agent under one objective."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core import checks
from metacurl_jax.core.kinds import Layout, joined, numpy_for, on_host, parts_of
from metacurl_jax.core.mdp import MDP, has_laws_by_row, identity_of, is_single, rolled, routes_of, unpadded
from metacurl_jax.core.modules import with_fields

# With more outcomes than this, a kind's routes lose the padding that would let it be edited without compiling.
_MANY_OUTCOMES = 12


def mixed_fleet(mdps: Sequence[MDP], shares: Any) -> "MixedFleet":
    """One MDP for several kinds of agent, each with its own states, actions, outcomes and law of the noise.

    The states are numbered through the kinds in order, and μ = (share_1·μ_1, …, share_K·μ_K) sums to 1 over them all.
    Wherever a `noise` or what was `observed` is asked for, give a tuple with one for each kind. Here a quarter of the
    agents rest or draw 2 kW, and the others feed 1 kW back, rest, or draw 1 kW:

    >>> heater, battery = (mc.MDP(np.zeros((1, actions, 1), int), [1.0], horizon=1) for actions in (2, 3))
    >>> fleet = mc.mixed_fleet([heater, battery], shares=[0.25, 0.75])
    >>> power = fleet.join([[0.0, 2.0], [-1.0, 0.0, 1.0]])
    >>> best = mc.solve(fleet, ([1.0], [1.0]), mc.objectives.linear(-power))
    >>> float(best.value), [policy.tolist() for policy in fleet.split(best.policy)]
    (-1.25, [[[[0.0, 1.0]]], [[[0.0, 0.0, 1.0]]]])

    Args:
      mdps: the kinds. They have one horizon.
      shares: `[K]`, each kind's share of the agents. They sum to 1, and results differentiate by them.
    """
    return MixedFleet(mdps, shares)


class MixedFleet(MDP):
    """What `mixed_fleet` gives. It has as many actions as the kind with the most; a kind's spare ones are forbidden.

    It has no `next_state` of its own. Each of its `kinds` has one.
    """

    groups: tuple[MDP, ...]
    layout: Layout = eqx.field(static=True)

    def __init__(self, mdps: Sequence[MDP], shares: Any) -> None:
        kinds = _checked_kinds(mdps)
        shares = checks.as_probabilities("shares", shares)
        checks.check_shape("shares", shares, {"one for each kind": (len(kinds),)})
        checks.check_probabilities("shares", shares)
        members: dict[Any, list[int]] = {}
        for at, kind in enumerate(kinds):
            points = np.shape(getattr(kind, "points", 0))
            members.setdefault((kind.next_state.shape, kind.allowed.shape, kind.num_outcomes, points), []).append(at)
        sizes = zip(*((kind.num_states, kind.num_actions, kind.num_outcomes) for kind in kinds), strict=True)
        self.layout = layout = Layout(tuple(map(tuple, members.values())), *sizes)
        stacks = [MDP.stack([kinds[at] for at in group]) for group in layout.groups]
        self.groups = tuple(unpadded(own) if own.num_outcomes > _MANY_OUTCOMES else own for own in stacks)

        axes, by_state = kinds[0].initial.ndim, on_host(shares)[np.repeat(range(len(kinds)), layout.states)]
        start = layout.unstacked([on_host(own.initial) for own in stacks], -axes)
        start = start * by_state.reshape(-1, *[1] * (axes - 1))
        self.initial = checks.on_device(start, checks.float_type(*(own.initial for own in stacks)))
        self.allowed = checks.on_device(layout.unstacked([on_host(own.allowed) for own in stacks], -2))
        self.horizon, self.next_state, self._routes, self._dense = kinds[0].horizon, None, None, False  # type: ignore[assignment]

    @property
    def kinds(self) -> tuple[MDP, ...]:
        """Each kind's own MDP, with the start that it was given with."""

        self._refuse_a_batch("kinds")

        def member(group: int, at: int) -> MDP:
            return jax.tree.map(lambda leaf: checks.on_device(on_host(leaf)[at]), self.groups[group])

        return tuple(member(*self.layout.place(kind)) for kind in range(len(self.layout.states)))

    @property
    def shares(self) -> Float[Array, " K"]:
        """Each kind's share of the agents in `initial`."""
        self._refuse_a_batch("shares")
        by_state = self.initial.reshape(self.num_states, -1).sum(1)
        return jax.ops.segment_sum(by_state, self._kind_of_states(), len(self.layout.states))

    @property
    def num_states(self) -> int:
        return sum(self.layout.states)

    @property
    def num_actions(self) -> int:
        return max(self.layout.actions)

    @property
    def num_outcomes(self) -> int:
        """Of all kinds together."""
        return sum(self.layout.outcomes)

    def split(self, table: Any, axis: int | None = None) -> tuple[Any, ...]:
        """Each kind's part of a policy, an occupancy or a cost `[...,X,A]`, without its spare actions.

        A kind's part of an occupancy sums to its share. `axis` is that of the states, counted from the end: -1 for
        `[...,X]`, which is the default for a vector, and -3 for `[...,X,A,M]`.
        """
        table = checks.as_array("table", table)
        axis = _checked_axis(-min(table.ndim, 2) if axis is None else axis)
        if table.shape[axis:][:2] != (expected := self.shape[1:][:-axis]):
            raise ValueError(f"table: got shape {list(table.shape)}, expected {list(expected)} from axis {axis} on.")
        return parts_of(table, self.layout.states, axis, (self.layout.actions,))

    def join(self, parts: Sequence[Any], axis: int = -2) -> Any:
        """The fleet's table from one for each kind: features, a cost or a policy. Spare actions get 0.

        Each part is broadcast to its kind's `[...,X,A]`, so it may be a scalar or a vector by action. `axis` is as for
        `split`. With -3 the last axis is padded with zeros to the longest, as `objectives.outcome_cost` needs.
        """
        check_one_each(self, "parts", parts)
        arrays, axis = [], _checked_axis(axis)
        for kind, part in enumerate(checks.as_array("parts", part) for part in parts):
            sizes = (self.layout.states[kind], self.layout.actions[kind], 1)[:-axis]
            own = (*[1] * -axis, *part.shape)[axis:]
            if any(found not in (1, size) for found, size in zip(own[:2], sizes, strict=False)):
                expected = f"one that broadcasts to {list(sizes[:2])} from axis {axis} on"
                raise ValueError(f"parts: kind {kind} has shape {list(part.shape)}, expected {expected}.")
            arrays.append(numpy_for(part).broadcast_to(part, np.broadcast_shapes(part.shape, sizes)))
        return joined(arrays, axis)

    def __repr__(self) -> str:
        layout = self.layout
        sizes = f"states={list(layout.states)}, actions={list(layout.actions)}, outcomes={list(layout.outcomes)}"
        return f"MixedFleet(horizon={self.horizon}, {sizes})"

    def _refuse_a_batch(self, name: str) -> None:
        if not self._is_single():
            raise ValueError(f"{name}: this is a batch of fleets, expected one. Read it under jax.vmap.")

    def _find_routes(self) -> None:
        return None

    def _is_single(self) -> bool:
        return routes_of(self.groups[0]).successors.ndim == 4

    def _has_laws_by_row(self) -> bool:
        return any(map(has_laws_by_row, self.groups))

    def _kind_of_states(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.layout.states), dtype=np.int32), self.layout.states)

    def _identity(self, exact: bool) -> list[Any]:
        order = np.concatenate(self.layout.groups).astype(np.int32)
        return [order, *(table for group in self.groups for table in identity_of(group, exact))]

    def _rolled(self, step: Array) -> Self:
        groups = tuple(jax.vmap(lambda kind: rolled(kind, step, kind.initial))(group) for group in self.groups)
        allowed = jnp.roll(self.allowed, -step, 0) if self.allowed.ndim == 3 else self.allowed
        return with_fields(self, groups=groups, allowed=allowed)


def each_kind(fleet: MixedFleet, function: Callable[..., Any], *stacks: Sequence[Any]) -> list[Any]:
    """Each group's stack of `function(kind, *its parts of the stacks)`."""
    return [jax.vmap(function)(*own) for own in zip(fleet.groups, *stacks, strict=True)]


def law_stacks(fleet: MixedFleet, noise: Any) -> list[Any]:
    """Of one episode's checked law."""
    return fleet.layout.law_stacks(noise, by_row=noise.ndim > 2)


def within_kinds(mdp: MDP, function: Callable[[Array, int], Array], counts: Array, axis: int) -> Array:
    """`function(counts, axis)` for each kind's outcomes, which lie along that negative axis."""
    if not isinstance(mdp, MixedFleet):
        return function(counts, axis)
    stacks = mdp.layout.law_stacks(counts.swapaxes(axis, -1), by_row=False)
    return mdp.layout.law_of([function(stack, -1) for stack in stacks], by_row=False).swapaxes(axis, -1)


def as_users_give(mdp: MDP | None, law: Any, axes: int = 2) -> Any:
    """For a mixed fleet, a law or counts as a tuple with one for each kind. With over `axes` axes it is by row."""
    return mdp.layout.laws(law, by_row=law.ndim > axes) if isinstance(mdp, MixedFleet) else law


def is_by_kind(mdp: MDP | None, value: Any) -> bool:
    return isinstance(mdp, MixedFleet) and type(value) in (tuple, list)


def as_arrays(mdp: MDP | None, name: str, value: Any) -> Any:
    """`checks.as_array`; or for a mixed fleet, a tuple of them."""
    if not is_by_kind(mdp, value):
        return checks.as_array(name, value)
    check_one_each(mdp, name, value)  # type: ignore[arg-type]
    return tuple(checks.as_array(f"{name} of kind {kind}", own) for kind, own in enumerate(value))


def check_one_each(fleet: MixedFleet, name: str, parts: Any) -> None:
    count = len(fleet.layout.states)
    if type(parts) not in (tuple, list) or len(parts) != count:
        found = (
            f"{len(parts)} entries" if type(parts) in (tuple, list) else f"one array of shape {list(np.shape(parts))}"
        )
        raise ValueError(f"{name}: got {found}, expected a tuple with one for each of the fleet's {count} kinds.")


def _checked_axis(axis: int) -> int:
    if axis not in (-1, -2, -3):
        raise ValueError(f"axis: got {axis!r}, expected -1 for [...,X], -2 for [...,X,A] or -3 for [...,X,A,M].")
    return axis


def _checked_kinds(mdps: Any) -> list[MDP]:
    kinds = [] if isinstance(mdps, MDP) or not np.iterable(mdps) else list(mdps)
    if not kinds:
        raise ValueError(f"mdps: got {mdps!r}, expected a list of one MDP or more.")
    for at, kind in enumerate(kinds):
        if isinstance(kind, MixedFleet) or not (isinstance(kind, MDP) and is_single(kind)):
            raise ValueError(f"mdps: entry {at} is {kind!r}, expected one MDP that is neither a batch nor a fleet.")
        if kind.horizon != kinds[0].horizon:
            raise ValueError(
                f"mdps: entry {at} has a horizon of {kind.horizon}, expected {kinds[0].horizon}, as entry 0 has."
            )
        if kind.initial.ndim != kinds[0].initial.ndim:
            raise ValueError(
                f"mdps: of entries 0 and {at}, one has a start [X,A]. Expected that of all kinds or of none."
            )
    return kinds
