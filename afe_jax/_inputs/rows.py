"""A column of labels, which groups a table's rows into arms."""

from typing import Any

import numpy as np

from afe_jax._inputs.cells import name_row
from afe_jax._inputs.columns import row_names
from afe_jax._inputs.frames import is_pandas
from afe_jax._inputs.keys import LONG, as_keys, as_printed
from afe_jax._jaxpr.callers import warn

MAX_ROWS = 2**31 - 1


def group_rows(arms: object, name: str = "arms") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted labels, each row's arm, and each arm's size."""
    column = _as_column(name, arms)
    try:
        labels, arm_of_row, sizes = np.unique(column, return_inverse=True, return_counts=True)
    except TypeError:
        raise TypeError(
            f"{name} mixes labels that cannot be sorted together. Convert them all to strings."
        ) from None
    if labels.dtype.kind == "U":
        _warn_of_twins(name, labels.tolist())
    return labels, arm_of_row, sizes


def _warn_of_twins(name: str, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (twin := seen.setdefault(as_printed(label).casefold().rstrip("."), label)) != label:
            warn(
                f"{name} has the labels {twin!a} and {label!a}, which look alike but differ. "
                'If they are one, clean the column, as with .str.normalize("NFKC").str.strip(), '
                "and mend any capitals or full stops."
            )
            return


def _as_column(name: str, column: Any) -> np.ndarray:
    # NumPy would turn the NaN in a list of strings into the label "nan".
    array = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if array.ndim != 1 or not 0 < array.size <= MAX_ROWS:
        remedy = 'Give the column itself, as in frame["group"], and join several into one label.'
        raise ValueError(
            f"{name} must be one column of 1 to {MAX_ROWS:,} rows, but has shape {array.shape}. "
            + (remedy if array.size else "Check what was read or filtered.")
        )
    if np.ma.is_masked(column):
        missing = np.ma.getmaskarray(column)
    elif hasattr(column, "isna"):
        missing = np.asarray(column.isna())
    elif array.dtype == object:
        missing = np.array([_is_missing(item) for item in array])
    else:
        missing = array != array
    refuse_rows(name, missing, "missing", "Drop those rows or fill them in.", row_names(column))
    if array.dtype.kind in "OT" and all(issubclass(kind, str) for kind in {*map(type, array)}):
        return np.array(array.tolist(), str)  # sorts many times faster
    return array


def _is_missing(item: object) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA refuses to be a bool
        return True


def refuse_rows(
    name: str, bad: np.ndarray, fault: str, remedy: str, names: np.ndarray | None = None
) -> None:
    if bad.any():
        raise ValueError(
            f"{name} is {fault} in {bad.sum():,} of {bad.size:,} rows; the first is "
            f"{name_row(int(bad.argmax()), names)}. {remedy}"
        )


def name_rows(column: Any, count: int) -> np.ndarray:
    """The names of a column's rows: its index if it has one, and else their positions."""
    remedy = "Call .reset_index(drop=True) on it, and use the row numbers that this gives."
    return as_names("The index", column.index, remedy) if is_pandas(column) else np.arange(count)


def as_names(name: str, given: object, remedy: str) -> np.ndarray:
    """Names that a file can hold, and that find the user's own rows again."""
    names = as_keys(given).copy()  # the user may go on to sort or shuffle theirs
    if names.dtype.kind == "f" and (np.abs(names) >= LONG).any():
        raise ValueError(
            f"{name} has ids that are too long for floats, so they may have been rounded. Read "
            "them again as integers or as text."
        )
    is_text = names.dtype.kind == "U" and names.ndim == 1
    is_changed = is_text and not all(isinstance(item, str) for item in np.asarray(given, object))
    is_unfit = names.ndim != 1 or is_changed or (names != names).any()
    if is_unfit or len(np.unique(names)) < len(names):
        raise ValueError(
            f"{name} must name each row once, by a number of at most 64 bits, a string or a date "
            f"without a time zone. {remedy}"
        )
    return names
