"""Finds a read past the end of an array at an index that is known when tracing.

JAX clamps such an index without a word. We follow a jaxpr's integer arithmetic in NumPy, mark what
comes from a bad read, and report it if it reaches an output without being masked.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from afe_jax._core.fingerprint import (
    CALLS,
    CUSTOM_DERIVATIVES,
    count_scan_operands,
    inner_jaxprs,
    opened,
    primitives,
)
from afe_jax._core.folding import fold
from afe_jax._core.traced import Traced

_READS = {"gather", "dynamic_slice"}
_SCATTERS = {"scatter"} | {
    f"scatter{joint}{kind}" for joint in "-_" for kind in ("add", "mul", "min", "max")
}
_INDEXING = {*_READS, *_SCATTERS, "dynamic_update_slice"}
_PICKING = {*_READS, "slice", "split", "unstack"}
_JOINING = {*_SCATTERS, "dynamic_update_slice", "concatenate", "pad", "stack"}
_MOST_ITERATIONS = 500
_MOST_FLOATS = 10**5  # of a constant that is read to see whether it is a mask


class BadIndex(NamedTuple):
    position: int
    length: int
    is_everywhere: bool  # whether it spoils every entry of the array that it marks


# A value is a NumPy array if it is known, a BadIndex, one of these, or else None.
_INPUT = object()  # μ itself, or a sampler's key
_VARYING = object()  # computed from that, so no mask that hides the same entries at every call


def find_bad_index(traced: Traced, *inputs: Any) -> BadIndex | None:
    """The first read past an end that reaches the output. An input of None varies."""
    jaxpr = traced.program.jaxpr
    if not primitives(jaxpr) & _INDEXING:
        return None
    given = [*map(_known, traced.data), *(_INPUT if x is None else _known(x) for x in inputs)]
    with np.errstate(all="ignore"):
        return _first_bad(_walk(jaxpr, traced.constants, given))


def _first_bad(values: Sequence[Any]) -> BadIndex | None:
    return next((x for x in values if isinstance(x, BadIndex)), None)


def _varies(value: Any) -> bool:
    return value is _INPUT or value is _VARYING or isinstance(value, BadIndex)


def _known(value: Any) -> np.ndarray | None:
    if isinstance(value, int | float):
        return np.asarray(value)
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return None
    kind = getattr(value.dtype, "kind", "V")
    is_read = kind in "iub" or (kind == "f" and value.size <= _MOST_FLOATS)
    return np.asarray(value) if is_read else None


def _walk(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    values = dict(zip(jaxpr.constvars, map(_known, constants), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return _known(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _call(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    return _walk(opened(closed), getattr(closed, "consts", ()), inputs)


def _apply(eqn: Any, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if name in CALLS | CUSTOM_DERIVATIVES:
        return _call(next(inner_jaxprs(eqn)), operands)
    if name == "scan":
        return _scan(eqn, operands)
    if name == "cond":
        return _cond(eqn, operands)
    if (folded := fold(eqn, operands)) is not None:
        return [folded]

    bad = _first_bad(_unmasked(name, operands))
    if bad and name in _JOINING:
        bad = bad._replace(is_everywhere=False)
    if not bad and name in _INDEXING:
        bad = _check(eqn, operands)
    return [bad or (_VARYING if any(map(_varies, operands)) else None)] * len(eqn.outvars)


def _unmasked(name: str, operands: list[Any]) -> list[Any]:
    """The operands whose bad entries surely reach the result."""
    if name == "select_n" and not _varies(which := operands[0]):
        if which is None:
            return []
        return [
            x
            for case, x in enumerate(operands[1:])
            if isinstance(x, BadIndex) and (np.any if x.is_everywhere else np.all)(which == case)
        ]
    if name in ("mul", "dot_general"):
        may_be_zero = (x is None or (isinstance(x, np.ndarray) and not x.all()) for x in operands)
        return [] if _first_bad(operands) and any(may_be_zero) else operands
    if name in _PICKING:
        return [x for x in operands if isinstance(x, BadIndex) and x.is_everywhere]
    return operands


def _cond(eqn: Any, operands: list[Any]) -> list[Any]:
    (which, *inputs), branches = operands, eqn.params["branches"]
    if isinstance(which, np.ndarray):
        return _call(branches[int(which.clip(0, len(branches) - 1))], inputs)
    if which is None:
        return [None] * len(eqn.outvars)
    outputs = zip(*(_call(branch, inputs) for branch in branches), strict=True)
    return [_first_bad(cases) or _VARYING for cases in outputs]


def _scan(eqn: Any, operands: list[Any]) -> list[Any]:
    params, rest = eqn.params, _VARYING if any(map(_varies, operands)) else None
    body, (fixed, carried) = params["jaxpr"], count_scan_operands(params)
    if not primitives(opened(body)) & _INDEXING or params["length"] > _MOST_ITERATIONS:
        return [rest] * len(eqn.outvars)
    carry, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    stacked: list[Any] = [None] * (len(eqn.outvars) - carried)
    for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
        row = [
            np.asarray(x[step]) if isinstance(x, np.ndarray) else _VARYING if _varies(x) else None
            for x in xs
        ]
        outputs = _call(body, [*operands[:fixed], *carry, *row])
        carry = outputs[:carried]
        stacked = [_first_bad(pair) for pair in zip(stacked, outputs[carried:], strict=True)]
    return [*carry, *(bad._replace(is_everywhere=False) if bad else rest for bad in stacked)]


def _check(eqn: Any, operands: list[Any]) -> BadIndex | None:
    name, params, shape = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    is_read = name in _READS
    if not is_read and operands[0] is not _INPUT:  # segment_sum and the like drop rows on purpose
        return None
    if name.startswith("dynamic"):
        starts = dict(enumerate(operands[1 if is_read else 2 :]))
    elif not isinstance(operands[1], np.ndarray) or _is_deliberate(params):
        return None
    else:
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
        starts = {axis: operands[1][..., place] for place, axis in enumerate(axes)}
    for axis, start in starts.items():
        if isinstance(start, np.ndarray):
            is_outside = (start < 0) | (start >= shape[axis])
            # Indices of a write are often padded with some that are meant to be dropped.
            if is_outside.any() and (is_read or is_outside.all()):
                first = int(start[is_outside][0])  # a negative index has had the length added
                position = first - shape[axis] * (first < 0)
                return BadIndex(position, shape[axis], bool(is_outside.all()))
    return None


def _is_deliberate(params: dict[str, Any]) -> bool:
    """Whether a gather or scatter says what should happen past the end."""
    modes, fill = jax.lax.GatherScatterMode, params.get("fill_value")
    if params["mode"] == modes.CLIP:  # vmap also makes a clip of x[i], which collapses no axis
        return getattr(params["dimension_numbers"], "collapsed_slice_dims", None) != ()
    return params["mode"] == modes.FILL_OR_DROP and fill is not None and not np.isnan(fill)
