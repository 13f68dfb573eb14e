"""The remainder of a separable quadratic f, such as a sum of squares, which needs no search."""

import jax
import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Objective
from afe_jax._core.sums import sums
from afe_jax.bounds.region import Region, Remainder, coarsen

_PRICES = 6


def quadratic_remainder(f: Objective, region: Region, slope: Array) -> Remainder:
    """f(anchor + d) − f(anchor) is Σ gradientᵢ·dᵢ + bendᵢ·dᵢ²."""
    gradient, hessian = jax.jvp(f.gradient, (region.anchor,), (jnp.ones(f.size),))
    value, bend = f(region.anchor), hessian / 2
    axes = jnp.where(region.reach > 0, region.axes, 1.0)
    floor, ceiling = -region.below / axes, region.above / axes

    def height(sign: Array, tilt: Array) -> Array:
        linear, square = sign * (gradient - tilt * slope) * axes, sign * bend * axes**2
        return _greatest(linear, jnp.where(region.reach > 0, square, 0), floor, ceiling)

    heights = jax.vmap(height)(jnp.array([-1.0, 1, -1, 1]), jnp.array([1.0, 1, 0, 0]))
    # The caller allows for rounding at the anchor. At a vertex there is none, and yet large terms
    # that cancel may have spoilt the bend.
    heights += jnp.maximum(f.rounding_error(region.high) - f.rounding_error(region.anchor), 0)
    fall, rise, f_fall, f_rise = jnp.where(heights < jnp.inf, coarsen(heights), jnp.inf)
    return Remainder(
        low=-fall,
        high=rise,
        f_low=value - f_fall,
        f_high=value + f_rise,
        contribution=jnp.abs(bend) * region.reach**2,
    )


def _greatest(linear: Array, square: Array, floor: Array, ceiling: Array) -> Array:
    """An upper bound on Σ linearᵢuᵢ + squareᵢuᵢ² over a box ∩ the unit ball.

    For any price ≥ 0, adding price·(1 − ‖u‖²) and dropping the ball gives a bound, and splits the
    problem by coordinate. That bound is convex in the price, so after the two extreme prices,
    each step tries the one at which the tangents on either side of the best meet.
    """

    def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, dearest = carry  # a side is a price, its bound and the bound's derivative
        (p0, b0, d0), (p1, b1, d1) = left, right
        meeting = jnp.fmin(jnp.fmax((b0 - b1 + d1 * p1 - d0 * p0) / (d1 - d0), p0), p1)
        price = jnp.where(index < 2, dearest, meeting)

        net = square - price
        far_end = jnp.where(linear + net * (floor + ceiling) > 0, ceiling, floor)
        u = jnp.where(net < 0, jnp.clip(linear / (-2 * net), floor, ceiling), far_end)
        gain, norm, steepness, sharpest = sums(
            u * (linear + net * u), u**2, linear**2, maxima=[square]
        )
        tried = jnp.stack([price, price + gain, 1 - norm])
        is_left = jnp.where(index < 2, index == 0, norm > 1)
        dearest = jnp.maximum(sharpest, 0) * (1 + 1e-9) + jnp.sqrt(steepness) / 2  # keeps ‖u‖ ≤ 1
        return jnp.where(is_left, tried, left), jnp.where(is_left, right, tried), dearest

    start = (jnp.zeros(3), jnp.zeros(3), jnp.float64(0))
    left, right, _ = jax.lax.fori_loop(0, _PRICES, step, start)
    return jnp.minimum(left[1], right[1])
