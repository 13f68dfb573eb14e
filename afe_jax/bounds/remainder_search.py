"""Searches a confidence region and its slab for the range of f.

Every round makes a quick search: two steps each way on the remainder h, from where the last ended.
The full search runs only in a round whose interval might end the run.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.lax import reduce_precision

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.sparse_cond import sparse_cond
from afe_jax._numerics.sums import sums, total
from afe_jax.bounds import poles
from afe_jax.bounds.ascent import Iterate, Scaled, ascend, ascend_in_slab, first_iterate
from afe_jax.bounds.interval.enclosures import enclose_value
from afe_jax.bounds.projection import Walls, as_slab
from afe_jax.bounds.region import MARGIN, Region, Remainder, coarsen
from afe_jax.bounds.step_rules import long_step

_QUICK_STEPS = 2
_LEAST_GAIN = 0.015  # of the slab's half-width, for which it pays to keep to the slab
_THIN = 0.8  # a thin slab has less than this share of the region's extent
_SIGNS = (-1.0, 1.0)
_IN_SLAB = 2  # the full search's case that keeps to the slab; in case 1 it does not


class _Extrema(NamedTuple):
    """The first axis is for the way down and the way up."""

    heights: Array  # (2,) the greatest of ∓(f − f(anchor))
    remainders: Array  # (2,) the greatest of ∓h
    maximizers: Array  # (2, n)
    slope_change: Array  # (2, n) how far the gradient is there from the anchor's
    evidence: poles.Evidence  # each (2,)


def quasi_random(rows: int, n: int) -> Array:
    """A fixed table of well-spread numbers in [0, 1)."""
    cell = jnp.arange(1, rows * n + 1, dtype=jnp.uint32).reshape(rows, n)
    cell = cell * jnp.uint32(0x9E3779B9)
    return ((cell ^ (cell >> 15)) * jnp.uint32(0x2C1B3C6D)) / 2.0**32


def first_hints(n: int) -> Array:
    """Where the first round's two ascents begin."""
    return (quasi_random(2, n) - 0.25) / n**0.5


