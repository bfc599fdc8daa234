"""Immutable pytrees, and the few operations on pytrees that the algorithms share."""

import copy
import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")

_FLAGS = str | bool


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is part of a `Frozen`'s structure, and so is never traced."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class _Record:
    """Makes each subclass a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)


class Frozen(_Record):
    """A frozen dataclass that is a pytree. Strings, flags and `static` fields are structure.

    `__post_init__` runs on construction only, never when JAX rebuilds the tree.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        rebuild = functools.partial(_rebuild, cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, rebuild, _flatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def __repr__(self) -> str:
        shown, traced = [], False
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in _numbers(value)):
                traced = True  # a message that is written inside `jit` cannot know the value
            elif type(value) is not type(field.default) or value != field.default:
                shown.append(f"{field.name}={_describe(value)}")
        return f"{type(self).__name__}({', '.join(shown + ['...'] * traced)})"


def _numbers(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, Frozen))


def _describe(value: Any) -> str:
    if hasattr(value, "arg_constraints"):  # a NumPyro distribution, whose repr is an address
        parts = (_describe(getattr(value, name)) for name in value.arg_constraints)
        return f"{type(value).__name__}({', '.join(parts)})"
    if type(value) in (list, tuple) and any(hasattr(part, "arg_constraints") for part in value):
        return f"[{', '.join(map(_describe, value))}]"
    if hasattr(value, "tolist"):
        return repr(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"
    return repr(value)


@functools.cache
def _fields(cls: type) -> tuple[tuple[str, bool], ...]:
    return tuple((field.name, "static" in field.metadata) for field in dataclasses.fields(cls))


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    children, names, structure = [], [], []
    for name, fixed in _fields(tree.__class__):
        value = getattr(tree, name)
        if fixed or isinstance(value, _FLAGS):
            structure.append((name, value))
        else:
            children.append(value)
            names.append(name)
    return children, (tuple(names), tuple(structure))


def _flatten_with_keys(tree: Any) -> tuple[list[tuple[Any, Any]], Hashable]:
    children, auxiliary = _flatten(tree)
    keys = map(jax.tree_util.GetAttrKey, auxiliary[0])
    return list(zip(keys, children, strict=True)), auxiliary


def _rebuild(cls: Any, auxiliary: Any, children: Iterable[Any]) -> Any:
    names, structure = auxiliary
    tree = object.__new__(cls)
    vars(tree).update(structure, **dict(zip(names, children, strict=True)))
    return tree


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def window(tree: Tree, start: ArrayLike, length: int) -> Tree:
    """`length` entries from a traced `start`, along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, length), tree)


def overwrite(tree: Tree, part: Tree, start: ArrayLike) -> Tree:
    """The inverse of `window`: put `part` into `tree` at `start`."""
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), tree, part)


def repeat(tree: Tree, count: int) -> Tree:
    """Give every leaf a new leading axis of `count` copies."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def select(mask: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`where` over trees. The mask covers the leading axes of `chosen`; `other` broadcasts."""

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = (1,) * (jnp.ndim(a) - jnp.ndim(mask))
        spread = jnp.reshape(mask, jnp.shape(mask) + trailing)
        return jnp.where(spread, a, jnp.broadcast_to(b, jnp.shape(a)))

    return jax.tree.map(leaf, chosen, other)


def add(left: Tree, right: Tree) -> Tree:
    """The sum of two trees, leaf by leaf."""
    return jax.tree.map(jnp.add, left, right)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert every leaf to an array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
