"""Labels that NumPy has no type for, written as JSON so that a file needs no pickle."""

import pkgutil
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np


def _text(label: Any) -> list[str]:
    return [str(label)]


# What builds a label again, and the arguments that it takes. A file can call nothing else.
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "builtins.bytes.fromhex": lambda label: [label.hex()],
    "datetime.date.fromisoformat": _text,
    "datetime.datetime.fromisoformat": _text,
    "datetime.time.fromisoformat": _text,
    "datetime.timedelta": attrgetter("days", "seconds", "microseconds"),
    "decimal.Decimal": _text,
    "fractions.Fraction": _text,
    "numpy.datetime64": _text,
    "pandas.Interval": attrgetter("left", "right", "closed"),
    "pandas.Period": lambda label: [str(label.start_time), label.freqstr],
    "pandas.Timedelta": _text,
    "pandas.Timestamp": _text,
    "uuid.UUID": _text,
}
_BY_CLASS = {tuple(name.split(".")[:2]): name for name in _BUILDERS}


def pack(labels: np.ndarray) -> dict[str, Any]:
    """For an array of objects, or of records that hold some."""
    descr = np.lib.format.dtype_to_descr(labels.dtype)
    return {"dtype": descr, "labels": list(map(_encode, labels.tolist()))}


def unpack(packed: dict[str, Any]) -> np.ndarray:
    dtype = np.lib.format.descr_to_dtype(packed["dtype"])
    return np.fromiter(map(_decode, packed["labels"]), dtype)


def _encode(label: Any) -> Any:
    """A record becomes a tuple, and an object of any class that is not listed becomes its text."""
    kind = type(label)
    if name := _BY_CLASS.get((kind.__module__.partition(".")[0], kind.__name__)):
        return {name: list(map(_encode, _BUILDERS[name](label)))}
    if isinstance(label, np.generic):
        return _encode(label.item())
    if isinstance(label, tuple):
        return list(map(_encode, label))
    return label if isinstance(label, str | int | float | None) else str(label)


def _decode(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_decode, saved))
    if not isinstance(saved, dict):
        return saved
    ((name, parts),) = saved.items()
    if name not in _BUILDERS:
        raise ValueError(f"The file has a label of the unknown kind {name}. Upgrade afe-jax.")
    return pkgutil.resolve_name(name)(*map(_decode, parts))
