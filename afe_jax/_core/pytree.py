"""Pytree plumbing, so that new numbers never recompile and code never has to be an array."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, dataclass_transform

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
        def flatten(node: Any) -> tuple[list[Any], Any]:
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
            fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUS"
    )


class _Static:
    """A cache key for a leaf that is not an array; by identity if the leaf has no hash."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf
        try:
            hash(leaf)
            self.key = (type(leaf), leaf)
        except TypeError:
            self.key = (type(leaf), id(leaf))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


def jit_arrays(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with array leaves traced and all other leaves static."""

    def rebuilt(arrays: list[Any], layout: Any) -> T:
        treedef, statics = layout
        leaves = [a if s is None else s.leaf for a, s in zip(arrays, statics, strict=True)]
        return function(*treedef.unflatten(leaves))

    rebuilt.__name__ = function.__name__
    compiled = jax.jit(rebuilt, static_argnums=1)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, treedef = jax.tree.flatten(arguments)
        arrays = [leaf if is_array(leaf) else None for leaf in leaves]
        statics = tuple(None if is_array(leaf) else _Static(leaf) for leaf in leaves)
        return compiled(arrays, (treedef, statics))

    return call


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
