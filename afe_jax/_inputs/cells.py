"""Reads the cells of a sheet as numbers, and finds the one that keeps data from being numbers."""

import contextlib
import functools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from afe_jax._inputs import keys
from afe_jax._numerics.arrays import Array

_NOT_REAL = complex | np.complexfloating | np.datetime64 | np.timedelta64
_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "null"), np.nan),
}


def read_text(column: object) -> Any:
    """A column with yes/no, true/false and numbers in its text read. Other text stays."""
    if isinstance(column, Mapping) or getattr(getattr(column, "dtype", 0), "kind", "O") in "biuf":
        return column
    with contextlib.suppress(ValueError, TypeError):
        if np.asarray(column).dtype.kind in "OUT":
            return np.frompyfunc(_read_cell, 1, 1)(np.array(column, object))
    return column


def _read_cell(cell: object) -> object:
    if not isinstance(cell, str):
        return np.nan if cell is None or str(cell) == "<NA>" else cell
    return _read_word(cell)


@functools.lru_cache(256)  # a long column repeats a few words
def _read_word(cell: str) -> object:
    text = keys.as_printed(cell).casefold().replace("−", "-")
    with contextlib.suppress(ValueError):
        return cell if "_" in text else float(text)  # Python would read 1_0 as 10
    return _WORDS.get(text, cell)


def is_yes_or_no(column: np.ndarray) -> bool:
    """Whether the cells are booleans or words, and not numbers."""
    if column.dtype.kind not in "OUT":
        return column.dtype.kind == "b"
    return all(
        isinstance(cell, bool | np.bool_) or str(cell).strip().casefold() in _WORDS
        for cell in set(column.ravel().tolist())
    )


def name_row(row: int, names: np.ndarray | None) -> str:
    return f"row {row}, counting from 0" if names is None else f"row {keys.show(names[row])}"


def describe_fault(value: object, names: np.ndarray | None = None) -> str:
    if isinstance(value, Mapping):
        return f"is a dict of {list(value)!s:.80}. Give one number, array or pandas column."
    remedy = "Convert text, dates and complex numbers first."
    try:
        items = np.asarray(value if hasattr(value, "dtype") else np.array(value, object))
    except (TypeError, ValueError):
        items = np.array(None)
    if not items.ndim or not items.size:
        return f"got {value!r:.80}. {remedy}"
    # One stray word makes a whole column text, so show that word.
    flat = items.ravel().tolist() if items.dtype.kind not in "mM" else items.ravel()
    place = next((i for i, item in enumerate(flat) if not _reads_as_number(item)), 0)
    if np.ndim(flat[place]):
        return "its rows are sequences. Make them one array, with as many values in each row."
    if isinstance(flat[place], str) and "," in flat[place]:
        remedy = "A comma may mark decimals or thousands: say which when you read the file."
    names = names if names is not None and len(names) == len(items) else None
    row = name_row(place // (items.size // len(items)), names)
    return f"{row}{',' * (names is None)} has {flat[place]!r:.80}. {remedy}"


def _reads_as_number(item: object) -> bool:
    is_number = isinstance(_read_cell(item), numbers.Number | np.bool_)
    return is_number and not isinstance(item, _NOT_REAL)


def hides_other_types(array: Array) -> bool:
    """Whether an array of objects has items that NumPy would convert with a loss or a guess."""
    others = str | bytes | _NOT_REAL
    return array.dtype == object and any(isinstance(item, others) for item in array.ravel())
