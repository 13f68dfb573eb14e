"""Labels of any type as keys: numbers, dates or text, which NumPy can sort, search and save."""

import contextlib
import datetime
import numbers
import unicodedata
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

LONG = 2.0**53  # from here on, a float stands for several integers


def as_keys(labels: Any) -> np.ndarray:
    """Labels that NumPy has no type for, such as intervals and periods, become their text."""
    if getattr(labels, "nlevels", 0) == 1:  # frame.value_counts() gives tuples of one label
        labels = labels.get_level_values(0)
    is_plain = isinstance(labels, Collection) and not hasattr(labels, "dtype")
    is_plain &= not isinstance(labels, str | bytes) and not hasattr(labels, "columns")
    array = np.fromiter(labels, object) if is_plain else np.atleast_1d(np.asarray(labels))
    if array.dtype.kind not in "OT" or array.ndim != 1:
        return array
    items = array.tolist()
    types = set(map(type, items))

    def all_are(kinds: Any) -> bool:
        return all(issubclass(kind, kinds) for kind in types)

    if all_are(datetime.timedelta | np.timedelta64):
        return np.array([getattr(item, "asm8", item) for item in items], "m8")
    if all_are(numbers.Real | np.bool_) and (plain := _as_exact(items)) is not None:
        return plain
    if all_are(datetime.date | np.datetime64) and not any(getattr(x, "tzinfo", 0) for x in items):
        return np.array([getattr(item, "asm8", item) for item in items], "M8")
    return np.array(items if all_are(str) else list(map(_as_text, items)), str)


def _as_exact(items: list[Any]) -> np.ndarray | None:
    """An array of these numbers, unless it would round an integer, as floats do to long ids."""
    plain = np.array(items)
    if plain.dtype.kind == "f" and (np.abs(plain) >= LONG).any():
        whole = [int(item) for item in items if isinstance(item, numbers.Integral)]
        if len(whole) == len(items) and (min(whole) >= 0 or max(whole) < 2**63):
            return np.array(whole, np.int64 if max(whole) < 2**63 else np.uint64)
        return None if any(abs(item) >= LONG for item in whole) else plain
    return None if plain.dtype == object else plain


def find(keys: np.ndarray, wanted: np.ndarray, sorter: np.ndarray | None = None) -> np.ndarray:
    """The place in `keys` of each of `wanted`, or −1. Text may be in another Unicode form."""
    places = _find_equal(keys, wanted, sorter)
    if keys.dtype.kind == wanted.dtype.kind == "U" and keys.size:
        lost = np.flatnonzero(places < 0)
        lost = lost[np.array([not text.isascii() for text in wanted[lost].tolist()], bool)]
        if lost.size:
            free = np.setdiff1d(np.arange(keys.size), places)
            found = _find_equal(_composed(keys[free]), _composed(wanted[lost]), None)
            places[lost[found >= 0]] = free[found[found >= 0]]
    return places


def holds(keys: np.ndarray, wanted: np.ndarray) -> bool:
    return bool((find(keys, wanted) >= 0).all())


def _composed(texts: np.ndarray) -> np.ndarray:
    return np.array([unicodedata.normalize("NFC", text) for text in texts.tolist()], str)


def _find_equal(keys: np.ndarray, wanted: np.ndarray, sorter: np.ndarray | None) -> np.ndarray:
    if not (keys.size and wanted.size and _kind(keys) == _kind(wanted)):
        return np.full(wanted.size, -1)
    is_exact = np.ones(wanted.size, bool)
    if keys.dtype.kind in "iu" and wanted.dtype != keys.dtype:
        # NumPy would compare them as floats, which cannot tell long ids apart.
        with np.errstate(invalid="ignore"):
            whole = wanted.astype(keys.dtype)
        is_exact = (whole == wanted) & ((wanted.dtype.kind != "f") | (np.abs(wanted) < LONG))
        wanted = whole
    elif keys.dtype.kind == "f" and wanted.dtype.kind in "iu":
        is_exact = np.abs(wanted.astype(float)) < LONG
    sorter = np.argsort(keys, kind="stable") if sorter is None else sorter
    places = sorter[np.minimum(np.searchsorted(keys, wanted, sorter=sorter), keys.size - 1)]
    return np.where(is_exact & (keys[places] == wanted), places, -1)


def in_type_of(keys: np.ndarray, given: np.ndarray) -> np.ndarray:
    """`given` in the type of `keys`, if it has been through `tolist()` or a text file."""
    kinds = keys.dtype.kind, given.dtype.kind
    if _kind(keys) == _kind(given):
        return given
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        if kinds[0] in "Mm" and kinds[1] == "i":  # nanoseconds, which Python's dates lack
            return given.astype(f"{kinds[0]}8[ns]")
        if kinds[0] in "iufM" and kinds[1] == "U":
            return np.strings.strip(given).astype("M8" if kinds[0] == "M" else keys.dtype)
        if kinds[0] == "U" and kinds[1] in "iu":
            return given.astype(str)
    return given


def as_printed(label: str) -> str:
    """Equal for labels that look the same."""
    return unicodedata.normalize("NFKC", label).strip()


def as_read(key: object) -> object:
    """Equal for keys that a person would take to be one label, whatever their type or spelling."""
    text = as_printed(str(key))
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return text.casefold()


def show(key: np.generic) -> str:
    """A key as its owner would write it."""
    return str(key).replace("T", " ") if key.dtype.kind in "Mm" else repr(key.item())


def some(labels: np.ndarray) -> str:
    return ", ".join(map(str, labels[:5])) + (" and more" if len(labels) > 5 else "")


def _kind(keys: np.ndarray) -> str:
    return "number" if keys.dtype.kind in "biuf" else keys.dtype.kind


def _as_text(item: object) -> str:
    return f"({', '.join(map(_as_text, item))})" if isinstance(item, tuple) else str(item)
