"""Numbers that are given once, or for each part of μ or of f's output."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import checks, columns, labels
from afe_jax._inputs.keys import as_keys
from afe_jax._inputs.layout import Layout
from afe_jax._jaxpr.callers import warn
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_numeric_list

_ONE_OR_ALL = "Give one number, or one for each entry, in the same structure."
_AS_COLUMN = "Write one number per row as np.asarray(values)[:, None]."


def as_parameter(name: str, value: object, holds: Callable[[Array], Array] = checks.finite) -> Any:
    """A checked array, or a dict of them."""
    value = columns.as_columns(name, value)
    if isinstance(value, dict) and _has_label_column(value):
        return value  # only the arms can put it in order
    if isinstance(value, dict):
        return {key: as_parameter(f"{name}[{key!r}]", part, holds) for key, part in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return jax.tree.map(lambda x: as_parameter(name, x, holds), value, is_leaf=is_numeric_list)
    if isinstance(value, tuple) and len({np.shape(part) for part in value}) > 1:
        return tuple(as_parameter(name, part, holds) for part in value)
    return checks.as_array(name, value, holds)


def _has_label_column(table: dict[Any, Any]) -> bool:
    if checks.is_traced(table):
        return False
    parts = [as_keys(part) for part in table.values() if np.ndim(part) == 1]
    return len(parts) == len(table) == 2 and sum(x.dtype.kind not in "biuf" for x in parts) == 1


def broadcast_parameter(
    name: str, value: object, n: int, sample: Layout, arm_labels: object
) -> Any:
    """`value`, shaped like μ."""
    if sample.is_scalar:
        return checks.as_per_arm(name, labels.match(name, value, arm_labels, n), n=n)
    leaves = []
    for leaf, shape, label, part in _parts(name, value, sample):
        is_by_arm, is_table = labels.is_by_arm(part, arm_labels, n), columns.is_frame(part)
        part = checks.as_float(label, labels.match(label, part, arm_labels, n, whole=is_table))
        if is_by_arm and part.ndim == 1:
            part = part.reshape(n, *[1] * len(shape))
        leaves.append(_broadcast(label, part, (n, *shape), f"mu[{leaf!r}]" if leaf else "mu"))
    return sample.treedef.unflatten(leaves)


def per_output(name: str, value: object, outputs: Layout, holds: Callable[[Array], Array]) -> Array:
    """One number, or one for each of f's outputs, in flat form."""
    if outputs.is_scalar:
        return checks.as_scalar(name, value, holds)
    leaves = []
    for leaf, shape, label, part in _parts(name, value, outputs):
        if labels.index_of(part) is not None:
            warn(
                f"{label} is read by position, as the entries of f's output have no labels. Put it "
                "in the order of that output, and pass .to_numpy()."
            )
        target = f"f's output {leaf!r}" if leaf else "f's output"
        leaves.append(_broadcast(label, checks.as_array(label, part, holds), shape, target))
    return outputs.join(leaves)


def _parts(name: str, value: Any, layout: Layout) -> Iterator[tuple[str, Any, str, Any]]:
    """Each leaf's name and shape, then its part's name and value. That may be all of `value`."""
    outline, parts = layout.outline, [value] * len(layout.shapes)
    is_row = columns.is_pandas(value) and set(map(str, value.index)) & set(layout.leaf_names)
    is_keyed = isinstance(value, Mapping) or columns.is_frame(value) or is_row
    if is_keyed or type(value) is type(outline):
        parts = columns.split_leaves(name, value, layout, outline)
    elif isinstance(outline, tuple | list) and (isinstance(value, tuple | list) or np.ndim(value)):
        node: Any = jax.tree.structure(outline, is_leaf=lambda x: x is not outline)
        value = node.unflatten(value) if len(value) == len(outline) else tuple(value)
        parts = columns.split_leaves(name, value, layout, outline)
    for leaf, shape, part in zip(layout.leaf_names, layout.shapes, parts, strict=True):
        yield leaf, shape, f"{name}[{leaf!r}]" if leaf and part is not value else name, part


def _broadcast(name: str, value: Array, shape: tuple[int, ...], target: str) -> Array:
    try:
        if checks.is_traced(value):
            return jax.numpy.broadcast_to(value, shape)
        return np.broadcast_to(value, shape).copy()
    except ValueError:
        is_per_row = len(shape) > 1 and value.shape == shape[:1]
        remedy = _AS_COLUMN if is_per_row else _ONE_OR_ALL
        raise ValueError(
            f"{name} must broadcast against {target}, of shape {shape}, but has shape "
            f"{value.shape}. {remedy}"
        ) from None
