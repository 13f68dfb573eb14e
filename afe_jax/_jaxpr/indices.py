"""Finds a read past the end of an array at an index that is known when tracing.

JAX clamps such an index without a word. A quick pass follows a jaxpr's integer arithmetic in NumPy.
If that meets a bad read, a second pass follows the entries that the read spoils. They are reported
if they reach an output, and not if a `where`, a slice or a zero weight drops them all.
"""

import enum
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._jaxpr.fingerprint import primitives
from afe_jax._jaxpr.folding import fold
from afe_jax._jaxpr.steps import ELEMENTWISE, INDEX_OPERANDS, MOVES, PRODUCTS, Step
from afe_jax._jaxpr.traced import Traced
from afe_jax._jaxpr.walker import Walker

_READS = {"gather", "dynamic_slice"}
_COMBINING = {f"scatter-{x}" for x in ("add", "sub", "mul", "min", "max")}
_WRITES = {"dynamic_update_slice", "scatter", *_COMBINING}
_MOST_ITERATIONS = 500
_MOST_FLOATS = 10**5  # of a constant that the quick pass reads


class BadIndex(NamedTuple):
    position: int
    length: int
    spoiled: np.ndarray  # which entries of an array depend on the bad read


class _Unknown(enum.Enum):
    CONSTANT = enum.auto()  # as a traced argument is
    INPUT = enum.auto()  # μ itself, or a sampler's key
    VARYING = enum.auto()  # computed from that, so no mask that hides the same entries every time


_Value = np.ndarray | BadIndex | _Unknown


def find_bad_index(traced: Traced, *inputs: ArrayLike | None) -> BadIndex | None:
    """The first read past an end that reaches the output. An input of None varies."""
    if not primitives(traced.program.jaxpr) & (_READS | _WRITES):
        return None
    given = [_Unknown.INPUT if x is None else np.asarray(x) for x in inputs]
    with np.errstate(all="ignore"):
        traced.walk(quick := _Search(is_quick=True), *given)
        return _first_bad(traced.walk(_Search(is_quick=False), *given)) if quick.bad_reads else None


def _first_bad(values: Sequence[_Value]) -> BadIndex | None:
    return next((x for x in values if isinstance(x, BadIndex)), None)


def _varies(value: _Value) -> bool:
    return not isinstance(value, np.ndarray) and value is not _Unknown.CONSTANT


def _spoiled(value: _Value) -> np.ndarray:
    return value.spoiled if isinstance(value, BadIndex) else np.array(False)


def _result(operands: Sequence[_Value], spoiled: ArrayLike, shape: tuple[int, ...]) -> _Value:
    if (bad := _first_bad(operands)) and np.any(spoiled):
        return bad._replace(spoiled=np.broadcast_to(np.asarray(spoiled) != 0, shape))
    return _Unknown.VARYING if any(map(_varies, operands)) else _Unknown.CONSTANT


def _results(
    step: Step, operands: Sequence[_Value], masks: Sequence[ArrayLike] = ()
) -> list[_Value]:
    """By default, a spoiled operand spoils every entry."""
    pairs = zip(masks or [True] * len(step.outvars), step.out_types, strict=True)
    return [_result(operands, mask, getattr(aval, "shape", ())) for mask, aval in pairs]


class _Search(Walker[_Value]):
    """The quick pass compiles nothing, and so knows fewer constants."""

    def __init__(self, is_quick: bool) -> None:
        self.is_quick, self.bad_reads = is_quick, list[BadIndex]()

    def constant(self, value: jax.Array) -> _Value:
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return _Unknown.CONSTANT
        kind = getattr(getattr(value, "dtype", np.dtype(int)), "kind", "V")
        is_large = self.is_quick and kind == "f" and np.size(value) > _MOST_FLOATS
        return np.asarray(value) if kind in "iubf" and not is_large else _Unknown.CONSTANT

    def default(self, step: Step, operands: list[_Value]) -> list[_Value]:
        masks = _spread(step, operands) if _first_bad(operands) else []
        if step.name in _READS | _WRITES and (read := _check(step, operands)):
            self.bad_reads.append(read)
            if not self.is_quick:
                return _results(
                    step, [*operands, read], [reduce(np.logical_or, masks, read.spoiled)]
                )
        if len(known := [x for x in operands if isinstance(x, np.ndarray)]) == len(operands):
            if (folded := fold(step, known)) is not None:
                return [folded]
            if not (self.is_quick or step.effects or step.name in ("while", "pure_callback")):
                return list(map(self.constant, _compute(step, known)))
        return _results(step, operands, masks)

    def on_cond(self, step: Step, operands: list[_Value]) -> list[_Value]:
        (which, *inputs), branches = operands, step.params["branches"]
        if isinstance(which, np.ndarray):
            return self.walk(branches[int(which.clip(0, len(branches) - 1))], inputs)
        if which is _Unknown.CONSTANT:
            return [which] * len(step.outvars)
        results = zip(
            [which] * len(step.outvars), *(self.walk(x, inputs) for x in branches), strict=True
        )
        return [
            _result(cases, reduce(np.logical_or, map(_spoiled, cases)), aval.shape)
            for cases, aval in zip(results, step.out_types, strict=True)
        ]

    def on_scan(self, step: Step, operands: list[_Value]) -> list[_Value]:
        body, length = step.params["jaxpr"], step.params["length"]
        may_spoil = _first_bad(operands) or primitives(body) & (_READS | _WRITES)
        if length > _MOST_ITERATIONS or not may_spoil:
            return _results(step, operands)
        (fixed, carry, xs), rows = step.split_scan(operands), {}
        for turn in range(length)[:: -1 if step.params["reverse"] else 1]:
            results = self.walk(body, [*fixed, *carry, *(_row(x, turn) for x in xs)])
            carry, rows[turn] = results[: len(carry)], results[len(carry) :]
        for place, aval in enumerate(step.out_types[len(carry) :]):
            column = [rows[turn][place] for turn in range(length)]
            spoiled = np.broadcast_arrays(*map(_spoiled, column))
            carry.append(_result([*column, *operands], spoiled, aval.shape))
        return carry