def search_remainder(
    f: Objective,
    region: Region,
    slope: Array,
    starts: int,
    steps: int,
    optimizer: optax.GradientTransformation | None,
) -> Remainder:
    scaled, (least, most) = _in_axis_units(f, region, slope), region.span(slope)
    slab_low, slab_high = region.slab(slope)
    faces = jnp.stack([-slab_low, slab_high])
    is_thin = slab_high - slab_low < _THIN * (most - least)

    hints = first_hints(f.size) if region.hints is None else region.hints
    quick = jax.vmap(partial(_quick_search, scaled))(jnp.array(_SIGNS), hints, faces)
    is_full = ~(_narrowest(quick, faces, is_thin) > region.finish) & ~(region.finish < 0)
    # Keeping to the slab triples a step's cost, and gains little if h is small or its maxima
    # are near the slab's faces.
    levels = jnp.array(_SIGNS) * jax.vmap(total)(scaled.slope[None] * quick.maximizers)
    gain = (quick.remainders * (2 * (levels - faces) / (most - least)) ** 2).mean()
    in_slab = is_full & ~(is_thin & (gain < _LEAST_GAIN * faces.mean()))
    case = jnp.where(in_slab, _IN_SLAB, is_full).astype(jnp.int32)
    search = partial(_full_search, starts, steps, optimizer)
    found = sparse_cond(case, search, quick, scaled, (region.low, region.high), faces, quick)

    # The planner forecasts from `low` and `high`. While the slab is wide, f's extrema lie along the
    # slope and understate what h will add later, so h's own extrema are reported too.
    excess = coarsen(found.heights - faces)
    at_least = jnp.where(in_slab & is_thin, -jnp.inf, coarsen(found.remainders))
    fall, rise = jnp.maximum(excess, at_least)
    f_fall, f_rise = (faces + excess) * (1 + MARGIN * jnp.sign(faces + excess) * ~is_thin)

    floor, ceiling = scaled.walls
    low, high = (region.anchor + wall * scaled.axes for wall in (floor, ceiling))
    # One pass of interval arithmetic serves both the searched box and the whole one.
    boxes = jnp.stack([low, region.low]), jnp.stack([high, region.high])
    ranges = jax.vmap(partial(enclose_value, f))(*boxes)
    searched, whole = (jax.tree.map(itemgetter(i), ranges) for i in range(2))
    evidence = jax.tree.map(lambda x: jnp.maximum(*x), found.evidence)
    is_suspect = poles.is_suspect(f, region, (low, high), searched, evidence, f_fall + f_rise)
    lowest, highest = searched or (-jnp.inf, jnp.inf)
    f_low = jnp.minimum(scaled.value - f_fall, jnp.where(is_suspect, lowest, jnp.inf))
    f_high = jnp.maximum(scaled.value + f_rise, jnp.where(is_suspect, highest, -jnp.inf))
    is_finite = jnp.isfinite(fall + rise)
    f_low, f_high = jnp.where(is_finite, f_low, -jnp.inf), jnp.where(is_finite, f_high, jnp.inf)
    # If a gradient is infinite on the box's edge, f's own range is far tighter than the search's.
    if whole is not None:
        f_low, f_high = jnp.fmax(f_low, whole.lo), jnp.fmin(f_high, whole.hi)
    return Remainder(
        low=jnp.where(is_finite & ~is_suspect, -fall, -jnp.inf),
        high=jnp.where(is_finite & ~is_suspect, rise, jnp.inf),
        f_low=f_low,
        f_high=f_high,
        contribution=coarsen(jnp.add(*found.slope_change) * jnp.maximum(-floor, ceiling)),
        # The next round starts here. Few bits keep rounding errors from growing round by round.
        hints=jnp.where(is_finite, reduce_precision(found.maximizers, 11, 5), first_hints(f.size)),
    )


def _in_axis_units(f: Objective, region: Region, slope: Array) -> Scaled:
    value, gradient = f.value_and_gradient(region.anchor)
    is_free = region.reach > 0
    axes, scale = (jnp.where(is_free, x, 0) for x in (region.axes, (1 - MARGIN) / region.axes))
    return Scaled(
        f=f,
        anchor=region.anchor,
        axes=axes,
        walls=Walls(-scale * region.below, scale * region.above),
        value=value,
        tangent=jnp.where(is_free, gradient * axes, 0),
        slope=jnp.where(is_free, slope * axes, 0),
    )


def _slope_change(scaled: Scaled, sign: Array, c: Iterate) -> Array:
    return jnp.abs(sign * c.uphill + scaled.slope - scaled.tangent)


def _quick_search(scaled: Scaled, sign: Array, hint: Array, face: Array) -> _Extrema:
    c = ascend(scaled, sign, first_iterate(hint), _QUICK_STEPS)
    from_anchor = jnp.sqrt(total(scaled.tilt(scaled.tangent) ** 2))  # its tangent plane's cap
    top = jnp.maximum(c.best, jnp.minimum(c.cap, from_anchor))
    return _Extrema(face + top, top, c.point, _slope_change(scaled, sign, c), c.evidence)


def _narrowest(quick: _Extrema, faces: Array, is_thin: Array) -> Array:
    """About the least half-width that a full search might give; at most the quick one's."""
    width = faces.mean()
    at_least = jnp.where(is_thin, width / 2, quick.evidence.change.mean() / 4)
    at_least = jnp.maximum(at_least, width - quick.remainders.mean())
    return jnp.minimum(at_least, quick.heights.mean())


