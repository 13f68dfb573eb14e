"""Projected gradient ascent, in units of the ellipsoid's axes.

h is f's remainder: f less its linear part. An ascent approaches a maximum from below, and so would
miss f(μ) whenever μ is itself an extremum, as 0 is of a norm. So it also reports the greatest value
that its tangent planes allow, which is a true bound if what it maximises is concave.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax
from optax.projections import projection_box

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.lockstep import repeat
from afe_jax._numerics.sums import sums
from afe_jax.bounds import poles
from afe_jax.bounds.projection import TINY, Slab, Walls, fit_to_ball, project_to_slab
from afe_jax.bounds.step_rules import barzilai_borwein, take_step

_Rule: TypeAlias = optax.GradientTransformation | None  # the user's optimizer


class Scaled(NamedTuple):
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


class Iterate(NamedTuple):
    """Of an ascent of sign·h over the region or, given a slab, of sign·f over its part in that."""

    point: Array  # (n,)
    uphill: Array  # (n,) the gradient of sign·h
    step: Array  # (n,) the next target is point + step
    length: Array  # () of that step, per unit of the gradient
    squared_norm: Array  # () of that target
    level: Array  # () its part along the slab's normal
    push: Array  # () what the linear part adds to that
    height: Array  # () sign·h at the point
    intercept: Array  # () its tangent plane's height at the anchor; infinite before the first step
    best: Array  # () the greatest height so far of what is maximised
    cap: Array  # () the least of the tangent planes' greatest heights
    evidence: poles.Evidence


def first_iterate(target: Array, slab: Slab | None = None, push: Numeric = 0.0) -> Iterate:
    """At the anchor, with a first step to `target` plus `push` along the slab's normal."""
    zero = jnp.float64(0)
    squared_norm, level = sums(target**2, target * (0 if slab is None else slab.normal))
    return Iterate(
        point=jnp.zeros_like(target),
        uphill=target,
        step=target,
        length=zero + 1,
        squared_norm=squared_norm,
        level=level,
        push=zero + push,
        height=zero,
        intercept=zero + jnp.inf,
        best=zero if slab is None else jnp.where(slab.low * slab.high <= 0, zero, -jnp.inf),
        cap=zero + jnp.inf,
        evidence=poles.Evidence(zero, zero, zero, zero, zero),
    )


def ascend(scaled: Scaled, sign: Array, c: Iterate, steps: int, rule: _Rule = None) -> Iterate:
    def top_of_box(uphill: Array) -> tuple[Array, ...]:
        return (jnp.maximum(uphill * scaled.walls.floor, uphill * scaled.walls.ceiling),)

    def step(c: Iterate) -> Iterate:
        target = c.point + c.step
        scale = fit_to_ball(target, c.squared_norm, scaled.walls, passes=1)
        point = projection_box(scale * target, *scaled.walls)
        c, _, (squares, on_box) = _move(scaled, sign, c, point, top_of_box)
        cap = c.intercept + jnp.minimum(jnp.sqrt(squares), on_box)
        return c._replace(best=jnp.maximum(c.best, c.height), cap=jnp.minimum(c.cap, cap))

    return _repeat(step, scaled, sign, c, None, steps, rule)


def ascend_in_slab(
    scaled: Scaled, slab: Slab, sign: Array, c: Iterate, steps: int, rule: _Rule = None
) -> Iterate:
    steepness = sign * slab.steepness

    def step(before: Iterate) -> Iterate:
        point, along, across = project_to_slab(
            before.point + before.step - before.level * slab.normal,
            jnp.maximum(before.squared_norm - before.level**2, 0),
            before.level + before.push,
            scaled.walls,
            slab,
        )
        # The projection gives Lagrange multipliers: `price` for the ball, and `face_price` for the
        # slab. With them, the last tangent plane is maximised coordinate by coordinate.
        price = jnp.maximum(1 / across - 1, 0) / (2 * before.length) + TINY
        pull = (along / across - before.level) / before.length
        tilted, face_price = before.uphill + pull * slab.normal, steepness - pull
        top = projection_box(tilted / (2 * price), *scaled.walls)

        def terms(uphill: Array) -> tuple[Array, ...]:
            return slab.normal * uphill, slab.normal * point, top * (tilted - price * top)

        c, change, (squares, up, here, gain) = _move(scaled, sign, before, point, terms)
        face = jnp.where(face_price > 0, slab.high, slab.low)
        last_cap = before.intercept + price + gain + face_price * face
        cap = c.intercept + _top_of_ball(jnp.maximum(squares - up**2, 0), up + steepness, slab)
        return c._replace(
            level=here + c.length * up,
            push=jnp.clip(c.length * steepness, -1e100, 1e100),
            best=jnp.maximum(c.best, sign * change),
            cap=jnp.minimum(c.cap, jnp.fmin(last_cap, cap)),
        )

    return _repeat(step, scaled, sign, c, slab, steps, rule)


