"""Climbs by projected Barzilai-Borwein steps, in units of the ellipsoid's axes.

A climb sees a range from the inside, which would miss f(μ) whenever μ is itself an extremum, as
0 is of a norm. So it also reports how high its tangent planes allow the summit to be, which is a
true bound if what it climbs is concave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from optax.projections import projection_box

from afe_jax._core.arrays import Array, Numeric
from afe_jax._core.objective import Objective
from afe_jax._core.sums import sums
from afe_jax.bounds import poles
from afe_jax.bounds.projection import TINY, Slab, Walls, fit_to_ball, project_to_slab

_LONG_STEP = 1e3  # in radii: far enough that the projection lands on the best boundary point
_SETTLED = 1e-8  # a squared step this short would measure the bend by its rounding


class Terrain(NamedTuple):
    """f about the anchor. A point u stands for anchor + axes·u, and slopes are per unit of u."""

    f: Objective
    anchor: Array  # (n,)
    axes: Array  # (n,) 0 where a coordinate is known
    walls: Walls
    value: Array  # () f(anchor)
    tangent: Array  # (n,) its gradient there
    slope: Array  # (n,) the linear part's

    def at(self, point: Array) -> tuple[Array, Array]:
        """f − f(anchor), and the gradient of h."""
        value, gradient = self.f.value_and_gradient(self.anchor + point * self.axes)
        return value - self.value, self.tilt(gradient * self.axes)

    def tilt(self, gradient: Array) -> Array:
        """Long steps would blow rounding noise up into a real move, so it counts as 0."""
        excess = gradient - self.slope
        is_noise = jnp.abs(excess) < poles.resolution(self.f) * jnp.abs(self.slope)
        return jnp.where((self.axes == 0) | is_noise, 0, excess)


class Climber(NamedTuple):
    """It climbs sign·h over the region or, given a slab, sign·f over the region's part in that."""

    point: Array  # (n,)
    uphill: Array  # (n,) the gradient of sign·h
    length: Array  # () the next target is point + length·uphill
    squared_norm: Array  # () of that target
    level: Array  # () its part along the slab's normal
    push: Array  # () what the linear part adds to that
    height: Array  # () sign·h at the point
    intercept: Array  # () its tangent plane's height at the anchor; infinite before the first step
    best: Array  # () the greatest height so far of what is climbed
    cap: Array  # () the least of the tangent planes' greatest heights
    signs: poles.Signs


def long_step(squared_norm: Array) -> Array:
    return _LONG_STEP * jax.lax.rsqrt(squared_norm + TINY)


def set_out(target: Array, slab: Slab | None = None, push: Numeric = 0.0) -> Climber:
    """A climber at the anchor, bound for `target` plus `push` along the slab's normal."""
    zero = jnp.float64(0)
    squared_norm, level = sums(target**2, target * (0 if slab is None else slab.normal))
    return Climber(
        point=jnp.zeros_like(target),
        uphill=target,
        length=zero + 1,
        squared_norm=squared_norm,
        level=level,
        push=zero + push,
        height=zero,
        intercept=zero + jnp.inf,
        best=zero if slab is None else jnp.where(slab.low * slab.high <= 0, zero, -jnp.inf),
        cap=zero + jnp.inf,
        signs=poles.Signs(zero, zero, zero, zero, zero),
    )


def climb(terrain: Terrain, sign: Array, c: Climber, steps: int) -> Climber:
    def top_of_box(uphill: Array) -> tuple[Array, ...]:
        return (jnp.maximum(uphill * terrain.walls.floor, uphill * terrain.walls.ceiling),)

    def step(_: Array, c: Climber) -> Climber:
        target = c.point + c.length * c.uphill
        scale = fit_to_ball(target, c.squared_norm, terrain.walls, passes=1)
        point = projection_box(scale * target, *terrain.walls)
        c, _, (squares, on_box) = _move(terrain, sign, c, point, top_of_box)
        cap = c.intercept + jnp.minimum(jnp.sqrt(squares), on_box)
        return c._replace(best=jnp.maximum(c.best, c.height), cap=jnp.minimum(c.cap, cap))

    return jax.lax.fori_loop(0, steps, step, c)


