"""A column of labels, which groups a table's rows into arms."""

import unicodedata
import warnings
from typing import Any

import numpy as np

from afe_jax._core.callers import depth_of_caller

MAX_ROWS = 2**31 - 1


def group_rows(arms: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted labels, each row's arm, and each arm's size."""
    column = _as_column("arms", arms)
    try:
        labels, arm_of_row, sizes = np.unique(column, return_inverse=True, return_counts=True)
    except TypeError:
        raise TypeError(
            "arms mixes labels that cannot be sorted together. Convert them all to strings."
        ) from None
    if labels.dtype.kind == "U":
        _warn_of_twins(labels.tolist())
    return labels, arm_of_row, sizes


def as_printed(label: str) -> str:
    """Equal for labels that look the same."""
    return unicodedata.normalize("NFKC", label).strip()


def _warn_of_twins(labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (twin := seen.setdefault(as_printed(label), label)) != label:
            warnings.warn(
                f"arms has the labels {twin!a} and {label!a}, which look alike but are two arms. "
                'If they are one, clean the column, as with .str.normalize("NFKC").str.strip().',
                stacklevel=depth_of_caller(),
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
    refuse_rows(name, missing, "missing", "Drop those rows or fill them in.")
    if array.dtype == object and all(isinstance(item, str) for item in array):
        return array.astype(str)  # sorts many times faster
    return array


def _is_missing(item: Any) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA refuses to be a bool
        return True


def refuse_rows(name: str, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{name} has {bad.sum():,} {fault} of {bad.size:,} rows; the first is row "
            f"{bad.argmax()}, counting from 0. {remedy}"
        )