def _row(value: _Value, turn: int) -> _Value:
    if isinstance(value, BadIndex):
        return _result([value], value.spoiled[turn], value.spoiled.shape[1:])
    return np.asarray(value[turn]) if isinstance(value, np.ndarray) else _result([value], False, ())


def _compute(step: Step, operands: Sequence[object]) -> list[jax.Array]:
    pairs = zip(operands, step.in_types, strict=True)
    typed = [np.broadcast_to(np.asarray(x), aval.shape).astype(aval.dtype) for x, aval in pairs]
    with jax.ensure_compile_time_eval():
        return step.bind(*typed)


def _spread(step: Step, operands: list[_Value]) -> list[ArrayLike]:
    """For each result, an array that is nonzero where it depends on a spoiled entry.

    A traced mask, weight or index may drop any entry, so it has the benefit of the doubt.
    """
    name, masks, places = step.name, list(map(_spoiled, operands)), step.index_operands
    is_numeric = all(getattr(aval.dtype, "kind", "V") in "iubf" for aval in step.in_types)
    if any(operands[i] is _Unknown.CONSTANT for i in places):
        return [False] * len(step.outvars)
    if name in PRODUCTS:
        left, right = (x != 0 if isinstance(x, np.ndarray) else _varies(x) for x in operands)
        terms = _compute(step, [masks[0], right]) + _compute(step, [left, masks[1]])
        return [np.any(terms, axis=0)]
    if name in {*INDEX_OPERANDS, *MOVES, "cumsum"} and is_numeric:
        if not any(_varies(operands[i]) for i in places):
            moved = _compute(step, [operands[i] if i in places else x for i, x in enumerate(masks)])
            return [np.asarray(x) > 0 for x in moved]
        if name == "gather" and not masks[0].any():
            return [_by_index(step, masks[1].any(axis=-1))]
    if name in ELEMENTWISE:
        return [reduce(np.logical_or, masks)]
    if name.startswith(("reduce_", "arg")) and "axes" in step.params:
        return [masks[0].any(axis=tuple(step.params["axes"]))]
    return [True] * len(step.outvars)


def _by_index(gather: Step, chosen: ArrayLike) -> np.ndarray:
    """The entries of a gather's result that come from the chosen rows of its indices."""
    return np.expand_dims(chosen, gather.params["dimension_numbers"].offset_dims)


def _check(step: Step, operands: list[_Value]) -> BadIndex | None:
    shape, is_read = step.in_types[0].shape, step.name in _READS
    # JAX's x.at[i].divide and .power write their factors into an array of ones.
    is_factor = (
        step.name == "scatter-mul" and isinstance(x := operands[0], np.ndarray) and (x == 1).all()
    )
    if not (is_read or is_factor or operands[0] is _Unknown.INPUT):
        return None  # other writes may drop rows on purpose, as segment_sum does
    if step.name.startswith("dynamic"):
        starts = dict(enumerate(operands[i] for i in step.index_operands))
    elif not isinstance(operands[1], np.ndarray) or _is_deliberate(step):
        return None
    else:
        numbers = step.params["dimension_numbers"]
        axes = numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
        starts = {axis: operands[1][..., place] for place, axis in enumerate(axes)}
    known = {axis: start for axis, start in starts.items() if isinstance(start, np.ndarray)}
    outside = {axis: (start < 0) | (start >= shape[axis]) for axis, start in known.items()}
    for axis, is_outside in outside.items():
        # Indices of a write are often padded with some that are meant to be dropped.
        if is_outside.any() and (is_read or is_outside.all()):
            first = int(known[axis][is_outside][0])  # a negative index has had the length added
            rows = reduce(np.logical_or, outside.values())
            spoiled = _by_index(step, rows) if step.name == "gather" else np.array(True)
            return BadIndex(first - shape[axis] * (first < 0), shape[axis], spoiled)
    return None


def _is_deliberate(step: Step) -> bool:
    """Whether a gather or scatter says what should happen past the end."""
    params, modes, fill = step.params, jax.lax.GatherScatterMode, step.params.get("fill_value")
    if params["mode"] == modes.CLIP:  # vmap also makes a clip of x[i], which collapses no axis
        return getattr(params["dimension_numbers"], "collapsed_slice_dims", None) != ()
    return params["mode"] == modes.FILL_OR_DROP and fill is not None and not np.isnan(fill)
