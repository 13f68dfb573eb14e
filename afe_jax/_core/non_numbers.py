"""Finds what keeps a user's data from being real numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from afe_jax._core.arrays import Array

_NOT_REAL = complex | np.complexfloating | np.datetime64 | np.timedelta64


def describe_fault(value: Any) -> str:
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
    row = place // (items.size // len(items))
    return f"row {row}, counting from 0, has {flat[place]!r:.80}. {remedy}"


def _reads_as_number(item: Any) -> bool:
    if isinstance(item, _NOT_REAL) or np.ndim(item):
        return False
    try:
        float(item)
    except (TypeError, ValueError):
        return item is None
    return True


def hides_other_types(array: Array) -> bool:
    """Whether an array of objects has items that NumPy would convert with a loss or a guess."""
    others = str | bytes | _NOT_REAL
    return array.dtype == object and any(isinstance(item, others) for item in array.ravel())
