"""Settings as values: frozen pytrees that compare by content, pickle, and share their compiled programs."""

import collections
import dataclasses
import functools
import threading
import weakref
from collections.abc import Hashable
from typing import Any, TypeVar, dataclass_transform

import jax

from metacurl_jax.core.checks import is_concrete
from metacurl_jax.core.foreign import Foreign, digest

# How many values keep their programs after the last user has let go. Each may hold tens of megabytes.
_KEPT = 8


def static(**options: Any) -> Any:
    """A field that is part of a value's structure, and so is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Value:
    """A subclass is a frozen dataclass, and a pytree whose leaves are the arrays in its fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    @functools.cached_property
    def _content(self) -> Hashable:
        return content_of(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Value) and self._content == other._content)

    def __hash__(self) -> int:
        return hash(self._content)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return type(self), tuple(getattr(self, field.name) for field in fields)


def content_of(tree: Any) -> Hashable:
    """The same for two pytrees of one structure whose arrays hold the same bits. A traced array is only itself."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(digest(leaf) if is_concrete(leaf) else id(leaf) for leaf in leaves)


Shared = TypeVar("Shared", bound=Value)
_in_use: weakref.WeakKeyDictionary[Any, weakref.ref[Any]] = weakref.WeakKeyDictionary()
_recent: collections.OrderedDict[Any, None] = collections.OrderedDict()
_lock = threading.Lock()


def shared(value: Shared) -> Shared:
    """An equal value that is in use or was lately, with the programs that it has compiled; or else this one."""
    if not _can_be_shared(value):
        return value
    with _lock:
        first = _in_use.setdefault(value, weakref.ref(value))() or value
        # What the first one's functions read may have changed since it was built.
        if first is not value and not (_can_be_shared(first) and content_of(first) == value._content):
            return value
        _recent[first] = None
        _recent.move_to_end(first)
        if len(_recent) > _KEPT:
            _recent.popitem(last=False)
    return first


def _can_be_shared(value: Value) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Foreign))
    return all(leaf.is_understood if isinstance(leaf, Foreign) else is_concrete(leaf) for leaf in leaves)
