"""Linear systems, determinants and Cholesky factors."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval import matrices, primitives
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.rules.piecewise import jump_slope
from afe_jax.bounds.interval.rules.table import Enclosure, Formula, rewrite, rule


@rule("afe_solve")
def _solve(_: Step, *operands: Value) -> Enclosure:
    a, b = map(ia.as_interval, operands)
    x = matrices.solve(a, b)

    def pullback(outer: Range) -> list[Range | None]:
        # Between two points, Δx = a⁻¹(Δb − Δa·x), with a at one of them and x at the other.
        by_b = matrices.solve(matrices.transpose(a), outer)
        by_a = ia.negate(matrices.product(by_b, matrices.transpose(x)))
        unused = ia.is_zero(outer).all((-2, -1), keepdims=True)
        return [ia.choose(unused, ia.point(0.0), slope) for slope in (by_a, by_b)]

    return [x], pullback


@rule("afe_log_det")
def _log_det(_: Step, a: Range) -> Enclosure:
    def pullback(outer: Range) -> list[Range]:
        inverse = matrices.solve(a, ia.point(primitives.identity_like(a.lo)))
        return [ia.multiply(ia.expand_dims(outer, (-2, -1)), matrices.transpose(inverse))]

    return [matrices.sign_and_log_det(a)[1]], pullback


@rule("afe_det_sign")
def _det_sign(_: Step, a: Range) -> Enclosure:
    sign, _ = matrices.sign_and_log_det(a)

    def pullback(outer: Range) -> list[Range]:
        slope = ia.expand_dims(ia.multiply(outer, jump_slope(sign)), (-2, -1))
        return [Range(*(jnp.broadcast_to(end, a.lo.shape) for end in slope))]

    return [sign], pullback


@rule("afe_whitener")
def _whitener(_: Step, a: Range) -> Enclosure:
    whitener = primitives.whitener_of(ia.centre(a))
    usable = (whitener.diagonal(axis1=-2, axis2=-1) > 0).all(-1)[..., None, None]
    return [ia.defined_where(usable, ia.point(whitener))], lambda _: [None]


@rewrite("cholesky")
def _cholesky(*_: object) -> Formula:
    """Elimination keeps intervals narrow only near the identity, so it is done there.

    For any lower triangular W with a positive diagonal, chol(a) = W⁻¹·chol(W·a·Wᵀ).
    """

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = rest[..., k]
        root = jnp.sqrt(column[..., k, None])
        row = lax.broadcasted_iota(int, column.shape, column.ndim - 1)
        column = jnp.where(row > k, column / root, jnp.where(row == k, root, 0))
        return rest - column[..., :, None] * column[..., None, :], column

    def decompose(a: Array) -> Array:
        a = jnp.tril(a) + jnp.tril(a, -1).mT
        whitener = primitives.whitener(a)
        _, columns = lax.scan(eliminate, whitener @ a @ whitener.mT, jnp.arange(a.shape[-1]))
        factor = jnp.tril(primitives.solve(whitener, jnp.moveaxis(columns, 0, -1)))
        # As in JAX, one pivot that fails leaves no entry defined.
        return jnp.where(columns.sum((0, -1))[..., None, None] > -jnp.inf, factor, jnp.nan)

    return decompose


@rewrite("triangular_solve")
def _triangular_solve(step: Step, *_: bool) -> Formula:
    params = step.params

    def solve(a: Array, b: Array) -> Array:
        skipped = int(params["unit_diagonal"])
        a = jnp.tril(a, -skipped) if params["lower"] else jnp.triu(a, skipped)
        a = a + primitives.identity_like(a) if skipped else a
        a = a.mT if params["transpose_a"] else a
        return primitives.solve(a, b) if params["left_side"] else primitives.solve(a.mT, b.mT).mT

    return solve


@rewrite("custom_linear_solve")
def _custom_linear_solve(step: Step, *_: bool) -> Formula:
    """Run its solver, which is what f does: nothing proves that the solver is exact."""
    lengths, solver = step.params["const_lengths"], step.params["jaxprs"].solve
    first = lengths.matvec + lengths.vecmat
    return lambda *operands: jaxpr_as_fun(solver)(
        *operands[first : first + lengths.solve], *operands[sum(lengths) :]
    )
