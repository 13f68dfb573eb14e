"""Projected-gradient search for the range of the remainder h over a confidence region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from optax.projections import projection_box

from afe_jax._checks import Array
from afe_jax._objective import Objective
from afe_jax._sums import sums, total
from afe_jax.bounds.region import Region, Remainder

# The search stays this share of the box inside it, as entropy and square roots have no finite
# gradient on the edge of a range.
_MARGIN = 1e-4
_LONG_STEP = 1e3  # in radii: far enough that the projection lands on the best boundary point
_ROUNDING = 1e-13


class _Climber(NamedTuple):
    point: Array  # (n,) in units of the ellipsoid's axes
    uphill: Array  # (n,)
    length: Array  # () the next point is the projection of point + length·uphill
    overshoot: Array  # () that sum's squared norm
    height: Array  # ()
    best: Array  # ()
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
    noise_floor = _ROUNDING * (jnp.abs(value) + total(jnp.abs(slope * region.anchor)))

    def climb(sign: Array, tilt: Array, heading: Array) -> _Climber:
        """Maximise sign·(f − tilt·slope·d), with Barzilai-Borwein step lengths."""

        def step(index: Array, c: _Climber) -> _Climber:
            point = _project(c.point + c.length * c.uphill, c.overshoot, floor, ceiling)
            f_here, g_here = f.value_and_gradient(region.anchor + point * axes)
            uphill = jnp.where(free, sign * (g_here - tilt * slope) * axes, 0)
            move = point - c.point
            linear, rise_before, rise_now, distance, steepness, outward, norm = sums(
                slope * axes * point,
                *(c.uphill * move, uphill * move, move**2),
                *(uphill**2, uphill * point, point**2),
            )
            height = sign * (f_here - value - tilt * linear)

            # Uphill at both ends of a step, yet lower after it: f has a pole or a jump between.
            drop = c.height - height - noise_floor
            broken = (index > 0) & (rise_before > 0) & (rise_now > 0) & (drop > 0)
            broken |= ~jnp.isfinite(height + rise_now)

            bend, length = rise_before - rise_now, _long_step(steepness)
            length = jnp.where(
                (index > 0) & (bend > 0), jnp.minimum(distance / bend, length), length
            )
            return _Climber(
                point=point,
                uphill=uphill,
                length=length,
                overshoot=norm + length * (2 * outward + length * steepness),
                height=height,
                best=jnp.where(broken, jnp.inf, jnp.maximum(c.best, height)),
                f_low=jnp.minimum(c.f_low, f_here),
                f_high=jnp.maximum(c.f_high, f_here),
            )

        at_anchor = jnp.where(free, sign * (gradient - tilt * slope) * axes, 0)
        heading = jnp.where(heading == 0, at_anchor, heading * (ceiling - floor))
        length, zero = _long_step(total(heading**2)), jnp.float64(0)
        start = _Climber(
            jnp.zeros(f.n), heading, length, zero + _LONG_STEP**2, zero, zero, value, value
        )
        return jax.lax.fori_loop(0, steps, step, start)

    # A heading of 0 follows the gradient; the others make for corners.
    corners = jnp.where(scatter(starts - 2, f.n) < 0.5, -1.0, 1.0)
    headings = jnp.concatenate([jnp.zeros((2, f.n)), jnp.ones((1, f.n)), corners])
    tilts = jnp.ones(starts + 1).at[0].set(0)
    signs = jnp.array([-1.0, 1.0])
    found = jax.vmap(jax.vmap(climb, (None, 0, 0)), (0, None, None))(signs, tilts, headings)

    fall, rise = found.best[:, 1:].max(axis=1)
    at_ends = signs[:, None, None] * found.uphill[:, 1:] / axes[None, None]
    drift = jnp.abs(at_ends + (slope - gradient)[None, None])
    bounded = jnp.isfinite(found.best).all()
    return Remainder(
        low=jnp.where(bounded, -fall, -jnp.inf),
        high=jnp.where(bounded, rise, jnp.inf),
        f_low=jnp.where(bounded, found.f_low.min(), -jnp.inf),
        f_high=jnp.where(bounded, found.f_high.max(), jnp.inf),
        blame=jnp.where(free, drift.sum(axis=(0, 1)) * region.reach, 0),
    )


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
