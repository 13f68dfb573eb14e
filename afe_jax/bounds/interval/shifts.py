"""Prove that a maximum is subtracted only to avoid overflow, and cancels from the result.

log Σ exp(x − m) + m does not depend on m, but interval arithmetic cannot see that, and pays for
the width of m and for not knowing which x is largest. Once it is proved, any constant serves as m.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afe_jax._jaxpr.folding import move
from afe_jax._jaxpr.steps import Graph, Step

CANDIDATES = {"stop_gradient", "reduce_max", "max"}


class _Shifted(NamedTuple):
    """A value of the form g + k·m[entry], or g·exp(k·m[entry]), where g is free of m."""

    exponential: bool
    k: int
    entry: np.ndarray


def is_cancelling_shift(shift: Step, graph: Graph) -> bool:
    """Whether the graph's outputs would be the same for any finite result of this step."""
    if shift.name not in CANDIDATES or shift.dtype != np.float64:
        return False
    index = np.arange(shift.out_types[0].size).reshape(shift.shape)
    shifted = {id(shift.outvars[0]): _Shifted(False, 1, index)}
    for step in graph.live[graph.live.index(shift) + 1 :]:
        if any(operands := [shifted.get(id(atom)) for atom in step.invars]):
            if (result := _propagate(step, operands)) is None:
                return False
            if result.k != 0:
                shifted[id(step.outvars[0])] = result
    return not any(id(atom) in shifted for atom in graph.outvars)


def _propagate(step: Step, operands: Sequence[_Shifted | None]) -> _Shifted | None:
    """None if the result is not proved to have such a form."""
    name, x = step.name, operands[0]
    if name in ("add", "sub", "mul", "div"):
        return _combine(step, operands)
    if x is None or len(operands) > 1:
        return None
    axes = list(step.params.get("broadcast_dimensions", ()))
    if name in ("broadcast_in_dim", "squeeze") and axes == sorted(axes):
        return x._replace(entry=move(step, x.entry))
    if name == ("log" if x.exponential else "exp"):
        return x._replace(exponential=not x.exponential)
    if name == "reduce_sum" and x.exponential and x.entry.size:
        least, most = (pick(x.entry, tuple(step.params["axes"])) for pick in (np.min, np.max))
        if np.array_equal(least, most):  # One factor for all the terms.
            return x._replace(entry=np.asarray(least))
    return x if name == "abs" and x.exponential else None


def _combine(step: Step, operands: Sequence[_Shifted | None]) -> _Shifted | None:
    exponential = step.name in ("mul", "div")
    signs = (1, -1) if step.name in ("sub", "div") else (1, 1)
    terms = [(sign, x) for sign, x in zip(signs, operands, strict=True) if x is not None]
    index = np.broadcast_to(terms[0][1].entry, step.shape)
    if any(x.exponential != exponential or np.any(x.entry != index) for _, x in terms):
        return None
    return _Shifted(exponential, sum(sign * x.k for sign, x in terms), index)
