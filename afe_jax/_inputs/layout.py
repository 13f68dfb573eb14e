"""The structure of a sample, or of f's output, and its flat form."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_numeric_list

MAX_VALUES = 256  # each arm keeps a matrix of this many rows
MAX_OUTPUTS = 1024
MAX_ENTRIES = 2**27  # a GB in float64


@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree of arrays, without their numbers."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    # Whether the user gave a dict's entries in the order in which they are flattened.
    was_sorted: bool = dataclasses.field(default=True, compare=False)
    # For each array among the leaves, the names that the first frame gave its entries.
    columns: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict, compare=False)
    # If a sample is told as one class, their names. It then has a value for each.
    classes: tuple[Any, ...] = dataclasses.field(default=(), compare=False)

    @staticmethod
    def of(tree: object, leading: int = 0) -> "Layout":
        """The layout of `tree`, once its first `leading` axes are taken away."""
        leaves, treedef = jax.tree.flatten(tree, is_leaf=is_numeric_list)
        return Layout(treedef, tuple(tuple(np.shape(leaf))[leading:] for leaf in leaves))

    @property
    def is_array(self) -> bool:
        return self.treedef == SCALAR.treedef

    @functools.cached_property
    def is_scalar(self) -> bool:
        return self == SCALAR

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the flat form: () for a plain number, else (size,)."""
        return () if self.is_scalar else (self.size,)

    @property
    def outline(self) -> Any:
        """The pytree, with each leaf's number in its place."""
        return self.treedef.unflatten(range(len(self.shapes)))

    @property
    def leaf_names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self.outline)
        return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]

    @property
    def names(self) -> list[str]:
        """Of each entry of the flat form."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.leaf_names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def join(self, leaves: list[Any], leading: tuple[int, ...] = ()) -> Array:
        """The flat form of leaves that each broadcast to `leading` + their own shape."""
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        parts = [
            xp.broadcast_to(leaf, leading + shape).reshape(
                leading + ((math.prod(shape),) if self.shape else ())
            )
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def flatten(self, tree: object, leading: tuple[int, ...] = ()) -> Array:
        return self.join(self.treedef.flatten_up_to(tree), leading)

    def unflatten(self, flat: Array) -> Any:
        """The inverse of `flatten`, with any leading axes kept."""
        if self.is_scalar:
            return flat
        if self.is_array:
            return flat.reshape(flat.shape[:-1] + self.shapes[0])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def describe(self, leading: tuple[int, ...] = ()) -> str:
        shapes = [leading + shape for shape in self.shapes]
        if self.is_array:
            return f"shape {shapes[0]}"
        pairs = zip(self.leaf_names, shapes, strict=True)
        return "entries " + ", ".join(f"{name!r} of shape {shape}" for name, shape in pairs)


SCALAR = Layout(jax.tree.structure(0), ((),))


def check_size(n: int, sample: Layout, output: Layout = SCALAR) -> None:
    values, outputs = sample.size, output.size
    if not 1 <= values <= MAX_VALUES:
        raise ValueError(
            f"A sample may have 1 to {MAX_VALUES} values, but has {values:,}. Keep only those "
            "that f needs, or combine them in the sample."
        )
    if not 1 <= outputs <= MAX_OUTPUTS:
        raise ValueError(
            f"f may have 1 to {MAX_OUTPUTS:,} outputs, but has {outputs:,}. Split them over "
            "several runs."
        )
    if (widest := max(values, outputs)) > 1 and n * values * widest > MAX_ENTRIES:
        raise ValueError(
            f"{n:,} arms with {values} values and {outputs:,} outputs need arrays of over "
            f"{MAX_ENTRIES:,} numbers. Merge arms, or keep fewer values or outputs."
        )