def _move(
    scaled: Scaled,
    sign: Array,
    c: Iterate,
    point: Array,
    terms: Callable[[Array], tuple[Array, ...]],
) -> tuple[Iterate, Array, tuple[Array, ...]]:
    """The iterate at `point`, f's change there, and the sums of uphill² and of `terms(uphill)`."""
    change, tilt = scaled.at(point)
    uphill, move, has_moved = sign * tilt, point - c.point, c.intercept < jnp.inf
    linear, tangential, rise_before, rise, distance, outward, norm, squares, *others = sums(
        *(scaled.slope * point, scaled.tangent * point),
        *(c.uphill * move, uphill * move, move**2),
        *(uphill * point, point**2, uphill**2),
        *terms(uphill),
    )
    height = sign * (change - linear)
    distance = jnp.where(has_moved, distance, jnp.nan)
    length = barzilai_borwein(c.length, distance, rise_before - rise, squares)

    # Look for a pole along the ray from the anchor, and along this step.
    evidence = poles.read_segment(tangential, sign * outward + linear, change)
    on_step = jnp.where(has_moved, poles.spike(rise_before, rise, height - c.height), 0)
    moved = c._replace(
        point=point,
        uphill=uphill,
        step=length * uphill,
        length=length,
        squared_norm=norm + length * (2 * outward + length * squares),
        height=height,
        intercept=height - outward,
        evidence=c.evidence.merge(evidence._replace(spike=jnp.maximum(evidence.spike, on_step))),
    )
    return moved, change, (squares, *others)


def _repeat(
    step: Callable[[Iterate], Iterate],
    scaled: Scaled,
    sign: Array,
    c: Iterate,
    slab: Slab | None,
    steps: int,
    rule: _Rule,
) -> Iterate:
    """Ascend by the default rule, and again by the user's optimizer, which can only raise `best`.

    Alone, one that scales each coordinate would stop short of a maximum on the ball's surface.
    """
    chex.assert_equal_shape([c.point, c.step, scaled.anchor, *scaled.walls])
    end = repeat(step, steps, c, (scaled, sign, slab))
    if rule is None:
        return end
    linear = sign * scaled.slope * (slab is not None)  # in a slab, f is maximised and not h

    def height_at(point: Array) -> Array:
        point = projection_box(point, *scaled.walls)
        return sign * scaled.at(point)[0] + (linear - sign * scaled.slope) @ point

    def steer(_: Array, carry: tuple[Iterate, optax.OptState]) -> tuple[Iterate, optax.OptState]:
        c = step(carry[0])
        height, uphill = c.height + linear @ c.point, c.uphill + linear
        move, state = take_step(rule, carry[1], c.point, height, uphill, height_at)
        target = c.point + move
        norm, level = sums(target**2, target * (0 if slab is None else slab.normal))
        return c._replace(step=move, squared_norm=norm, level=level, push=0 * level), state

    other, _ = jax.lax.fori_loop(0, steps, steer, (c, rule.init(c.point)))
    return end._replace(best=jnp.where(other.best > end.best, other.best, end.best))


def _top_of_ball(squared_across: Array, along: Array, slab: Slab) -> Array:
    """The greatest height of a plane through 0, over the ball's part in the slab."""
    level = along * jax.lax.rsqrt(squared_across + along**2 + TINY)
    bounded = jnp.clip(jnp.clip(level, slab.low, slab.high), -1, 1)
    on_face = bounded * along + jnp.sqrt(squared_across * (1 - bounded**2))
    return jnp.where(bounded == level, jnp.sqrt(squared_across + along**2), on_face)
