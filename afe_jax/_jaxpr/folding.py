"""The arithmetic by which JAX code computes indices, in NumPy, where it compiles nothing."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from afe_jax._jaxpr.steps import Step


def fold(step: Step, operands: Sequence[np.ndarray]) -> np.ndarray | None:
    """The value of a step, if there is a rule for it."""
    is_known = step.name in _ELEMENTWISE or step.name in _RULES
    if not is_known or len(step.outvars) != 1 or getattr(step.dtype, "kind", "V") not in "iubf":
        return None
    function = _ELEMENTWISE.get(step.name)
    value = function(*operands) if function else move(step, *operands)
    return np.asarray(value).astype(step.dtype, copy=False)


def move(step: Step, *operands: np.ndarray) -> np.ndarray:
    return _RULES[step.name](step.params, *operands)


def _broadcast(x: np.ndarray, shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _iota(shape: tuple[int, ...], axis: int) -> np.ndarray:
    return _broadcast(np.arange(shape[axis]), shape, [axis])


def _cumsum(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


_ELEMENTWISE: dict[str, Callable[..., ArrayLike]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "rem": np.fmod,
    "neg": np.negative, "sign": np.sign, "min": np.minimum, "max": np.maximum,
    "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "gt": np.greater, "ge": np.greater_equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "copy": np.asarray, "device_put": np.asarray, "convert_element_type": np.asarray,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "select_n": lambda which, x, *xs: np.select([which == i + 1 for i in range(len(xs))], xs, x),
}  # fmt: skip

# Each takes the step's parameters, then its operands.
_RULES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": lambda p, x: _broadcast(x, p["shape"], p["broadcast_dimensions"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "cumsum": lambda p, x: _cumsum(x, p["axis"], p["reverse"]),
    "iota": lambda p: _iota(p["shape"], p["dimension"]),
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, tuple(p["dimensions"])),
    "slice": lambda p, x: x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ],
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
}
