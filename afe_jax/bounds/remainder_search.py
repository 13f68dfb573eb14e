"""Projected-gradient search for the range of the remainder h over a confidence region.

A search sees a range from the inside, which would miss f(μ) whenever μ is itself an extremum, as
0 is of a norm. So each climb also reports how much higher its tangent planes allow the summit to
be, which is a true bound if the climbed function is concave.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from optax.projections import projection_box

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Objective
from afe_jax._core.sums import sums, total
from afe_jax.bounds.region import Region, Remainder, coarsen

# Gradients are taken this share of the box inside it, as entropy and square roots have no finite
# one on the edge of a range.
_MARGIN = 1e-4
_SLACK = 0.01  # of f's range, for what lies in that margin
_LONG_STEP = 1e3  # in radii: far enough that the projection lands on the best boundary point
_ROUNDING = 1e-13


class _Climber(NamedTuple):
    point: Array  # (n,) in units of the ellipsoid's axes
    uphill: Array  # (n,)
    length: Array  # () the next point is the projection of point + length·uphill
    overshoot: Array  # () that sum's squared norm
    height: Array  # ()
    f_here: Array  # ()
    best: Array  # () the greatest height so far; infinite after a pole
    cap: Array  # () the least of the tangent planes' greatest heights
    f_low: Array  # ()
    f_high: Array  # ()


def scatter(rows: int, n: int) -> Array:
    """A fixed table of well-spread numbers in [0, 1)."""
    cell = jnp.arange(1, rows * n + 1, dtype=jnp.uint32).reshape(rows, n)
    cell = cell * jnp.uint32(0x9E3779B9)
    return ((cell ^ (cell >> 15)) * jnp.uint32(0x2C1B3C6D)) / 2.0**32


def search_remainder(
    f: Objective, region: Region, slope: Array, starts: int, steps: int
) -> Remainder:
    """Climb ±h from `starts` points each, and ±f from one."""
    value, gradient = f.value_and_gradient(region.anchor)
    free = region.reach > 0
    axes = jnp.where(free, region.axes, 1.0)
    floor, ceiling = -(1 - _MARGIN) * region.below / axes, (1 - _MARGIN) * region.above / axes
    tangent = jnp.where(free, gradient, 0)
    noise_floor = _ROUNDING * (jnp.abs(value) + total(jnp.abs(slope * region.anchor)))

    def ascent(sign: Array, tilt: Array, g: Array) -> Array:
        """Long steps would blow rounding noise up into a real move, so it counts as 0."""
        excess = g - tilt * slope
        return jnp.where(~free | (abs(excess) < _ROUNDING * abs(slope)), 0, sign * excess * axes)

    def step(sign: Array, tilt: Array, index: Array, c: _Climber) -> _Climber:
        """Towards the maximum of sign·(f − tilt·slope·d), by a Barzilai-Borwein step."""
        point = _project(c.point + c.length * c.uphill, c.overshoot, floor, ceiling)
        f_here, g_here = f.value_and_gradient(region.anchor + point * axes)
        uphill = ascent(sign, tilt, g_here)
        move = point - c.point
        linear, tangential, rise_before, rise_now, distance, steepness, outward, norm, corner = (
            sums(
                *(slope * axes * point, tangent * axes * point),
                *(c.uphill * move, uphill * move, move**2),
                *(
                    uphill**2,
                    uphill * point,
                    point**2,
                    jnp.maximum(uphill * floor, uphill * ceiling),
                ),
            )
        )
        height = sign * (f_here - value - tilt * linear)

        # Look for a pole along this step, and along the ray from the anchor.
        broken = (index > 0) & _jumps(rise_before, rise_now, height - c.height, noise_floor)
        broken |= _jumps(tangential, sign * outward + tilt * linear, f_here - value, noise_floor)
        broken |= ~jnp.isfinite(height + rise_now)

        bend, length = rise_before - rise_now, _long_step(steepness)
        length = jnp.where((index > 0) & (bend > 0), jnp.minimum(distance / bend, length), length)
        return _Climber(
            point=point,
            uphill=uphill,
            length=length,
            overshoot=norm + length * (2 * outward + length * steepness),
            height=height,
            f_here=f_here,
            best=jnp.where(broken, jnp.inf, jnp.maximum(c.best, height)),
            cap=jnp.minimum(c.cap, height - outward + jnp.minimum(corner, jnp.sqrt(steepness))),
            f_low=jnp.minimum(c.f_low, f_here),
            f_high=jnp.maximum(c.f_high, f_here),
        )

    def climb(sign: Array, tilt: Array, heading: Array) -> _Climber:
        heading = jnp.where(heading == 0, ascent(sign, tilt, gradient), heading * (ceiling - floor))
        length, zero = _long_step(total(heading**2)), jnp.float64(0)
        start = _Climber(
            point=jnp.zeros(f.size),
            uphill=heading,
            length=length,
            overshoot=zero + _LONG_STEP**2,
            height=zero,
            f_here=value,
            best=zero,
            cap=zero + jnp.inf,
            f_low=value,
            f_high=value,
        )
        c = jax.lax.fori_loop(0, steps, partial(step, sign, tilt), start)

        # f may have a value on the walls, where it has no gradient.
        y = jnp.where(c.point >= ceiling, region.high, region.anchor + c.point * axes)
        at_walls = c.height + sign * (f(jnp.where(c.point <= floor, region.low, y)) - c.f_here)
        return c._replace(best=jnp.fmax(jnp.maximum(c.best, c.cap), at_walls))

    # A heading of 0 follows the gradient; the others make for corners.
    corners = jnp.where(scatter(starts - 2, f.size) < 0.5, -1.0, 1.0)
    headings = jnp.concatenate([jnp.zeros((2, f.size)), jnp.ones((1, f.size)), corners])
    tilts = jnp.ones(starts + 1).at[0].set(0)
    signs = jnp.array([-1.0, 1.0])
    found = jax.vmap(jax.vmap(climb, (None, 0, 0)), (0, None, None))(signs, tilts, headings)

    fall, rise = coarsen(found.best[:, 1:].max(axis=1))
    f_fall = jnp.maximum(value - found.f_low.min(), found.best[0, 0])
    f_rise = jnp.maximum(found.f_high.max() - value, found.best[1, 0])
    slack = _SLACK * (f_fall + f_rise)
    at_ends = signs[:, None, None] * found.uphill[:, 1:] / axes[None, None]
    drift = jnp.abs(at_ends + (slope - gradient)[None, None]).sum(axis=(0, 1))
    bounded = jnp.isfinite(found.best).all()
    return Remainder(
        low=jnp.where(bounded, -fall, -jnp.inf),
        high=jnp.where(bounded, rise, jnp.inf),
        f_low=jnp.where(bounded, value - coarsen(f_fall + slack), -jnp.inf),
        f_high=jnp.where(bounded, value + coarsen(f_rise + slack), jnp.inf),
        contribution=jnp.where(free, coarsen(drift * region.reach), 0),
    )


def _jumps(slope_before: Array, slope_after: Array, change: Array, noise_floor: Array) -> Array:
    """Whether a segment's change in height goes against what the slopes at its ends allow.

    For a ratio, rising at both ends and yet ending lower is exactly what a pole does. Rising at
    first and then losing far more than the last slope explains is what a spike does.
    """
    way = jnp.sign(slope_before)
    return way * change < 1.25 * jnp.minimum(way * slope_after, 0) - noise_floor


def _long_step(steepness: Array) -> Array:
    return _LONG_STEP / jnp.sqrt(steepness + 1e-280)


def _project(point: Array, squared_norm: Array, floor: Array, ceiling: Array) -> Array:
    """Project onto a box ∩ the unit ball: clip(t·point) for the greatest t ≤ 1 that fits.

    The squared norm is concave in t², so Newton's steps from below stay inside the ball.
    """
    t = jax.lax.rsqrt(jnp.maximum(squared_norm, 1))
    for _ in range(2):
        clipped = projection_box(t * point, floor, ceiling)
        norm, inside = sums(clipped**2, jnp.where(clipped == t * point, clipped**2, 0))
        t = jnp.minimum(t * jnp.sqrt(1 + jnp.maximum(1 - norm, 0) / (inside + 1e-280)), 1)
    return projection_box(t * point, floor, ceiling)
