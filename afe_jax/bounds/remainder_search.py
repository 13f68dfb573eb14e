"""Searches a confidence region and its slab for the range of f. docs/search.md describes it.

Every round takes a glance: two steps up and down the remainder h, from where the last round ended.
The full search runs only in a round whose interval might end the run.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Objective
from afe_jax._core.seldom import seldom
from afe_jax._core.sums import total
from afe_jax.bounds import poles
from afe_jax.bounds.climb import Climber, Terrain, climb, climb_in_slab, long_step, set_out
from afe_jax.bounds.interval.enclosures import enclose_value
from afe_jax.bounds.projection import Walls, as_slab
from afe_jax.bounds.region import MARGIN, Region, Remainder, coarsen

_GLANCE_STEPS = 2
_LEAST_GAIN = 0.015  # of the slab's half-width, for which it pays to keep to the slab
_THIN = 0.8  # a thin slab has less than this share of the region's extent
_WAYS = (-1.0, 1.0)


class _Findings(NamedTuple):
    """The first axis is for the way down and the way up."""

    heights: Array  # (2,) the greatest of ∓(f − f(anchor))
    curves: Array  # (2,) the greatest of ∓h
    summits: Array  # (2, n)
    drift: Array  # (2, n) how far the gradient is there from the anchor's
    signs: poles.Signs  # each (2,)


def scatter(rows: int, n: int) -> Array:
    """A fixed table of well-spread numbers in [0, 1)."""
    cell = jnp.arange(1, rows * n + 1, dtype=jnp.uint32).reshape(rows, n)
    cell = cell * jnp.uint32(0x9E3779B9)
    return ((cell ^ (cell >> 15)) * jnp.uint32(0x2C1B3C6D)) / 2.0**32


def first_hints(n: int) -> Array:
    """Where the first round's two climbs begin."""
    return (scatter(2, n) - 0.25) / n**0.5


def search_remainder(
    f: Objective, region: Region, slope: Array, starts: int, steps: int
) -> Remainder:
    terrain, (least, most) = _as_terrain(f, region, slope), region.span(slope)
    slab_low, slab_high = region.slab(slope)
    faces, is_thin = (
        jnp.stack([-slab_low, slab_high]),
        slab_high - slab_low < _THIN * (most - least),
    )

    hints = first_hints(f.size) if region.hints is None else region.hints
    glance = jax.vmap(partial(_glance, terrain))(jnp.array(_WAYS), hints, faces)
    is_full = ~(_narrowest(glance, faces, is_thin) > region.finish) & ~(region.finish < 0)
    # Keeping to the slab makes a step three times as dear, and gains little if h is small or its
    # summits are near the slab's faces.
    levels = jnp.array(_WAYS) * jax.vmap(total)(terrain.slope[None] * glance.summits)
    gain = (glance.curves * (2 * (levels - faces) / (most - least)) ** 2).mean()
    in_slab = is_full & ~(is_thin & (gain < _LEAST_GAIN * faces.mean()))
    found, given = glance, (terrain, (region.low, region.high), faces, glance)
    for is_needed, keeps in ((is_full & ~in_slab, False), (in_slab, True)):
        search = partial(_search, starts=starts, steps=steps, in_slab=keeps)
        found = seldom(is_needed, search, found, *given)

    # The plan extrapolates from `low` and `high`. While the slab is wide, the extremes of f lie
    # along the slope, and say little about what h will add once it is thin.
    excess = coarsen(found.heights - faces)
    fall, rise = jnp.where(in_slab & is_thin, excess, jnp.maximum(excess, coarsen(found.curves)))
    f_fall, f_rise = (faces + excess) * (1 + MARGIN * jnp.sign(faces + excess) * ~is_thin)

    floor, ceiling = terrain.walls
    low, high = (region.anchor + wall * terrain.axes for wall in (floor, ceiling))
    signs = jax.tree.map(lambda x: jnp.maximum(*x), found.signs)
    in_doubt, lowest, highest = poles.judge_search(
        f, region.anchor, low, high, signs, region.fewest_samples
    )
    f_low = jnp.minimum(terrain.value - f_fall, jnp.where(in_doubt, lowest, jnp.inf))
    f_high = jnp.maximum(terrain.value + f_rise, jnp.where(in_doubt, highest, -jnp.inf))
    is_finite = jnp.isfinite(fall + rise)
    f_low, f_high = jnp.where(is_finite, f_low, -jnp.inf), jnp.where(is_finite, f_high, jnp.inf)
    # Where a gradient is infinite at the edge, the split is poor and f's own range is far tighter.
    if (enclosure := enclose_value(f, *map(jnp.asarray, (region.low, region.high)))) is not None:
        f_low, f_high = jnp.fmax(f_low, enclosure.lo), jnp.fmin(f_high, enclosure.hi)
    return Remainder(
        low=jnp.where(is_finite & ~in_doubt, -fall, -jnp.inf),
        high=jnp.where(is_finite & ~in_doubt, rise, jnp.inf),
        f_low=f_low,
        f_high=f_high,
        contribution=coarsen((found.drift[0] + found.drift[1]) * jnp.maximum(-floor, ceiling)),
        # Coarse hints keep rounding from growing round by round.
        hints=jnp.where(is_finite, reduce_precision(found.summits, 11, 5), first_hints(f.size)),
    )


