"""Takes in a batch and forms the interval: sections 4 and 5 of docs/derivation.md."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Flag, along, over_values, times
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.progress import Progress, first_status
from afe_jax._core.rounding import FLOAT64_ERROR
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence, normal, schedule
from afe_jax.anytime import martingale as martingales
from afe_jax.anytime.state import Boundary, Martingale, Split, State, Supply
from afe_jax.bounds.region import Region, Remainder
from afe_jax.result import Status

_MOST_PULL = 1.5
_COARSE = 1000  # times the rounding that the means themselves bring


def start(problem: Problem, valid: Flag, is_hosted: bool, kept_for: str | None) -> State:
    seen, zeros, zero = problem.no_samples(), jnp.zeros(problem.shape), jnp.float64(0)
    affine = problem.f.structure.affine

    def of_output(f: Objective) -> tuple[Martingale, Boundary, Split, Array]:
        value, gradient = f.value_and_gradient(zeros) if affine else (zero, zeros)
        split = Split(
            gradient=gradient,
            slope=gradient,
            gradient_variance=zeros if problem.is_normal and not affine else None,
            estimate=zero + jnp.nan,
            remainder=zero if affine else zero + jnp.inf,
            contribution=seen.count + 1 / problem.n,
            rounding=zero,
            least_rounding=zero,
            is_coarse=jnp.bool_(False),
            hints=None if affine or problem.is_normal else problem.bounds.start_hints(f),
        )
        martingale, is_finite = (
            martingales.start(problem, seen, is_hosted),
            jnp.isfinite(gradient + value).all(),
        )
        return martingale, boundaries.start(problem, kept_for), split, is_finite

    martingale, boundary, split, is_finite = problem.f.per_output(of_output)
    progress = Progress.start(problem, seen, valid)
    status = first_status((valid & ~is_finite.all(), Status.NONFINITE), (True, progress.status))
    return State(
        progress=replace(progress, status=status),
        seen=seen,
        pooled=problem.sampling.start(seen),
        evidence=problem.noise.start(seen),
        anchor=confidence.find_anchor(problem, seen),
        supply=Supply(reserve=seen.count, free_rounds=jnp.int32(0)) if is_hosted else None,
        martingale=martingale,
        boundary=boundary,
        split=split,
        bet=jnp.zeros(problem.f.outputs.shape),
    )


def update(problem: Problem, before: State, batch: Moments, finish: Array) -> State:
    """`finish` is about the greatest half-width at which each output's interval may be read."""
    state, box, region = observe(problem, before, batch), None, None
    if boundaries.needs_region(problem):
        box = confidence.find_box(problem, state, confidence.region_delta(problem))
        region = confidence.find_region(problem, state, box, confidence.region_delta(problem))
    draws = problem.is_normal and not problem.f.structure.affine
    errors = normal.draw_errors(problem, state) if draws else None

    def of_output(f: Objective, own: dict[str, Any], finish: Array) -> tuple[Any, ...]:
        martingale, boundary = martingales.accumulate(
            problem, replace(before, **own), batch, state, box
        )
        now = replace(state, martingale=martingale, boundary=boundary, split=own["split"])
        return martingale, boundary, *_form_interval(problem, f, now, region, errors, finish)

    own = {name: getattr(before, name) for name in ("martingale", "boundary", "split", "bet")}
    martingale, boundary, split, low, high = problem.f.per_output(of_output, own, finish)
    progress = _narrow(problem, state.progress, low, high, split.estimate)
    return replace(state, progress=progress, martingale=martingale, boundary=boundary, split=split)


def observe(problem: Problem, state: State, batch: Moments) -> State:
    """Add the batch to the statistics that all outputs share."""
    seen, estimate = state.seen.merge(batch), martingales.batch_estimate(problem, state, batch)
    return replace(
        state,
        seen=seen,
        pooled=problem.sampling.observe(state.pooled, state.seen, batch, estimate),
        evidence=problem.noise.observe(state.evidence, batch, state.anchor),
        anchor=confidence.find_anchor(problem, seen),
    )


def _form_interval(
    problem: Problem,
    f: Objective,
    state: State,
    region: Region | None,
    errors: Array | None,
    finish: Array,
) -> tuple[Split, Array, Array]:
    seen, anchor, martingale, split = state.seen, state.anchor, state.martingale, state.split
    center, width = (
        martingale.gain / martingale.weight,
        boundaries.half_width(state.boundary, martingale),
    )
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
    size, shift, all_contributions = sums(
        over_values(steepness * problem.sampling.magnitude(anchor, problem.noise.magnitude())),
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
    least_rounding, contribution = (
        rounding * jnp.where(is_steady, 1, least_share),
        contribution / all_contributions,
    )
    split = replace(
        split,
        gradient=gradient,
        slope=gradient if f.structure.affine else _next_slope(problem, state, gradient, slope),
        estimate=estimate,
        remainder=jnp.where(half_range < jnp.inf, jnp.maximum(half_range, 0), jnp.inf),
        contribution=jnp.where(jnp.isfinite(contribution), contribution, 1 / problem.n),
        rounding=rounding,
        least_rounding=jnp.where(jnp.isfinite(least_rounding), least_rounding, 0),
        is_coarse=rounding > _COARSE * FLOAT64_ERROR * (jnp.abs(value) + size),
        hints=remainder.hints,
    )
    return split, low, high


def _next_slope(problem: Problem, state: State, gradient: Array, mean_slope: Array) -> Array:
    """Overshoot the gradient, so that ā sheds the errors of the early rounds' slopes.

    The remainder pays for ā − ∇f in the first order, and the variance only in the second.
    """
    spent = jnp.minimum(state.seen.count.sum() / state.progress.forecast, 1)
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
    reach, unknown = (
        jnp.sqrt(2 * boundaries.linear_level(problem) * drawn.variance),
        jnp.float64(jnp.inf),
    )
    return Remainder(
        low=drawn.mean - reach,
        high=drawn.mean + reach,
        f_low=-unknown,
        f_high=unknown,
        contribution=jnp.sqrt(drawn.gradient_variance / along(seen.count, seen.mean)).ravel(),
    )


def _narrow(problem: Problem, before: Progress, low: Array, high: Array, value: Array) -> Progress:
    """Intersect with the earlier intervals, unless a search made them: its miss would stay."""
    known = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    low, high = jnp.where(known, low, -jnp.inf), jnp.where(known, high, jnp.inf)
    if problem.encloses and not problem.is_normal:
        overlap = (low <= before.high) & (high >= before.low)
        low = jnp.where(overlap, jnp.maximum(low, before.low), low)
        high = jnp.where(overlap, jnp.minimum(high, before.high), high)
    value = jnp.where(jnp.isnan(value), (low + high) / 2, jnp.clip(value, low, high))
    return replace(before, rounds=before.rounds + 1, value=value, low=low, high=high)