def climb_in_slab(terrain: Terrain, slab: Slab, sign: Array, c: Climber, steps: int) -> Climber:
    steepness = sign * slab.steepness

    def step(_: Array, before: Climber) -> Climber:
        point, along, across = project_to_slab(
            before.point + before.length * before.uphill - before.level * slab.normal,
            jnp.maximum(before.squared_norm - before.level**2, 0),
            before.level + before.push,
            terrain.walls,
            slab,
        )
        # With the projection's multipliers as prices for the ball and the slab, the highest point
        # of the last tangent plane is found coordinate by coordinate.
        price = jnp.maximum(1 / across - 1, 0) / (2 * before.length) + TINY
        pull = (along / across - before.level) / before.length
        lean, toll = before.uphill + pull * slab.normal, steepness - pull
        top = projection_box(lean / (2 * price), *terrain.walls)

        def terms(uphill: Array) -> tuple[Array, ...]:
            return slab.normal * uphill, slab.normal * point, top * (lean - price * top)

        c, change, (squares, up, here, gain) = _move(terrain, sign, before, point, terms)
        last_cap = before.intercept + price + gain + toll * jnp.where(toll > 0, slab.high, slab.low)
        cap = c.intercept + _top_of_ball(jnp.maximum(squares - up**2, 0), up + steepness, slab)
        return c._replace(
            level=here + c.length * up,
            push=jnp.clip(c.length * steepness, -1e100, 1e100),
            best=jnp.maximum(c.best, sign * change),
            cap=jnp.minimum(c.cap, jnp.fmin(last_cap, cap)),
        )

    return jax.lax.fori_loop(0, steps, step, c)


def _move(
    terrain: Terrain,
    sign: Array,
    c: Climber,
    point: Array,
    terms: Callable[[Array], tuple[Array, ...]],
) -> tuple[Climber, Array, tuple[Array, ...]]:
    """The climber at `point`, f's change there, and the sums of uphill² and of `terms(uphill)`."""
    change, tilt = terrain.at(point)
    uphill, move, has_moved = sign * tilt, point - c.point, c.intercept < jnp.inf
    linear, tangential, rise_before, rise, distance, outward, norm, squares, *others = sums(
        *(terrain.slope * point, terrain.tangent * point),
        *(c.uphill * move, uphill * move, move**2),
        *(uphill * point, point**2, uphill**2),
        *terms(uphill),
    )
    height, bend, length = sign * (change - linear), rise_before - rise, long_step(squares)
    length = jnp.where(has_moved & (bend > 0), jnp.clip(distance / bend, TINY, length), length)
    length = jnp.where(has_moved & (distance < _SETTLED), c.length, length)

    # Look for a pole along the ray from the anchor, and along this step.
    signs = poles.read_segment(tangential, sign * outward + linear, change)
    on_step = jnp.where(has_moved, poles.spike(rise_before, rise, height - c.height), 0)
    moved = c._replace(
        point=point,
        uphill=uphill,
        length=length,
        squared_norm=norm + length * (2 * outward + length * squares),
        height=height,
        intercept=height - outward,
        signs=c.signs.merge(signs._replace(spike=jnp.maximum(signs.spike, on_step))),
    )
    return moved, change, (squares, *others)


def _top_of_ball(squared_across: Array, along: Array, slab: Slab) -> Array:
    """The greatest height of a plane through 0, over the ball's part in the slab."""
    level = along * jax.lax.rsqrt(squared_across + along**2 + TINY)
    bounded = jnp.clip(jnp.clip(level, slab.low, slab.high), -1, 1)
    on_face = bounded * along + jnp.sqrt(squared_across * (1 - bounded**2))
    return jnp.where(bounded == level, jnp.sqrt(squared_across + along**2), on_face)
