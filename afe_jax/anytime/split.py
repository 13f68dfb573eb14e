"""Splits an output into a linear part and a remainder: docs/theory/derivation.md, sections 1, 5."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import FLOAT64_ERROR, sum_error
from afe_jax._numerics.arrays import Array, over_values, times
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import sums, total
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence
from afe_jax.anytime.guarantee import NO_ENDS, Guarantee, LinearPart
from afe_jax.anytime.state import Split, State
from afe_jax.bounds.value_range import affine_range

_COARSE = 1000  # times the rounding that the means themselves bring


def form_interval(
    guarantee: Guarantee, f: Objective, state: State, finish: Array
) -> tuple[Split, Array, Array, Array | np.bool_]:
    """With whether the output is known exactly. If not, low > high leaves it no value at all."""
    problem, seen, anchor = guarantee.problem, state.seen, state.anchor
    martingale, is_settled = state.martingale, confidence.is_exact(problem, seen)
    if f.structure.affine:
        value, gradient = f(anchor), state.split.gradient
        is_settled |= gradient == 0
    else:
        value, gradient = f.value_and_gradient(anchor)
    steepness = jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
    if not f.structure.affine:  # an exact coordinate may sit where its derivative is infinite
        gradient = jnp.where(is_settled, 0, gradient)
    is_exact = is_settled.all() if problem.sampling.is_finite else np.False_
    magnitude = problem.sampling.magnitude(anchor, jnp.asarray(problem.noise.magnitude()))
    size, to_means = sums(
        over_values(steepness * magnitude), over_values(times(gradient, seen.mean - anchor))
    )
    widths = {x: boundaries.half_width(state.boundary, martingale, x) for x in set(guarantee.odds)}
    linear = LinearPart(
        value=value,
        slope=jnp.where(martingale.weight > 0, martingale.slope / martingale.weight, gradient),
        center=martingale.gain / martingale.weight,
        fall=widths[guarantee.odds[0]],
        rise=widths[guarantee.odds[1]],
    )
    floor, ceiling = confidence.possible_box(problem, seen)
    if not f.structure.affine:
        least, most = ends = guarantee.range_of(f, (floor, ceiling), gradient)
    else:
        ends = NO_ENDS
        least, most = (value + x for x in affine_range(gradient, floor - anchor, ceiling - anchor))
    # The anchor is kept off a range's edges, which would bias the estimate of a rare event.
    split = replace(state.split, gradient=gradient, slope=gradient, estimate=value + to_means)
    split, low, high = guarantee.bound(f, replace(state, split=split), linear, ends, finish)

    low, high = jnp.fmax(low, least), jnp.fmin(high, most)
    may_be_empty = guarantee.keeps_earlier_intervals and ~is_exact
    low, high = select(may_be_empty, (low, high), (jnp.fmin(low, most), jnp.fmax(high, least)))
    low = jnp.fmax(least, -jnp.inf) if guarantee.unused[0] else low
    high = jnp.fmin(most, jnp.inf) if guarantee.unused[1] else high
    rounding = f.rounding_error(anchor) + FLOAT64_ERROR * size
    pad = guarantee.pad(f, rounding, high - low)
    low, high = computed_once(low - pad), computed_once(high + pad)

    # Until the pad settles, it may be large only because f is large at this anchor.
    is_steady = f.structure.affine | (jnp.abs(rounding - split.rounding) < 0.01 * rounding)
    least_share = jnp.fmin(jnp.fmax(jnp.maximum(low, -high) / jnp.abs(value), 0), 1)
    least_rounding = rounding * jnp.where(is_steady, 1, least_share)
    contribution = split.contribution / total(split.contribution)
    split = replace(
        split,
        remainder=jnp.where(split.remainder < jnp.inf, jnp.maximum(split.remainder, 0), jnp.inf),
        contribution=jnp.where(jnp.isfinite(contribution), contribution, 1 / problem.n),
        rounding=rounding,
        least_rounding=jnp.where(jnp.isfinite(least_rounding), least_rounding, 0),
        is_coarse=rounding > _COARSE * sum_error(f.size) * (jnp.abs(value) + size),
    )
    return split, low, high, is_exact
