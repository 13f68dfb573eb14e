"""How far rounding can move f, to first order.

Every operand of every arithmetic step is nudged by a relative error e. The bound is Σ|∂f/∂e| times
the step's precision, so it covers large numbers inside f that cancel, and steps in float32.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from afe_jax._core.arrays import Array
from afe_jax._core.fingerprint import CALLS, count_scan_operands, inner_jaxprs, opened
from afe_jax._core.sums import total
from afe_jax._core.traced import Traced

FLOAT64_ERROR = 2.0**-49  # 16 roundings, which leaves room for those of a long sum

_EXACT = {
    "broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "neg", "pad", "reshape",
    "rev", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient", "transpose",
    "unstack",
}  # fmt: skip
_PRODUCTS = {"mul", "div"}  # a nudge of the first operand is a nudge of the result


class _Need(NamedTuple):
    """An operand to nudge, and the precision of its step."""

    shape: tuple[int, ...]
    dtype: Any
    error: float


NewNudge = Callable[[_Need], Array]
Pair = tuple[Any, bool]  # a value, and whether it depends on y


def working_dtype(eqn: Any) -> Any:
    """The coarsest float type in which a step computes, or None if it has no float."""
    dtypes = [atom.aval.dtype for atom in (*eqn.invars, *eqn.outvars) if _is_float(atom)]
    algorithm = eqn.params.get("precision")
    if hasattr(algorithm, "accumulation_type") and algorithm.accumulation_type is not None:
        inputs = getattr(algorithm, "supported_lhs_types", None) or [algorithm.accumulation_type]
        dtypes += [algorithm.accumulation_type, getattr(algorithm, "lhs_precision_type", inputs[0])]
    return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps), default=None)


def relative_error(eqn: Any) -> float:
    if eqn.primitive.name == "reduce_precision":
        return max(2.0 ** -eqn.params["mantissa_bits"], FLOAT64_ERROR)
    dtype = working_dtype(eqn)
    return 0.0 if dtype is None else max(float(jnp.finfo(dtype).eps), FLOAT64_ERROR)


def coarsest_error(jaxpr: Any) -> float:
    """The relative error of the least precise step."""
    steps = [FLOAT64_ERROR]
    for eqn in opened(jaxpr).eqns:
        steps += [relative_error(eqn), *map(coarsest_error, inner_jaxprs(eqn))]
    return max(steps)


def rounding_error(traced: Traced, pick: Callable[[Any], Array], y: Array) -> Array:
    """The bound for the scalar `pick(traced(y))`."""

    def evaluate(new_nudge: NewNudge) -> Array:
        inputs = [*((x, False) for x in traced.data), (y, True)]
        return pick(_walk(traced.program.jaxpr, traced.constants, inputs, new_nudge)[0][0])

    needs = _list_needs(evaluate)
    zeros = [jnp.zeros(need.shape, need.dtype) for need in needs]
    value, effects = jax.value_and_grad(lambda nudges: evaluate(_in_turn(nudges)))(zeros)
    by_shape: dict[tuple[int, ...], Any] = {(): FLOAT64_ERROR * jnp.abs(value)}
    for effect, need in zip(effects, needs, strict=True):
        size = need.error * jnp.where(jnp.isfinite(effect), jnp.abs(effect), 0).astype(float)
        by_shape[size.shape] = by_shape.get(size.shape, 0) + size
    scalars = by_shape.pop(())
    return sum((total(size.ravel()) for size in by_shape.values()), scalars)


def _list_needs(evaluate: Callable[[NewNudge], Any]) -> list[_Need]:
    needs = []

    def note(need: _Need) -> Array:
        needs.append(need)
        return jnp.zeros(need.shape, need.dtype)

    jax.eval_shape(lambda: evaluate(note))
    return needs


def _in_turn(nudges: Sequence[Array]) -> NewNudge:
    remaining = iter(nudges)
    return lambda _: next(remaining)


def _is_float(atom: Any) -> bool:
    is_ref = isinstance(atom.aval, jax.ref.AbstractRef)
    return not is_ref and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def _walk(
    jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Pair], new_nudge: NewNudge
) -> list[Pair]:
    values = {var: (x, False) for var, x in zip(jaxpr.constvars, constants, strict=True)}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Pair:
        return (atom.val, False) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        name, pairs = eqn.primitive.name, list(map(read, eqn.invars))
        varies = any(depends for _, depends in pairs)
        if varies and (name in CALLS or (name in _CONTROL and _is_plain(eqn))):
            if name in CALLS:
                outputs = _call(next(inner_jaxprs(eqn)), pairs, new_nudge)
            else:
                outputs = [(x, True) for x in _CONTROL[name](eqn.params, pairs, new_nudge)]
            values.update(zip(eqn.outvars, outputs, strict=True))
            continue
        operands = [x for x, _ in pairs]
        if varies and name not in _EXACT:
            places = [i for i, (_, v) in enumerate(pairs) if v and _is_float(eqn.invars[i])]
            for place in places[:1] if name in _PRODUCTS else places:
                x = jnp.asarray(operands[place])
                nudge = new_nudge(_Need(x.shape, x.dtype, relative_error(eqn)))
                operands[place] = x + jax.lax.stop_gradient(x) * nudge
        results = apply_equation(eqn, operands)
        values.update((var, (x, varies)) for var, x in zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_plain(eqn: Any) -> bool:
    """Whether a loop has any step, and a branch is chosen by a value and not by the platform."""
    return eqn.params.get("length") != 0 and eqn.params.get("branches_platforms") is None


def _call(closed: Any, inputs: Sequence[Pair], new_nudge: NewNudge) -> list[Pair]:
    return _walk(opened(closed), getattr(closed, "consts", ()), inputs, new_nudge)


def _values(closed: Any, inputs: Sequence[Pair], new_nudge: NewNudge) -> list[Any]:
    outputs = zip(_call(closed, inputs, new_nudge), opened(closed).outvars, strict=True)
    return [jnp.asarray(x, atom.aval.dtype) if _is_float(atom) else x for (x, _), atom in outputs]


def _cond(params: dict[str, Any], pairs: list[Pair], new_nudge: NewNudge) -> list[Any]:
    def nudged(branch: Any) -> Callable[[], list[Any]]:
        nudges = list(map(new_nudge, _list_needs(partial(_values, branch, pairs[1:]))))
        return lambda: _values(branch, pairs[1:], _in_turn(nudges))

    return jax.lax.switch(pairs[0][0], list(map(nudged, params["branches"])))


def _scan(params: dict[str, Any], pairs: list[Pair], new_nudge: NewNudge) -> list[Any]:
    """Each step has its own nudges, as errors of different steps need not cancel."""
    body, length, (fixed, carried) = params["jaxpr"], params["length"], count_scan_operands(params)
    start, xs = [x for x, _ in pairs[fixed : fixed + carried]], pairs[fixed + carried :]

    def evaluate(carry: list[Any], row: list[Any], new_nudge: NewNudge) -> list[Any]:
        row_pairs = zip(row, (varies for _, varies in xs), strict=True)
        return _values(body, [*pairs[:fixed], *((x, True) for x in carry), *row_pairs], new_nudge)

    def step(carry: list[Any], row_and_nudges: Any) -> tuple[list[Any], list[Any]]:
        outputs = evaluate(carry, row_and_nudges[0], _in_turn(row_and_nudges[1]))
        return outputs[:carried], outputs[carried:]

    needs = _list_needs(lambda note: evaluate(start, [x[0] for x, _ in xs], note))
    nudges = [new_nudge(need._replace(shape=(length, *need.shape))) for need in needs]
    rows = [x for x, _ in xs], nudges
    carry, stacked = jax.lax.scan(step, start, rows, length, params["reverse"])
    return [*carry, *stacked]


_CONTROL = {"cond": _cond, "scan": _scan}


def apply_equation(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    primitive = eqn.primitive
    with eqn.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
    return list(outputs) if primitive.multiple_results else [outputs]
