"""Reads users' numbers, columns and frames into float64 arrays."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import narwhals.stable.v1 as nw
import numpy as np

from afe_jax._core import checks, labels
from afe_jax._core.layout import Layout
from afe_jax._core.pytree import is_numeric_list


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") or _has_fields(value)


def as_columns(name: str, value: Any) -> Any:
    """A frame, or a list of records, as a dict of its columns. Anything else stays as it is."""
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        keys = dict.fromkeys(key for row in value for key in row)
        value = {key: [row.get(key) for row in value] for key in keys}
    elif _has_fields(value):
        value = {key: value[key] for key in value.dtype.names}
    elif is_frame(value):
        value = _read_frame(name, value)
    elif not isinstance(value, Mapping):
        return value
    try:
        sorted(value)
    except TypeError:
        raise TypeError(
            f"{name} mixes column names that cannot be sorted together: {list(value)!s:.80}. "
            "Make them all strings."
        ) from None
    return dict(value)


def _has_fields(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.void) and value.dtype.names is not None


def _read_frame(name: str, value: Any) -> dict[Any, Any]:
    try:
        frame = nw.from_native(value, eager_only=True)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is a frame that cannot be read ({error}). Give each column its own name, and "
            "call .collect() on a lazy frame."
        ) from None
    return {column: frame.get_column(column).to_native() for column in frame.columns}


def as_numbers(name: str, column: Any) -> np.ndarray:
    """Float64, with NaN for what is missing."""
    if isinstance(column, Iterator):
        column = list(column)
    if hasattr(column, "isna") and np.any(column.isna()):
        column = np.where(column.isna(), np.nan, np.asarray(column, object))
    if np.ma.is_masked(column):
        column = np.ma.filled(column.astype(float), np.nan)
    return np.asarray(checks.as_float(name, column))


def as_example(name: str, like: Any) -> Layout:
    """The layout of one sample, from an example: numbers, a row of a frame, or a whole frame."""
    if is_frame(like):
        return Layout.of(dict.fromkeys(as_columns(name, like), 0.0))
    if isinstance(like, list | tuple) and like and all(isinstance(item, str) for item in like):
        example = dict.fromkeys(like, 0.0)
        raise TypeError(f"{name} is an example of one sample, so write {name}={example}.")
    if hasattr(like, "iloc"):
        like = like.to_dict()
    return Layout.of(
        jax.tree.map(lambda x: checks.as_float(name, x), like, is_leaf=is_numeric_list)
    )


def split_leaves(name: str, value: Any, layout: Layout) -> list[Any]:
    """The parts of `value` that stand for each leaf of the layout."""
    if layout.is_array:
        return [value]
    value = as_columns(name, value.to_dict() if _is_row(value) else value)
    try:
        return layout.treedef.flatten_up_to(value)
    except (TypeError, ValueError):
        given = f"has {sorted(map(str, value))}" if isinstance(value, dict) else f"is {value!r:.80}"
        raise ValueError(
            f"{name} must have the entries {layout.leaf_names} and no others, but {given}."
        ) from None


def as_rows(name: str, value: Any, layout: Layout) -> np.ndarray:
    """Samples with a leading axis, or one without, as an array of shape (rows, *layout.shape)."""
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, list) and not value:
        return np.zeros((0, *layout.shape))
    columns, leaves = [], split_leaves(name, value, layout)
    if isinstance(value, Mapping):
        first = labels.first_column(dict(value))
        leaves = [labels.match_rows("one column", leaf, "another", first) for leaf in leaves]
    parts = zip(layout.leaf_names, layout.shapes, leaves, strict=True)
    for leaf, shape, part in parts:
        label = f"{name}, column {leaf!r}," if leaf else name
        column = as_numbers(label, part)
        if column.size and shape not in (column.shape, column.shape[1:]):
            expected = f"of shape {('count', *shape)}" if shape else "one flat sequence"
            raise ValueError(
                f"{label} must be {expected}, but got shape {column.shape}. "
                "To give several values per sample, describe one sample with like=."
            )
        columns.append(column.reshape(-1, *shape))
    lengths = dict(zip(layout.leaf_names, map(len, columns), strict=True))
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{name} must have columns of one length, but they have {lengths}.")
    return np.asarray(layout.join(columns, (len(columns[0]),)))


def _is_row(value: Any) -> bool:
    return hasattr(value, "iloc") and not is_frame(value)