def _as_terrain(f: Objective, region: Region, slope: Array) -> Terrain:
    value, gradient = f.value_and_gradient(region.anchor)
    is_free = region.reach > 0
    axes, scale = (jnp.where(is_free, x, 0) for x in (region.axes, (1 - MARGIN) / region.axes))
    return Terrain(
        f=f,
        anchor=region.anchor,
        axes=axes,
        walls=Walls(-scale * region.below, scale * region.above),
        value=value,
        tangent=jnp.where(is_free, gradient * axes, 0),
        slope=jnp.where(is_free, slope * axes, 0),
    )


def _drift(terrain: Terrain, sign: Array, c: Climber) -> Array:
    return jnp.abs(sign * c.uphill + terrain.slope - terrain.tangent)


def _glance(terrain: Terrain, sign: Array, hint: Array, face: Array) -> _Findings:
    c = climb(terrain, sign, set_out(hint), _GLANCE_STEPS)
    from_anchor = jnp.sqrt(total(terrain.tilt(terrain.tangent) ** 2))  # its tangent plane's cap
    curve = jnp.maximum(c.best, jnp.minimum(c.cap, from_anchor))
    return _Findings(face + curve, curve, c.point, _drift(terrain, sign, c), c.signs)


def _narrowest(glance: _Findings, faces: Array, is_thin: Array) -> Array:
    """About the least half-width that a full search might give. It is at most the glance's own."""
    width = faces.mean()
    at_least = jnp.where(is_thin, width / 2, glance.signs.change.mean() / 4)
    at_least = jnp.maximum(at_least, width - glance.curves.mean())
    return jnp.minimum(at_least, glance.heights.mean())


def _search(
    terrain: Terrain,
    box: tuple[Array, Array],
    faces: Array,
    glance: _Findings,
    starts: int,
    steps: int,
    in_slab: bool,
) -> _Findings:
    """Climb from the glance's summit, along the gradient, and towards corners of the box."""
    slab = as_slab(terrain.slope, -faces[0], faces[1], terrain.walls) if in_slab else None
    n, (floor, ceiling) = terrain.f.size, terrain.walls
    sides = jnp.concatenate([jnp.ones((1, n)), jnp.zeros((1, n)), scatter(starts, n)])
    corners = jnp.where(sides[: starts - 1] > 0.5, ceiling[None], floor[None])
    # The gradient at a corner shows which coordinates matter far from the anchor, as a rare arm
    # does to a maximum.
    scouted = jnp.nan_to_num(jax.vmap(terrain.at)(corners)[1], posinf=0, neginf=0)

    def one_way(sign: Array, face: Array, glance: _Findings) -> _Findings:
        def one_climb(heading: Array, index: Array) -> tuple[Array, Climber]:
            length = jnp.where(index == 0, 1, long_step(total(heading**2)))
            if slab is None:
                c = climb(terrain, sign, set_out(length * heading), steps)
            else:
                push = jnp.where(index == 1, sign * jnp.minimum(length * slab.steepness, 1e100), 0)
                c = climb_in_slab(terrain, slab, sign, set_out(length * heading, slab, push), steps)
            return jnp.maximum(c.best, c.cap), c

        leads = jnp.where(sign * scouted * corners > 0, sign * scouted, 0)
        leads += 1e-3 * corners * (jnp.abs(scouted).max() + 1e-100)
        first = jnp.stack([glance.summits, sign * terrain.tilt(terrain.tangent)])
        tops, ends = jax.vmap(one_climb)(jnp.concatenate([first, leads]), jnp.arange(starts + 1))

        best = jnp.argmax(reduce_precision(ends.height, 11, 8))
        summit, height = ends.point[best], tops.max() + (0 if in_slab else face)
        at_walls = sign * (terrain.f(_onto_walls(terrain, box, summit)) - terrain.value)
        if not in_slab:
            at_walls += face - sign * total(terrain.slope * summit)
        drift = jax.vmap(partial(_drift, terrain, sign))(ends)
        return _Findings(
            heights=jnp.where(at_walls > height, at_walls, height),
            curves=jnp.maximum(ends.height.max(), glance.curves) if in_slab else tops.max(),
            summits=summit,
            drift=drift.sum(axis=0) + glance.drift,
            signs=glance.signs.merge(jax.tree.map(jnp.max, ends.signs)),
        )

    return jax.vmap(one_way)(jnp.array(_WAYS), faces, glance)


def _onto_walls(terrain: Terrain, box: tuple[Array, Array], point: Array) -> Array:
    """Across the margin. f may have a value on the box's edge, where it has no gradient."""
    floor, ceiling = ((1 - MARGIN) * wall for wall in terrain.walls)
    y = jnp.where(point >= ceiling, box[1], terrain.anchor + point * terrain.axes)
    return jnp.where(point <= floor, box[0], y)
