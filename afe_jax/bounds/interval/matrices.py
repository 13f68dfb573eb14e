"""Solutions and determinants for every matrix in an interval matrix.

Floating point supplies a guess, and interval arithmetic proves how far off it can be. Where the
proof fails, as it must if some matrix in the range is singular, the result is undefined.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.primitives import identity_like

_MATRIX = (-2, -1)
_FLOOR = 1e-280  # Far above what underflow can lose in a product of matrices.


def transpose(x: Range) -> Range:
    return Range(x.lo.mT, x.hi.mT)


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _times_at_most(a: Array, b: Array) -> Array:
    """An upper bound on the product of two nonnegative matrices."""
    return _times(a, b) * (1 + (a.shape[-1] + 8) * ia.EPSILON) + _FLOOR


@jax.jit
def product(x: Range, y: Range) -> Range:
    """From centres and radii. An infinite end makes the result undefined."""
    a, b = ia.centre(x), ia.centre(y)
    # Widening by the rounding of the centres' product lets the radii account for it.
    slack = (a.shape[-1] + 8) * ia.EPSILON
    a_radius, b_radius = (
        jnp.maximum(z.hi - c, c - z.lo) + slack * jnp.abs(c) + ia.UNDERFLOW
        for z, c in ((x, a), (y, b))
    )
    radius = _times_at_most(jnp.abs(a), b_radius) + _times_at_most(a_radius, jnp.abs(b) + b_radius)
    centre = _times(a, b)
    return ia.defined_where(jnp.isfinite(centre + radius), Range(centre - radius, centre + radius))


@jax.jit
def solve(a: Range, b: Range) -> Range:
    """For any R and guess, the error e of the guess has e = R(b − a·guess) + (I − Ra)·e.

    If some v > 0 has |R(b − a·guess)| + |I − Ra|·v < v, then I − Ra is a contraction, so that a
    is not singular, and |e| ≤ v.
    """
    identity = identity_like(a.lo)
    inverse = jnp.linalg.inv(ia.centre(a))
    guess = ia.point(_times(inverse, ia.centre(b)))
    step = product(ia.point(inverse), ia.subtract(b, product(a, guess)))
    leak = ia.magnitude(ia.subtract(ia.point(identity), product(ia.point(inverse), a))).hi

    gain, first = jnp.abs(jnp.linalg.inv(identity - leak)), ia.magnitude(step).hi
    bound = _times(gain, first)
    bound += _times(gain, 1e-6 * bound + 1e-12 * bound.max(-2, keepdims=True) + 1e3 * _FLOOR)
    rest = _times_at_most(leak, bound)
    proved = ((first + rest) * (1 + ia.BASIC_ERROR) < bound).all(-2, keepdims=True)
    return ia.defined_where(proved, ia.add(guess, ia.add(step, Range(-rest, rest))))


@jax.jit
def sign_and_log_det(a: Range) -> tuple[Range, Range]:
    """At the centre, and from there by the mean-value theorem: the gradient is a⁻ᵀ."""
    centre = ia.centre(a)
    sign, at_centre = _at_point(centre)
    slope = transpose(solve(a, ia.point(identity_like(centre))))
    terms = ia.multiply(slope, ia.subtract(a, ia.point(centre)))
    value = ia.add(at_centre, ia.sum_over(terms, _MATRIX))
    defined = ia.is_defined(slope).all(_MATRIX) & ia.is_defined(value)
    return ia.defined_where(defined, ia.point(sign)), ia.defined_where(defined, value)


def _at_point(a: Array) -> tuple[Array, Range]:
    """Two triangular matrices, whose determinants are known, turn `a` into I + F with F tiny."""
    size, identity = a.shape[-1], identity_like(a)
    factors, pivots, order = lax.linalg.lu(a)
    a = jnp.take_along_axis(a, order[..., None], -2)
    left, right = (
        lax.linalg.triangular_solve(factors, identity, left_side=True, lower=low, unit_diagonal=low)
        for low in (True, False)
    )
    left, right = jnp.tril(left, -1) + identity, jnp.triu(right)
    near_identity = product(product(ia.point(left), ia.point(a)), ia.point(right))
    off = ia.magnitude(ia.subtract(near_identity, ia.point(identity))).hi

    # F's eigenvalues are within `spread` of 0, whatever the scale of each row.
    scale = jnp.abs(a).max(-1, keepdims=True)
    spread = (_times_at_most(off, scale) / scale).max(_MATRIX)
    error = jnp.where(
        (spread < 0.25) & jnp.isfinite(off / scale).all(_MATRIX), 2 * size * spread, jnp.nan
    )
    diagonal = right.diagonal(axis1=-2, axis2=-1)
    logs = ia.increasing(lax.log, ia.point(jnp.abs(diagonal)))
    total = ia.sum_over(logs, -1)
    swaps = jnp.where(pivots != jnp.broadcast_to(jnp.arange(size), pivots.shape), -1.0, 1.0)
    return (swaps * jnp.sign(diagonal)).prod(-1), ia.subtract(Range(-error, error), total)
