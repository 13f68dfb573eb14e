"""Finds a read past the end of an array at an index that is known when tracing.

JAX clamps such an index without a word. We follow a jaxpr's integer arithmetic in NumPy, mark what
comes from a bad read, and report it if it reaches an output without being masked.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from afe_jax._core.fingerprint import inner_jaxprs, primitives
from afe_jax._core.traced import Traced

_WRITES = {"scatter", "scatter-add", "scatter_add", "scatter-mul", "scatter_mul"}
_INDEXING = {"gather", "dynamic_slice", *_WRITES}
_MOST_ITERATIONS = 500


class BadIndex(NamedTuple):
    position: int
    length: int


_WHOLE = object()  # marks μ itself: only a write to that is surely a mistake


def _broadcast(x: Any, *_: Any, shape: Any, broadcast_dimensions: Any, **__: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_EVALUATE: dict[str, Callable[..., Any]] = {
    "add": _plain(np.add), "sub": _plain(np.subtract), "mul": _plain(np.multiply),
    "neg": _plain(np.negative), "min": _plain(np.minimum), "max": _plain(np.maximum),
    "lt": _plain(np.less), "le": _plain(np.less_equal), "eq": _plain(np.equal),
    "gt": _plain(np.greater), "ge": _plain(np.greater_equal), "ne": _plain(np.not_equal),
    "and": _plain(np.bitwise_and), "or": _plain(np.bitwise_or), "not": _plain(np.invert),
    "device_put": _plain(np.asarray), "copy": _plain(np.asarray),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "reshape": lambda x, *, new_sizes, **_: x.reshape(new_sizes),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "iota": lambda *, shape, dimension, **_: np.indices(shape, sparse=True)[dimension]
    + np.zeros(shape, int),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
}  # fmt: skip


def find_bad_index(traced: Traced, *inputs: Any) -> BadIndex | None:
    """The first read past an end that reaches the output. An input of None stands for μ."""
    jaxpr = traced.program.jaxpr
    if not primitives(jaxpr) & _INDEXING:
        return None
    given = [_WHOLE if x is None else _known(x) for x in (*traced.data, *inputs)]
    outputs = _walk(jaxpr, traced.constants, given)
    return next((x for x in outputs if isinstance(x, BadIndex)), None)


def _known(value: Any) -> np.ndarray | None:
    if isinstance(value, jax.core.Tracer | jax.ShapeDtypeStruct | jax.Ref):
        return None
    if (
        not isinstance(value, int)
        and getattr(getattr(value, "dtype", None), "kind", "f") not in "iub"
    ):
        return None
    return np.asarray(value)


def _walk(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    values = dict(zip(jaxpr.constvars, map(_known, constants), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return _known(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _call(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    return _walk(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), inputs)


def _apply(eqn: Any, operands: list[Any]) -> list[Any]:
    name, known = eqn.primitive.name, [x for x in operands if isinstance(x, np.ndarray)]
    if name in ("jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint"):
        return _call(next(inner_jaxprs(eqn)), operands)
    if name == "scan" and "num_carry" in eqn.params:
        return _scan(eqn, operands)
    if name in _EVALUATE and len(known) == len(operands) and len(eqn.outvars) == 1:
        return [np.asarray(_EVALUATE[name](*operands, **eqn.params))]

    if name == "select_n" and isinstance(operands[0], np.ndarray):
        operands = [x for case, x in enumerate(operands[1:]) if (operands[0] == case).all()]
    elif name == "select_n" or (name == "mul" and any((x == 0).any() for x in known)):
        operands = []  # a mask may hide it
    bad = next((x for x in operands if isinstance(x, BadIndex)), None)
    return [bad or (_check(eqn, operands) if name in _INDEXING else None)] * len(eqn.outvars)


def _scan(eqn: Any, operands: list[Any]) -> list[Any]:
    body, fixed, carried = (eqn.params[k] for k in ("jaxpr", "num_consts", "num_carry"))
    carry, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    bad = None
    if primitives(body.jaxpr) & _INDEXING and eqn.params["length"] <= _MOST_ITERATIONS:
        for step in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
            row = [np.asarray(x[step]) if isinstance(x, np.ndarray) else None for x in xs]
            outputs = _call(body, [*operands[:fixed], *carry, *row])
            carry = outputs[:carried]
            bad = bad or next((x for x in outputs if isinstance(x, BadIndex)), None)
    return [bad or next((x for x in operands if isinstance(x, BadIndex)), None)] * len(eqn.outvars)


def _check(eqn: Any, operands: list[Any]) -> BadIndex | None:
    name, params, shape = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    if name == "dynamic_slice":
        starts = dict(enumerate(operands[1:]))
    elif not isinstance(operands[1], np.ndarray) or _is_deliberate(name, params, operands[0]):
        return None
    else:
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = {axis: operands[1][..., place] for place, axis in enumerate(axes)}
    for axis, start in starts.items():
        if isinstance(start, np.ndarray):
            outside = start[(start < 0) | (start >= shape[axis])]
            if outside.size:  # a negative index has had the length added
                first = int(outside[0])
                return BadIndex(first - shape[axis] * (first < 0), shape[axis])
    return None


def _is_deliberate(name: str, params: dict[str, Any], operand: Any) -> bool:
    """Whether the code said what should happen past the end."""
    modes = jax.lax.GatherScatterMode
    if params["mode"] == modes.CLIP:
        return True
    if name in _WRITES:
        return operand is not _WHOLE
    return params["mode"] == modes.FILL_OR_DROP and not np.isnan(params["fill_value"])
