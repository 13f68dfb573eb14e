"""The remainder of a separable quadratic f, such as a sum of squares, which needs no search."""

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.sums import sums
from afe_jax.bounds.region import Region, Remainder, from_heights

_PRICES = 6


def quadratic_remainder(f: Objective, region: Region, slope: Array) -> Remainder:
    """f(anchor + d) − f(anchor) is Σ gradientᵢ·dᵢ + bendᵢ·dᵢ²."""
    gradient, hessian = jax.jvp(f.gradient, (region.anchor,), (jnp.ones(f.size),))
    value, bend = f(region.anchor), hessian / 2
    axes = jnp.where(region.reach > 0, region.axes, 1.0)
    floor, ceiling = -region.below / axes, region.above / axes

    def height(sign: Array, tilt: Array) -> Array:
        linear, square = sign * (gradient - tilt * slope) * axes, sign * bend * axes**2
        square = jnp.where(region.reach > 0, square, 0)
        return _greatest(computed_once(linear), computed_once(square), floor, ceiling)

    heights = jax.vmap(height)(jnp.array([-1.0, 1, -1, 1]), jnp.array([1.0, 1, 0, 0]))
    # The caller allows for rounding at the anchor. At a vertex there is none, and yet large terms
    # that cancel may have spoilt the bend.
    heights += jnp.maximum(f.rounding_error(region.high) - f.rounding_error(region.anchor), 0)
    return from_heights(value, heights, jnp.abs(bend) * region.reach**2)


def _greatest(linear: Array, square: Array, floor: Array, ceiling: Array) -> Array:
    """An upper bound on Σ linearᵢuᵢ + squareᵢuᵢ² over a box ∩ the unit ball.

    For any price ≥ 0, adding price·(1 − ‖u‖²) and dropping the ball gives a bound, and splits the
    problem by coordinate. That bound is convex in the price, so after the two extreme prices,
    each step tries the one at which the tangents on either side of the best meet.
    """

    steepness, sharpest = sums(linear**2, maxima=[square])
    dearest = jnp.maximum(sharpest, 0) * (1 + 1e-9) + jnp.sqrt(steepness) / 2  # keeps ‖u‖ ≤ 1

    def step(index: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = sides  # each is a price, its bound and the bound's derivative
        (p0, b0, d0), (p1, b1, d1) = sides
        meeting = jnp.fmin(jnp.fmax((b0 - b1 + d1 * p1 - d0 * p0) / (d1 - d0), p0), p1)
        price = jnp.where(index == 0, 0, jnp.where(index == 1, dearest, meeting))

        net = square - price
        far_end = jnp.where(linear + net * (floor + ceiling) > 0, ceiling, floor)
        u = computed_once(
            jnp.where(net < 0, jnp.clip(linear / (-2 * net), floor, ceiling), far_end)
        )
        gain, norm = sums(u * (linear + net * u), u**2)
        tried = jnp.stack([price, price + gain, 1 - norm])
        is_left = jnp.where(index < 2, index == 0, norm > 1)
        return jnp.where(is_left, tried, left), jnp.where(is_left, right, tried)

    left, right = jax.lax.fori_loop(0, _PRICES, step, (jnp.zeros(3), jnp.zeros(3)))
    return jnp.minimum(left[1], right[1])
