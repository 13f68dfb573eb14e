"""Prove that a maximum is subtracted only to avoid overflow, and cancels from the result.

log Σ exp(x − m) + m does not depend on m, but interval arithmetic cannot see that, and pays for
the width of m and for not knowing which x is largest. Once it is proved, any constant serves as m.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

CANDIDATES = {"stop_gradient", "reduce_max", "max"}


class Dependence(NamedTuple):
    """A value of the form g + k·m[entry], or g·exp(k·m[entry]), where g is free of m."""

    exponential: bool
    k: int
    entry: np.ndarray


class _NoProof(Exception):
    pass


def is_cancelling_shift(
    equations: Sequence[JaxprEqn], position: int, outputs: Sequence[Any]
) -> bool:
    """Whether `outputs` would be the same for any finite result of `equations[position]`."""
    if equations[position].primitive.name not in CANDIDATES:
        return False
    shift: Any = equations[position].outvars[0]
    if shift.aval.dtype != np.float64:
        return False
    index = np.arange(shift.aval.size).reshape(shift.aval.shape)
    dependences = {id(shift): Dependence(False, 1, index)}
    for equation in equations[position + 1 :]:
        operands = [dependences.get(id(atom)) for atom in equation.invars]
        if any(operand is not None for operand in operands):
            try:
                result = _propagate(equation, operands)
            except _NoProof:
                return False
            if result.k != 0:
                dependences[id(equation.outvars[0])] = result
    return not any(id(atom) in dependences for atom in outputs)


def _propagate(equation: Any, operands: Sequence[Any]) -> Dependence:
    name, x = equation.primitive.name, operands[0]
    if name in ("add", "sub", "mul", "div"):
        return _combine(name, operands, equation.outvars[0].aval.shape)
    if len(operands) > 1:
        raise _NoProof
    if name == "broadcast_in_dim":
        shape = equation.outvars[0].aval.shape
        sizes = dict(zip(equation.params["broadcast_dimensions"], x.entry.shape, strict=True))
        if list(sizes) == sorted(sizes):
            aligned = x.entry.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return x._replace(entry=np.broadcast_to(aligned, shape))
    if name == "squeeze":
        return x._replace(entry=x.entry.squeeze(tuple(equation.params["dimensions"])))
    if name == "exp" and not x.exponential:
        return x._replace(exponential=True)
    if name == "log" and x.exponential:
        return x._replace(exponential=False)
    if name == "abs" and x.exponential:
        return x
    if name == "reduce_sum" and x.exponential and x.entry.size:
        axes = tuple(equation.params["axes"])
        if np.array_equal(x.entry.min(axes), x.entry.max(axes)):  # One factor for all the terms.
            return x._replace(entry=np.asarray(x.entry.min(axes)))
    raise _NoProof


def _combine(name: str, operands: Sequence[Any], shape: tuple[int, ...]) -> Dependence:
    exponential = name in ("mul", "div")
    signs = (1, -1) if name in ("sub", "div") else (1, 1)
    terms = [(sign, x) for sign, x in zip(signs, operands, strict=True) if x is not None]
    index = np.broadcast_to(terms[0][1].entry, shape)
    if any(x.exponential != exponential or np.any(x.entry != index) for _, x in terms):
        raise _NoProof
    return Dependence(exponential, sum(sign * x.k for sign, x in terms), index)
