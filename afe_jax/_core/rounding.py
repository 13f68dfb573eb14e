"""How far rounding can move f, to first order.

Every operand of every arithmetic step is nudged by a relative error e. The bound is Σ|∂f/∂e| times
the step's precision, so it covers large numbers inside f that cancel, and steps in float32.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from afe_jax._core.arrays import Array
from afe_jax._core.fingerprint import inner_jaxprs, opened
from afe_jax._core.sums import total
from afe_jax._core.traced import Traced

FLOAT64_ERROR = 2.0**-49  # 16 roundings, which leaves room for those of a long sum

_EXACT = {
    "broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "neg", "pad", "reshape",
    "rev", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient", "transpose",
    "unstack",
}  # fmt: skip
_PRODUCTS = {"mul", "div"}  # a nudge of the first operand is a nudge of the result

Nudge = Callable[[Any, float], Any]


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
    jaxpr, errors, zeros = traced.program.jaxpr, [], []

    def evaluate(nudge: Nudge) -> Array:
        inputs = [*((x, False) for x in traced.data), (y, True)]
        return pick(_walk(jaxpr, traced.constants, inputs, nudge)[0][0])

    def list_nudges(x: Any, error: float) -> Any:
        errors.append(error)
        zeros.append(jax.ShapeDtypeStruct(x.shape, x.dtype))
        return x

    def nudged(nudges: list[Array]) -> Array:
        remaining = iter(nudges)
        return evaluate(lambda x, _: x + jax.lax.stop_gradient(x) * next(remaining))

    jax.eval_shape(lambda: evaluate(list_nudges))
    value, effects = jax.value_and_grad(nudged)([jnp.zeros(z.shape, z.dtype) for z in zeros])
    by_shape: dict[tuple[int, ...], Any] = {(): FLOAT64_ERROR * jnp.abs(value)}
    for effect, error in zip(effects, errors, strict=True):
        size = error * jnp.where(jnp.isfinite(effect), jnp.abs(effect), 0).astype(float)
        by_shape[size.shape] = by_shape.get(size.shape, 0) + size
    scalars = by_shape.pop(())
    return sum((total(size.ravel()) for size in by_shape.values()), scalars)


def _is_float(atom: Any) -> bool:
    is_ref = isinstance(atom.aval, jax.ref.AbstractRef)
    return not is_ref and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def _walk(
    jaxpr: Any, constants: Sequence[Any], inputs: Sequence[tuple[Any, bool]], nudge: Nudge
) -> list[tuple[Any, bool]]:
    """Evaluate a jaxpr on pairs of a value and whether it depends on y."""
    values = {var: (x, False) for var, x in zip(jaxpr.constvars, constants, strict=True)}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        name, pairs = eqn.primitive.name, list(map(read, eqn.invars))
        varies = any(depends for _, depends in pairs)
        if varies and name in ("jit", "pjit"):
            inner = eqn.params["jaxpr"]
            outputs = _walk(inner.jaxpr, inner.consts, pairs, nudge)
            values.update(zip(eqn.outvars, outputs, strict=True))
            continue
        operands = [x for x, _ in pairs]
        if varies and name not in _EXACT:
            places = [i for i, (_, v) in enumerate(pairs) if v and _is_float(eqn.invars[i])]
            for place in places[:1] if name in _PRODUCTS else places:
                operands[place] = nudge(jnp.asarray(operands[place]), relative_error(eqn))
        results = apply_equation(eqn, operands)
        values.update((var, (x, varies)) for var, x in zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def apply_equation(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    primitive = eqn.primitive
    with eqn.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
    return list(outputs) if primitive.multiple_results else [outputs]
