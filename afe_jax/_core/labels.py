"""Matches pandas data to the arms by its index, where that index holds the arms' labels."""

import warnings
from typing import Any

import jax
import numpy as np

from afe_jax._core.callers import depth_of_caller
from afe_jax._core.rows import as_printed


def index_of(value: Any) -> Any:
    """The index of a pandas column or frame; None for other data, and for pandas' default."""
    if not hasattr(value, "iloc"):
        return None
    return None if _is_default(value.index) else value.index


def match_all(name: str, tree: Any, labels: Any) -> Any:
    return jax.tree.map(lambda leaf: match(name, leaf, labels), tree)


def match(name: str, value: Any, labels: Any) -> Any:
    """`value` with its rows, and its columns too if they are labelled, in the arms' order."""
    if not hasattr(value, "iloc"):
        return value
    if labels is None:
        _warn_if_shuffled(name, value.index)
        return value
    for axis, index in enumerate(value.axes):
        if axis > 0 and _is_default(index):
            continue
        if (order := _order(name, index, list(labels))) is not None:
            value = value.take(order, axis=axis)
    return value


def is_by_arm(value: Any, labels: Any) -> bool:
    """Whether `value` is a pandas column whose own index is the arms' labels."""
    index = index_of(value)
    return index is not None and labels is not None and set(_entries(index)) == set(labels)


def match_values(name: str, matrix: Any, names: list[str]) -> Any:
    """A matrix over a sample's values, in the order of their `names` if it is a frame of those."""
    if not hasattr(matrix, "columns") or names[0].startswith("["):
        return matrix
    columns = [str(column) for column in matrix.columns]
    if sorted(columns) != sorted(names):
        raise ValueError(f"{name} must have the columns {names}, but has {columns}.")
    index = index_of(matrix)
    rows = columns if index is None else [str(row) for row in index]
    if sorted(rows) != sorted(names):
        raise ValueError(f"{name} must have the rows {names}, but has {rows}.")
    return np.asarray(matrix)[np.ix_([*map(rows.index, names)], [*map(columns.index, names)])]


def match_rows(name: str, value: Any, other_name: str, other: Any) -> Any:
    """`value`, reordered to the rows of `other` if both are pandas data with the same rows."""
    if not (hasattr(value, "iloc") and hasattr(other, "iloc")) or len(value) != len(other):
        return value
    index, wanted = value.index, other.index
    if index.equals(wanted):
        return value
    if index.is_unique and wanted.is_unique and (order := index.get_indexer(wanted)).min() >= 0:
        return value.take(order)
    if _is_default(index) or _is_default(wanted) or not index.isin(wanted).any():
        return value
    raise ValueError(
        f"The indexes of {name} and {other_name} share rows, but cannot be matched one to one. "
        "Take both from one frame, or pass .to_numpy() to match them by position."
    )


def first_column(tree: Any) -> Any:
    """The first pandas data in a pytree, or None."""
    in_order = list(tree.values()) if isinstance(tree, dict) else tree  # JAX would sort the keys
    return next((leaf for leaf in jax.tree.leaves(in_order) if hasattr(leaf, "iloc")), None)


def align(name: str, tree: Any) -> Any:
    """A pytree with its pandas data in the order of the first."""
    if (first := first_column(tree)) is None:
        return tree
    matched = jax.tree.map(lambda x: match_rows(f"one column of {name}", x, "another", first), tree)
    return {key: matched[key] for key in tree} if isinstance(tree, dict) else matched


def _is_default(index: Any) -> bool:
    is_counting = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return is_counting and index.name is None


def _entries(index: Any) -> Any:
    """`frame.value_counts()` gives tuples of one label."""
    return index.get_level_values(0) if index.nlevels == 1 else index


def _as_read(label: Any) -> str:
    return as_printed(str(label)).casefold().removesuffix(" 00:00:00").removesuffix(".0")


def _order(name: str, index: Any, labels: list[Any]) -> np.ndarray | None:
    if not index.is_unique and len(index) != len(labels):
        return None
    if _is_default(index) and len(index) != len(labels):
        return None
    places = {label: place for place, label in enumerate(_entries(index))}
    missing = [label for label in labels if label not in places]
    if not missing and len(index) == len(labels):
        return np.array([places[label] for label in labels])
    # Row numbers can equal integer labels by chance.
    is_per_row = index.dtype.kind in "iu" and index.name is None and len(index) > len(labels)
    if is_per_row or _is_default(index):
        return None
    if len(missing) == len(labels):
        if {*map(_as_read, places)} != {*map(_as_read, labels)}:
            return None
        raise ValueError(
            f"The index of {name} has the arms' labels in another type or spelling, as "
            f"{next(iter(places))!r} beside {np.asarray(labels[0]).tolist()!r}. Make them the same."
        )
    extra = list(set(places) - set(labels))
    fault = f"lacks {_some(missing)}" if missing else f"also has {_some(extra)}"
    raise ValueError(
        f"The index of {name} holds labels of the arms, but {fault}. Give one row per arm, as with "
        ".loc[oracle.labels], or pass .to_numpy() to match by position."
    )


def _some(labels: list[Any]) -> str:
    return ", ".join(map(str, labels[:5])) + (" and more" if len(labels) > 5 else "")


def _warn_if_shuffled(name: str, index: Any) -> None:
    counting = np.arange(len(index))
    is_permutation = index.dtype.kind in "iu" and np.array_equal(np.sort(index), counting)
    if is_permutation and not np.array_equal(index, counting):
        warnings.warn(
            f"{name} is read by position, but its index is 0, 1, … in another order. If those are "
            "the arms' numbers, pass .sort_index(); if not, pass .to_numpy().",
            stacklevel=depth_of_caller(),
        )
