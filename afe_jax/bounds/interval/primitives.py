"""Functions that are enclosed whole, each held in a jaxpr by a primitive of its own.

JAX writes these with pivots or branches, which look like jumps from inside. Each primitive takes
operands with equal leading shapes, and its derivative is written in terms that have rules.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import special


def _define(
    name: str, function: Callable[..., Array], *tangents: Callable[..., Array] | None
) -> Callable[..., Array]:
    """`tangents[i](change in operand i, result, *operands)` is the change in the result."""
    primitive = Primitive(f"afe_{name}")

    def abstract(*operands: ShapedArray) -> ShapedArray:
        # A solution has the shape of its right side, and a determinant that of the batch.
        shape = operands[-1].shape[: -2 if name in ("log_det", "det_sign") else None]
        return operands[-1].update(shape=shape, weak_type=False)

    def batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        return primitive.bind(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs)), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    ad.defjvp2(primitive, *tangents)
    return primitive.bind


def _elementwise(
    name: str, function: Callable[..., Array], *tangents: Callable[..., Array]
) -> Callable[..., Array]:
    bind = _define(name, function, *tangents)
    return lambda *operands: bind(*jnp.broadcast_arrays(*operands))


def identity_like(a: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(a.shape[-1]), a.shape)


def whitener_of(a: Array) -> Array:
    """A lower triangular W for which W·a·Wᵀ is near the identity."""
    factor = lax.linalg.cholesky(a, symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(factor, identity_like(a), left_side=True, lower=True)
    return jnp.tril(inverse)


def _divide_by(a: Array, x: Array, change: Array) -> Array:
    # The term in x makes the inverse depend on y, so that its rounding is enclosed too.
    return solve(a, identity_like(a) + 0 * x[..., :1]) @ change


# Each of these two stands where f is the same for any constant, and picks one that suits the box.
middle = _define("middle", lambda x: x, None)
whitener = _define("whitener", whitener_of, None)

solve = _define(
    "solve",
    jnp.linalg.solve,
    lambda change, x, a, b: -_divide_by(a, x, change @ x),
    lambda change, x, a, b: _divide_by(a, x, change),
)
log_det = _define(
    "log_det",
    lambda a: jnp.linalg.slogdet(a)[1],
    lambda change, _, a: (solve(a, identity_like(a)).mT * change).sum((-2, -1)),
)
det_sign = _define("det_sign", lambda a: jnp.linalg.slogdet(a)[0], None)

logaddexp = _elementwise(
    "logaddexp",
    jnp.logaddexp,
    lambda change, _, x, y: change * lax.logistic(x - y),
    lambda change, _, x, y: change * lax.logistic(y - x),
)
xlogy = _elementwise(
    "xlogy",
    special.xlogy,
    lambda change, _, x, y: change * lax.log(y),
    lambda change, _, x, y: change * (x / y),
)
ndtri = _define(
    "ndtri",
    special.ndtri,
    lambda change, z, _: change * (math.sqrt(math.tau) * lax.exp(z * z / 2)),
)
