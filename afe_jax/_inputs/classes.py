"""Reads samples that are each one class, as rows with a 1 for that class and 0 for the others."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from afe_jax._inputs import cells, checks, keys
from afe_jax._inputs.frames import as_columns

Classes = tuple[Any, ...]


def codes_of(classes: Classes) -> np.ndarray:
    """The number that stands for each class: its name if any name is a number, else its place."""
    read = [keys.as_read(name) if isinstance(name, str) else float(name) for name in classes]
    codes = np.array([x if isinstance(x, float) else np.nan for x in read])
    return np.arange(len(classes), dtype=float) if np.isnan(codes).all() else codes


def as_rows(name: str, value: Any, classes: Classes, rows: np.ndarray | None = None) -> np.ndarray:
    """Classes, or a table with a column for each. A missing class gives a row of NaN."""
    value = as_columns(name, list(value) if isinstance(value, Iterator) else value)
    if isinstance(value, Mapping) and len(value) == 1 and str(*value) not in map(str, classes):
        (value,) = value.values()  # a frame of the one column of classes
    if isinstance(value, Mapping):
        parts = [checks.as_float(f"{name}, column {key!r},", x) for key, x in value.items()]
        return np.column_stack(parts) @ _one_hot(name, list(value), classes, None)
    if np.ndim(value) < 2:
        return _one_hot(name, value, classes, rows)
    if np.shape(value)[1:] != (len(classes),):
        raise ValueError(
            f"{name} must be one column of classes, or have a column for each of the "
            f"{len(classes)} classes, but has shape {np.shape(value)}."
        )
    return np.asarray(checks.as_float(name, value, rows))


def is_one_each(rows: np.ndarray) -> np.ndarray:
    return ((rows == 0) | (rows == 1)).all(axis=1) & (rows.sum(axis=1) == 1)


def _one_hot(name: str, column: Any, classes: Classes, rows: np.ndarray | None) -> np.ndarray:
    told, which = np.unique(given := keys.as_keys(column), return_inverse=True)
    read = np.asarray(cells.read_text(told)).tolist()
    numbers = np.array([np.nan if isinstance(x, str) else x for x in read], float)
    places = keys.find(codes_of(classes), numbers)
    if given.dtype.kind == "U":  # a name comes first, and "yes" is no code for a class of text
        names = [list(map(keys.as_printed, map(str, x))) for x in (classes, told.tolist())]
        by_name = keys.find(np.array(names[0]), np.array(names[1], str))
        is_code = [not isinstance(classes[0], str) or x.strip().isdigit() for x in told.tolist()]
        places = np.where((by_name < 0) & is_code, places, by_name)
    is_missing = np.array([x != x or x in ("None", "<NA>") for x in read], bool)
    if (is_unknown := ((places < 0) & ~is_missing)[which]).any():
        row = int(is_unknown.argmax())
        raise ValueError(
            f"{name} must hold the classes {list(classes)!s:.200}, but has "
            f"{keys.show(given[row])} in {cells.name_row(row, rows)}. Correct it, or add that "
            "class to afe.noise.Categorical."
        )
    return np.vstack([np.eye(len(classes)), np.full(len(classes), np.nan)])[places[which]]
