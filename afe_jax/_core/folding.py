"""The arithmetic by which JAX code computes indices, in NumPy, where it compiles nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np


def fold(eqn: Any, operands: list[Any]) -> np.ndarray | None:
    """The value of a step, if there is a rule for it and all its operands are NumPy arrays."""
    rule = _RULES.get(eqn.primitive.name)
    if (
        rule is None
        or len(eqn.outvars) != 1
        or not all(isinstance(x, np.ndarray) for x in operands)
    ):
        return None
    dtype = eqn.outvars[0].aval.dtype
    if getattr(dtype, "kind", "V") not in "iubf":
        return None
    return np.asarray(rule(*operands, **eqn.params)).astype(dtype, copy=False)


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _cumsum(x: Any, *, axis: int, reverse: bool) -> Any:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _select(which: Any, *cases: Any) -> Any:
    return np.select([which == case for case in range(1, len(cases))], cases[1:], cases[0])


def _iota(*, shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=(dimension,))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod,
    "neg": np.negative, "sign": np.sign, "min": np.minimum, "max": np.maximum,
    "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "gt": np.greater, "ge": np.greater_equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "copy": np.asarray, "device_put": np.asarray, "convert_element_type": np.asarray,
}  # fmt: skip

_RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "cumsum": _cumsum,
    "iota": _iota,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "select_n": _select,
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
}
