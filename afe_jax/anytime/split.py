"""Splits one output into a linear part and a remainder: docs/derivation.md, sections 4 and 5."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._core.arrays import Array, along, over_values, times
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.rounding import FLOAT64_ERROR
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence, normal, schedule
from afe_jax.anytime.state import Split, State
from afe_jax.bounds.region import Region, Remainder

_MOST_PULL = 1.5
_COARSE = 1000  # times the rounding that the means themselves bring


def form_interval(
    problem: Problem,
    f: Objective,
    state: State,
    region: Region | None,
    errors: Array | None,
    finish: Array,
) -> tuple[Split, Array, Array]:
    seen, anchor, martingale, split = state.seen, state.anchor, state.martingale, state.split
    center = martingale.gain / martingale.weight
    width = boundaries.half_width(state.boundary, martingale)
    value, gradient = (
        (f(anchor), split.gradient) if f.structure.affine else f.value_and_gradient(anchor)
    )
    steepness = jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
    if f.structure.affine:
        remainder, half_range = _affine_remainder(problem, state, value), jnp.float64(0)
    else:
        # An exact coordinate has no error to weigh, and may sit where its derivative is infinite.
        gradient = jnp.where(confidence.is_exact(problem, seen), 0, gradient)
        slope = jnp.where(martingale.weight > 0, martingale.slope / martingale.weight, gradient)
        if errors is not None:
            drawn = normal.draw_remainder(f, anchor, errors, slope)
            remainder, half_range = _drawn_remainder(problem, seen, drawn), jnp.sqrt(drawn.variance)
            split = replace(split, gradient_variance=drawn.gradient_variance)
        else:
            assert region is not None
            region = replace(
                region,
                slab_low=jnp.fmax(center - width, -jnp.inf),
                slab_high=jnp.fmin(center + width, jnp.inf),
                hints=split.hints,
                finish=finish,
            )
            remainder = problem.bounds.remainder(f, region, slope.ravel())
            half_range = (remainder.high - remainder.low) / 2

    if problem.is_normal:
        doubt = jnp.sqrt(normal.doubted_variance(problem, state, gradient))
        width += jnp.sqrt(2 * boundaries.linear_level(problem)) * doubt
        half_range = jnp.hypot(half_range, doubt)

    contribution = over_values(remainder.contribution.reshape(problem.shape))
    magnitude = problem.sampling.magnitude(anchor, jnp.asarray(problem.noise.magnitude()))
    drawn_so_far, size, shift, all_contributions = sums(
        seen.count,
        over_values(steepness * magnitude),
        over_values(times(gradient, seen.mean - anchor)),
        contribution,
    )
    rounding = f.rounding_error(anchor) + FLOAT64_ERROR * size
    # fmax and fmin skip a NaN, which here means that one of the two bounds is not known.
    low = jnp.fmax(value + center - width + remainder.low, remainder.f_low) - rounding
    high = jnp.fmin(value + center + width + remainder.high, remainder.f_high) + rounding

    estimate = value + shift  # back from the anchor to the means, or rare arms would add a bias
    if problem.is_normal:  # pooled means are biased too, where the counts follow the data
        is_exact = (
            confidence.is_exact(problem, seen) | (f.structure.affine & (gradient == 0))
        ).all()
        unbiased = value + center + (remainder.low + remainder.high) / 2
        estimate = jnp.where(jnp.isfinite(unbiased) & ~is_exact, unbiased, estimate)
        low, high = (
            jnp.where(is_exact, estimate + side * rounding, end)
            for side, end in ((-1, low), (1, high))
        )
    # The pad may be large only at this anchor, where f is.
    is_steady = f.structure.affine | (jnp.abs(rounding - split.rounding) < 0.01 * rounding)
    least_share = jnp.fmin(jnp.fmax(jnp.maximum(low, -high) / jnp.abs(value), 0), 1)
    least_rounding = rounding * jnp.where(is_steady, 1, least_share)
    contribution /= all_contributions
    split = replace(
        split,
        gradient=gradient,
        slope=gradient,
        estimate=estimate,
        remainder=jnp.where(half_range < jnp.inf, jnp.maximum(half_range, 0), jnp.inf),
        contribution=jnp.where(jnp.isfinite(contribution), contribution, 1 / problem.n),
        rounding=rounding,
        least_rounding=jnp.where(jnp.isfinite(least_rounding), least_rounding, 0),
        is_coarse=rounding > _COARSE * FLOAT64_ERROR * (jnp.abs(value) + size),
        hints=remainder.hints,
    )
    if not f.structure.affine and not problem.is_normal:
        split = replace(split, slope=_next_slope(problem, state, drawn_so_far, gradient, slope))
    return split, low, high


def _next_slope(
    problem: Problem, state: State, drawn: Array, gradient: Array, mean_slope: Array
) -> Array:
    """Overshoot the gradient, so that ā sheds the errors of the early rounds' slopes.

    The remainder pays for ā − ∇f in the first order, and the variance only in the second.
    """
    spent = jnp.minimum(drawn / state.progress.forecast, 1)
    pull = jnp.fmin(spent / schedule.pace(False, spent, 1 - spent, jnp.float64(1)), _MOST_PULL)
    drift = jnp.where(confidence.is_exact(problem, state.seen), 0, gradient - mean_slope)
    return gradient + jnp.where(jnp.isfinite(spent + drift), pull * drift, 0)


def _affine_remainder(problem: Problem, state: State, value: Array) -> Remainder:
    """h is 0, unless an arm is in arrears: then ā falls short of the gradient."""
    gradient, martingale = state.split.gradient, state.martingale
    ends = [
        times(gradient, end - state.anchor) for end in confidence.possible_box(problem, state.seen)
    ]
    falls, rises = over_values(jnp.minimum(*ends)), over_values(jnp.maximum(*ends))
    fall, rise = sums(falls, rises)
    low = high = jnp.float64(0)
    if martingale.arrears is not None:
        behind = martingale.arrears / martingale.weight
        low, high = sums(times(behind, falls), times(behind, rises))
    return Remainder(
        low=low,
        high=high,
        f_low=value + fall,
        f_high=value + rise,
        contribution=jnp.ones(problem.f.size),
    )


def _drawn_remainder(problem: Problem, seen: Moments, drawn: normal.Drawn) -> Remainder:
    """A range for h that is as sure as the anytime boundary, were h normal."""
    reach = jnp.sqrt(2 * boundaries.linear_level(problem) * drawn.variance)
    unknown = jnp.float64(jnp.inf)
    return Remainder(
        low=drawn.mean - reach,
        high=drawn.mean + reach,
        f_low=-unknown,
        f_high=unknown,
        contribution=jnp.sqrt(drawn.gradient_variance / along(seen.count, seen.mean)).ravel(),
    )
