"""Reads a table, from any library, as a dict of its columns."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np

_TALLIES = ("count", "proportion")


def is_pandas(value: object) -> bool:
    """Whether `value` has an index."""
    return hasattr(value, "iloc")


def is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") or _has_fields(value)


def is_tally(value: Any) -> bool:
    """Whether `value` is what `value_counts()` gives, and not a column that has the same name."""
    if is_frame(value):
        return len(names := list(getattr(value, "columns", ()))) == 2 and names[1] in _TALLIES
    if not is_pandas(value) or value.name not in _TALLIES or not value.index.is_unique:
        return False
    index = value.index
    if type(index).__name__ == "RangeIndex" or index.dtype.kind in "Mm":
        return False
    may_be_rows = index.dtype.kind not in "bf" and index.name is None
    is_full = np.array_equal(index, range(len(index)))  # rows in this order would be a RangeIndex
    return value.is_monotonic_decreasing or is_full or not may_be_rows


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


def _has_fields(value: object) -> bool:
    return isinstance(value, np.ndarray | np.void) and value.dtype.names is not None


def _read_frame(name: str, value: object) -> dict[Any, Any]:
    try:
        frame = nw.from_native(value, eager_only=True)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is a frame that cannot be read ({error}). Give each column its own name, and "
            "call .collect() on a lazy frame."
        ) from None
    return {column: frame.get_column(column).to_native() for column in frame.columns}
