"""Pytree plumbing, so that new numbers never recompile and code never has to be an array."""

import copy
import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a frozen chex dataclass."""
    return chex.dataclass(cls, frozen=True, mappable_dataclass=False)


class Node:
    """A class whose instances are pytrees of their attributes, bar those named in `static`.

    Unflattening skips `__init__`, so constructors are free to check and convert their input.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(node: object) -> tuple[list[Any], Any]:
            fields = vars(node)
            names = tuple(sorted(name for name in fields if name not in cls.static))
            fixed = tuple((name, fields[name]) for name in cls.static if name in fields)
            return [fields[name] for name in names], (names, fixed)

        def unflatten(layout: Any, children: Any) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(layout[0], children, strict=True))
            vars(node).update(layout[1])
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __repr__(self) -> str:
        with np.printoptions(threshold=6, edgeitems=2):
            shown = {name: value for name, value in vars(self).items() if name[0] != "_"}
            fields = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({fields})"


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUS"
    )


def is_numeric_list(value: object) -> bool:
    """A list that stands for an array, and not for a pytree."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, numbers.Number) or is_numeric_list(item) for item in value)
    )


class Static:
    """A cache key for a value that is not traced; by identity if the value has no hash."""

    def __init__(self, value: object, by_identity: bool = False) -> None:
        self.value = value
        self._key = (type(value), id(value) if by_identity else value)
        try:
            hash(self._key)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class _Skeleton(NamedTuple):
    """A pytree less its arrays. Call it to put arrays back."""

    treedef: jax.tree_util.PyTreeDef
    statics: tuple[Static | None, ...]

    def __call__(self, arrays: Iterable[chex.Array]) -> Any:
        remaining = iter(arrays)
        return self.treedef.unflatten(
            next(remaining) if s is None else s.value for s in self.statics
        )


def partition(tree: object) -> tuple[list[Any], _Skeleton]:
    """A pytree's arrays, and a hashable function that rebuilds the pytree from them."""
    leaves, treedef = jax.tree.flatten(tree)
    statics = tuple(None if is_array(leaf) else Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_array(leaf)], _Skeleton(treedef, statics)


def jit_arrays(
    function: Callable[..., T], options: dict[str, int] | None = None
) -> Callable[..., T]:
    """Like `jax.jit`, with array leaves traced and all other leaves static."""

    def rebuilt(arrays: list[chex.Array], rebuild: _Skeleton) -> T:
        return function(*rebuild(arrays))

    rebuilt.__name__ = function.__name__
    compiled = jax.jit(rebuilt, static_argnums=1, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return compiled(*partition(arguments))
        with jax.enable_x64(True):  # a study may be read after the scope that it was made in
            return compiled(*partition(arguments))

    return call


def copy_arrays(tree: T) -> T:
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def updated(node: T, **attributes: object) -> T:
    """A shallow copy with other attributes."""
    changed = copy.copy(node)
    vars(changed).update(attributes)
    return changed


def select(condition: chex.Array | bool, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
