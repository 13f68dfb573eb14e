"""Reads users' samples, in any table or nesting, into float64 arrays."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import cells, checks, classes, keys, labels
from afe_jax._inputs.frames import as_columns, is_frame, is_pandas, is_tally
from afe_jax._inputs.keys import as_keys
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.names import in_order
from afe_jax._numerics.pytree import is_numeric_list


def row_names(column: object) -> np.ndarray | None:
    return None if (index := labels.index_of(column)) is None else as_keys(index)


def as_numbers(name: str, column: Any, names: np.ndarray | None = None) -> np.ndarray:
    """Float64, with NaN for what is missing. An error calls the rows by their `names`."""
    names = row_names(column) if names is None else names
    if isinstance(column, Iterator):
        column = list(column)
    if hasattr(column, "isna") and np.any(column.isna()):
        column = np.where(column.isna(), np.nan, np.asarray(column, object))
    if np.ma.is_masked(column):
        column = np.ma.filled(column.astype(float), np.nan)
    if column is not None:
        column = cells.read_text(column)
    return np.asarray(checks.as_float(name, column, names))


def as_example(name: str, like: Any) -> Layout:
    """The layout of one sample, from an example: numbers, a row of a frame, or a whole frame."""
    if isinstance(like, list | tuple) and like and all(isinstance(item, str) for item in like):
        example = dict.fromkeys(like, 0.0)
        raise TypeError(f"{name} is an example of one sample, so write {name}={example}.")
    if is_frame(like):
        like = dict.fromkeys(as_columns(name, like), 0.0)
    elif is_pandas(like):
        like = like.to_dict()

    def read(part: object) -> Any:
        if isinstance(part, Mapping):  # of a kind that JAX does not know
            return jax.tree.map(read, dict(part), is_leaf=is_numeric_list)
        return as_numbers(name, part)

    layout = Layout.of(jax.tree.map(read, like, is_leaf=is_numeric_list))
    return dataclasses.replace(in_order(name, like, layout)[1], was_sorted=is_sorted(like))


def is_sorted(sample: Any) -> bool:
    """Whether a sample's entries were given in the order in which they are flattened."""
    if _is_row(sample):
        sample = sample.to_dict()
    if not isinstance(sample, Mapping):
        return True
    flattened = jax.tree.map(lambda x: x, sample, is_leaf=lambda x: x is not sample)
    return list(sample) == list(flattened) and all(map(is_sorted, sample.values()))


def split_leaves(name: str, value: Any, layout: Layout, example: Any) -> list[Any]:
    """The parts of `value` that stand for each leaf of `example`, from the layout's outline."""
    if isinstance(example, int):
        return [value]
    node: Any
    children, node = jax.tree.flatten(example, is_leaf=lambda x: x is not example)
    if isinstance(example, Mapping):
        value = as_columns(name, value.to_dict() if _is_row(value) else value)
        if not isinstance(value, dict) or value.keys() != example.keys():
            raise _misfit(name, layout, value)
        parts = [value[key] for key in example]
    else:
        is_many = isinstance(value, list) and not isinstance(example, list)
        try:
            each = [node.flatten_up_to(item) for item in (value if is_many else [value])]
        except (TypeError, ValueError):
            raise _misfit(name, layout, value) from None
        parts = list(map(list, zip(*each, strict=True))) if is_many else each[0]
    pairs = zip(parts, children, strict=True)
    return [leaf for part, child in pairs for leaf in split_leaves(name, part, layout, child)]


def _misfit(name: str, layout: Layout, part: object) -> ValueError:
    given = f"has {sorted(map(str, part))}" if isinstance(part, dict) else f"is {part!r:.80}"
    entries = layout.leaf_names
    return ValueError(f"{name} must have the entries {entries} and no others, but {given}.")


def as_rows(name: str, value: Any, layout: Layout, names: np.ndarray | None = None) -> np.ndarray:
    """Samples with a leading axis, or one without, as an array of shape (rows, *layout.shape)."""
    if layout.classes:
        return classes.as_rows(name, value, layout.classes, names)
    is_plain = type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "biuf"
    if is_plain and layout.is_scalar:  # a Callback's usual return, which must be quick to read
        return value.astype(float)
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, list) and not value:
        return np.zeros((0, *layout.shape))
    columns, leaves = [], split_leaves(name, value, layout, layout.outline)
    if isinstance(value, Mapping) and any(map(is_pandas, leaves)):
        first = labels.first_column(dict(value))
        leaves = [labels.match_rows("one column", leaf, "another", first) for leaf in leaves]
    for leaf, shape, part in zip(layout.leaf_names, layout.shapes, leaves, strict=True):
        label = f"{name}, column {leaf!r}," if leaf else name
        column = as_numbers(label, part, names)
        if column.size and shape not in (column.shape, column.shape[1:]):
            expected = f"of shape {('count', *shape)}" if shape else "one flat sequence"
            remedy = "Give one column, or describe a sample of several values with like=."
            if not layout.is_scalar:
                remedy = "Give each sample the shape that like= has, with one sample to a row."
            raise ValueError(f"{label} must be {expected}, but got shape {column.shape}. {remedy}")
        columns.append(column.reshape(-1, *shape))
    lengths = dict(zip(layout.leaf_names, map(len, columns), strict=True))
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{name} must have columns of one length, but they have {lengths}.")
    return np.asarray(layout.join(columns, (len(columns[0]),)))


def refuse_tally(name: str, value: object, layout: Layout) -> None:
    """`value_counts()` has the samples in its index, and its values would pass for samples."""
    parts = value.values() if isinstance(value, Mapping) else [value] * layout.is_array
    if any(map(is_tally, parts)) and (layout.classes or not any(layout.shapes)):
        raise ValueError(
            f"{name} look like the result of value_counts(), which holds counts and not samples. "
            "Tell the column that you counted. If these are samples, pass .to_numpy()."
        )


def as_named_rows(
    name: str, value: object, layout: Layout, rows: object, names: np.ndarray
) -> np.ndarray:
    """`as_rows`, with one sample for each of `names`, which the user gave as `rows`."""
    told = labels.Rows.given_as("the rows", rows, names)

    def by_row(column: object) -> Any:
        return labels.by_index(name, column, told) if is_pandas(column) else column

    entries = layout.outline.keys() if isinstance(layout.outline, Mapping) else set()
    table = as_columns(name, value) if is_frame(value) or isinstance(value, Mapping) else None
    titles = set(map(str, table or ()))
    is_id_and_class = layout.classes and len(titles) == 2 and titles - set(layout.columns[""])
    if table is not None and entries and table.keys() >= entries:
        if len(others := table.keys() - entries) == 1:
            ids = as_keys(table.pop(title := others.pop()))
            if (keys.find(ids, names) >= 0).any():
                return as_rows(name, table, layout, ids)[labels.order_of(name, title, ids, told)]
        elif not others:
            value = jax.tree.map(by_row, table, is_leaf=lambda x: isinstance(x, list))
    elif is_frame(value) and not (layout.is_scalar or is_id_and_class):
        value = by_row(value)
    else:
        value = labels.match(name, value, told)
    samples = as_rows(name, value, layout, names)
    if len(samples) != len(names):
        raise ValueError(f"Got {len(names):,} rows and {len(samples):,} values. Give one for each.")
    return samples


def _is_row(value: object) -> bool:
    return is_pandas(value) and not is_frame(value)
