"""Projections onto a box ∩ the unit ball, and onto the part of that in a slab.

Each takes a fixed few passes over the coordinates. The result always lies in the set, and is close
to the nearest point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from optax.projections import projection_box

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.lockstep import repeat
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import sums, total

TINY = 1e-280
_PASSES = 3


class Walls(NamedTuple):
    floor: Array  # (n,) at most 0
    ceiling: Array  # (n,) at least 0


class Slab(NamedTuple):
    """The points with low ≤ normal·u ≤ high."""

    normal: Array  # (n,) of length 1, or 0
    low: Array  # ()
    high: Array  # ()
    steepness: Array  # () the length of the slope that it came from
    stretch: Array  # (2,) clip(stretch·normal) are the set's ends along ∓normal
    ends: Array  # (2,) normal·u there


class _Try(NamedTuple):
    """The point shrink·clip(along·normal + across·(the target's part across the normal))."""

    along: Array
    across: Array
    shrink: Array
    angle: Array  # normal·u before any wall is met
    excess: Array  # rises with the angle, and is 0 at the projection


_Bracket = tuple[_Try, _Try, Array, Array]  # its ends, then the next try's angle and boost


def fit_to_ball(
    target: Array, squared_norm: Array, walls: Walls, passes: int, most: float = 1
) -> Array:
    """The greatest t ≤ `most` at which clip(t·target) is in the ball.

    The squared norm is concave in t², so Newton's steps from below stay inside.
    """
    t = jax.lax.rsqrt(jnp.maximum(squared_norm, 1))
    for _ in range(passes):
        clipped = projection_box(t * target, *walls)
        norm, inside = sums(clipped**2, jnp.where(clipped == t * target, clipped**2, 0))
        t = jnp.minimum(t * jnp.sqrt(1 + jnp.maximum(1 - norm, 0) / (inside + TINY)), most)
    return t


def as_slab(slope: Array, low: Array, high: Array, walls: Walls) -> Slab:
    """The slab low ≤ slope·u ≤ high."""
    steepness = jnp.sqrt(total(slope**2) + TINY)
    normal = slope / steepness

    def end(sign: Array) -> tuple[Array, Array]:
        stretch = sign * fit_to_ball(sign * normal, jnp.float64(1), walls, 2, most=1e6)
        return stretch, total(normal * projection_box(stretch * normal, *walls))

    return Slab(
        normal, low / steepness, high / steepness, steepness, *jax.vmap(end)(jnp.array([-1.0, 1.0]))
    )


def project_to_slab(
    across: Array, squared_across: Array, along: Array, walls: Walls, slab: Slab
) -> tuple[Array, Array, Array]:
    """The projection of across + along·normal, which is about clip(a·normal + b·across); a; b.

    The slab's multiplier moves the target along the normal. Regula falsi brackets it, and a blend
    of the bracket's two points lies in the slab, even where the walls make it jump.
    """
    least = jax.lax.rsqrt(jnp.maximum(squared_across + along**2, 1))
    unconstrained = least * along

    def excess(angle: Array, level: Array) -> Array:
        found = jnp.clip(angle - unconstrained, level - slab.high, level - slab.low)
        return jnp.where(jnp.abs(found) < 1e-12, 0, found)  # or rounding would pick the bracket

    def share(low: _Try, high: _Try) -> Array:
        return jnp.clip(-low.excess / jnp.maximum(high.excess - low.excess, TINY), 0, 1)

    def point(at: _Try) -> Array:
        return at.shrink * projection_box(at.along * slab.normal + at.across * across, *walls)

    def narrow(carry: _Bracket) -> _Bracket:
        low, high, angle, boost = carry  # the boost makes up for the length that the walls cut off
        scale = jnp.clip(jnp.sqrt(jnp.maximum(1 - angle**2, 0) / (squared_across + TINY)), least, 1)
        boost = jnp.minimum(boost, 1 / scale)
        target = boost * angle * slab.normal + boost * scale * across
        clipped = projection_box(target, *walls)
        norm, inside, level = sums(
            clipped**2, jnp.where(clipped == target, clipped**2, 0), clipped * slab.normal
        )
        shrink = jax.lax.rsqrt(jnp.maximum(norm, 1))
        tried = _Try(boost * angle, boost * scale, shrink, angle, excess(angle, shrink * level))
        is_high = tried.excess > 0
        low, high = select(is_high, low, tried), select(is_high, tried, high)
        growth = jnp.sqrt(jnp.clip(1 + (1 - norm) / (inside + TINY), 0.25, 16))
        angle = low.angle + share(low, high) * (high.angle - low.angle)
        return low, high, angle, jnp.maximum(boost * growth, 1)

    zero, one = jnp.float64(0), jnp.float64(1)
    low, high = (
        _Try(slab.stretch[side], zero, one, sign * one, excess(sign * one, slab.ends[side]))
        for side, sign in enumerate((-1, 1))
    )
    start = jnp.clip(jnp.clip(unconstrained, slab.low, slab.high), -1, 1)
    first: _Bracket = low, high, start, one
    inputs = across, squared_across, along, walls, slab
    low, high, _, _ = repeat(narrow, _PASSES, first, inputs)
    weight = share(low, high)
    nearer = select(weight > 0.5, high, low)
    return (1 - weight) * point(low) + weight * point(high), nearer.along, nearer.across