def _full_search(
    starts: int,
    steps: int,
    optimizer: optax.GradientTransformation | None,
    case: Array,
    scaled: Scaled,
    box: tuple[Array, Array],
    faces: Array,
    quick: _Extrema,
) -> _Extrema:
    """Ascend from the quick search's best point, along the gradient, and towards corners."""
    n, (floor, ceiling), in_slab = scaled.f.size, scaled.walls, case == _IN_SLAB
    sides = jnp.concatenate([jnp.ones((1, n)), jnp.zeros((1, n)), quasi_random(starts, n)])
    corners = jnp.where(sides[: starts - 1] > 0.5, ceiling[None], floor[None])
    # The gradient at a corner shows which coordinates matter far from the anchor, as a rare arm
    # does to a maximum.
    at_corners = jnp.nan_to_num(jax.vmap(scaled.at)(corners)[1], posinf=0, neginf=0)

    def headings(sign: Array, best: Array) -> Array:
        directions = jnp.where(sign * at_corners * corners > 0, sign * at_corners, 0)
        directions += 1e-3 * corners * (jnp.abs(at_corners).max() + 1e-100)
        return jnp.concatenate([jnp.stack([best, sign * scaled.tilt(scaled.tangent)]), directions])

    # A row for each sign and start, as each further vmap traces the ascents again.
    signs, indices = np.repeat(_SIGNS, starts + 1), np.tile(np.arange(starts + 1), 2)
    rows = jax.vmap(headings)(jnp.array(_SIGNS), quick.maximizers).reshape(-1, n)
    lengths = jnp.where(indices == 0, 1, long_step(jax.vmap(total)(rows**2)))
    targets = lengths[:, None] * rows

    def freely(sign: Array, target: Array) -> Iterate:
        return ascend(scaled, sign, first_iterate(target), steps, optimizer)

    def within_slab() -> Iterate:
        def from_start(sign: Array, target: Array, push: Array) -> Iterate:
            c = first_iterate(target, slab, sign * push)
            return ascend_in_slab(scaled, slab, sign, c, steps, optimizer)

        slab = as_slab(scaled.slope, -faces[0], faces[1], scaled.walls)
        pushes = jnp.where(indices == 1, jnp.minimum(lengths * slab.steepness, 1e100), 0)
        return jax.vmap(from_start)(signs, targets, pushes)

    def best_of(sign: Array, face: Array, quick: _Extrema, ends: Iterate) -> _Extrema:
        top, highest, *seen = sums(
            maxima=[jnp.maximum(ends.best, ends.cap), ends.height, *ends.evidence]
        )
        maximizer = ends.point[jnp.argmax(reduce_precision(ends.height, 11, 8))]
        height = top + jnp.where(in_slab, 0, face)
        at_walls = sign * (scaled.f(_onto_walls(scaled, box, maximizer)) - scaled.value)
        at_walls += jnp.where(in_slab, 0, face - sign * total(scaled.slope * maximizer))
        slope_change = jax.vmap(partial(_slope_change, scaled, sign))(ends)
        return _Extrema(
            heights=jnp.where(at_walls > height, at_walls, height),
            remainders=jnp.where(in_slab, jnp.maximum(highest, quick.remainders), top),
            maximizers=maximizer,
            slope_change=sum(slope_change[1:], slope_change[0]) + quick.slope_change,
            evidence=quick.evidence.merge(poles.Evidence(*seen)),
        )

    ends = jax.lax.cond(in_slab, within_slab, lambda: jax.vmap(freely)(signs, targets))
    ends = jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), ends)
    return jax.vmap(best_of)(jnp.array(_SIGNS), faces, quick, ends)


def _onto_walls(scaled: Scaled, box: tuple[Array, Array], point: Array) -> Array:
    """The point, moved across MARGIN. f may have a value but no gradient on the box's edge."""
    floor, ceiling = ((1 - MARGIN) * wall for wall in scaled.walls)
    y = jnp.where(point >= ceiling, box[1], scaled.anchor + point * scaled.axes)
    return jnp.where(point <= floor, box[0], y)
