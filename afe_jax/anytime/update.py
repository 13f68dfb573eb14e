"""Takes in a batch and forms the interval: sections 2, 4 and 5 of docs/derivation.md."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Numeric, along, over_values, times
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.progress import Progress, first_status
from afe_jax._core.rounding import FLOAT64_ERROR
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary, confidence
from afe_jax.anytime.state import Martingale, Split, State
from afe_jax.bounds.region import Region, Remainder
from afe_jax.noise.base import Box, Step
from afe_jax.result import Status

_COARSE = 1000  # times the rounding that the means themselves bring


def start(problem: Problem, valid: Numeric) -> State:
    seen, zeros, zero = problem.no_samples(), jnp.zeros(problem.shape), jnp.float64(0)
    affine = problem.f.structure.affine

    def of_output(f: Objective) -> tuple[Martingale, Split, Array]:
        value, gradient = f.value_and_gradient(zeros) if affine else (zero, zeros)
        deferred = seen.count if problem.noise.defers_penalty(seen) else None
        martingale = Martingale(
            weight=zero, slope=zeros, gain=zero, penalty=zero, deferred=deferred
        )
        split = Split(
            gradient=gradient,
            estimate=zero + jnp.nan,
            remainder=zero if affine else zero + jnp.inf,
            contribution=seen.count + 1 / problem.n,
            rounding=zero,
            least_rounding=zero,
            is_coarse=jnp.bool_(False),
            hints=None if affine else problem.bounds.start_hints(f),
        )
        return martingale, split, jnp.isfinite(gradient + value).all()

    martingale, split, is_finite = problem.f.per_output(of_output)
    progress = Progress.start(problem, seen, valid)
    status = first_status((valid & ~is_finite.all(), Status.NONFINITE), (True, progress.status))
    return State(
        progress=replace(progress, status=status),
        seen=seen,
        pooled=problem.sampling.start(seen),
        evidence=problem.noise.start(seen),
        anchor=confidence.find_anchor(problem, seen),
        martingale=martingale,
        split=split,
        bet=jnp.zeros(problem.f.outputs.shape),
    )


def update(problem: Problem, before: State, batch: Moments, finish: Array) -> State:
    """`finish` is about the greatest half-width at which each output could be done."""
    state = observe(problem, before, batch)
    box = confidence.find_box(problem, state, confidence.region_delta(problem))
    region = confidence.find_region(problem, state, box, confidence.region_delta(problem))

    def of_output(
        f: Objective, martingale: Martingale, split: Split, bet: Array, finish: Array
    ) -> tuple[Martingale, Split, Array, Array]:
        earlier = replace(before, martingale=martingale, split=split, bet=bet)
        martingale = _accumulate(problem, earlier, batch, state, box)
        now = replace(state, martingale=martingale, split=earlier.split)
        return martingale, *_form_interval(problem, f, now, region, finish)

    martingale, split, low, high = problem.f.per_output(
        of_output, before.martingale, before.split, before.bet, finish
    )
    progress = _narrow(problem, state.progress, low, high, split.estimate)
    return replace(state, progress=progress, martingale=martingale, split=split)


def observe(problem: Problem, state: State, batch: Moments) -> State:
    """Add the batch to the statistics that all outputs share."""
    seen, estimate = state.seen.merge(batch), _batch_estimate(problem, state, batch)
    return replace(
        state,
        seen=seen,
        pooled=problem.sampling.observe(state.pooled, state.seen, batch, estimate),
        evidence=problem.noise.observe(state.evidence, batch, state.anchor),
        anchor=confidence.find_anchor(problem, seen),
    )


def _batch_estimate(problem: Problem, before: State, batch: Moments) -> Array:
    """Y: the batch stands for the unseen rows, and the seen rows for themselves."""
    unseen = along(problem.sampling.unseen_share(before.seen.count), batch.mean)
    estimate = (1 - unseen) * before.seen.mean + unseen * batch.mean
    return jnp.where(batch.counts > 0, estimate, before.anchor)


def _accumulate(
    problem: Problem, before: State, batch: Moments, after: State, box: Box
) -> Martingale:
    """Add the batch to the sums, with the slope, bet and anchor that were fixed before it."""
    noise, sampling, earlier, pulls = (
        problem.noise,
        problem.sampling,
        before.martingale,
        before.seen.count,
    )
    weighted_slope = jnp.where(before.bet > 0, before.bet * before.split.gradient, 0)  # λa
    is_random = (batch.count > 0) & (batch.count < sampling.unseen(pulls))
    per_sample = jnp.where(is_random, sampling.unseen_share(pulls) / batch.count, 0)
    step = Step(weighted_slope * along(per_sample, batch.mean), batch, before.anchor, box)

    moved = weighted_slope * (_batch_estimate(problem, before, batch) - after.anchor)
    moved += earlier.slope * (before.anchor - after.anchor)
    deferred, penalties, carried = None, noise.penalty(step), earlier.penalty
    if earlier.deferred is not None:
        level = confidence.arm_level(problem, confidence.region_delta(problem))
        deferred, carried = earlier.deferred + penalties, jnp.float64(0)
        penalties = times(deferred, noise.scale_bound(after.seen, level) ** 2)
    gain, penalty = sums(over_values(moved), penalties)
    return Martingale(
        weight=earlier.weight + before.bet,
        slope=earlier.slope + weighted_slope,
        gain=earlier.gain + gain,
        penalty=carried + penalty,
        deferred=deferred,
    )


def _form_interval(
    problem: Problem, f: Objective, state: State, region: Region, finish: Array
) -> tuple[Split, Array, Array]:
    seen, anchor, martingale = state.seen, state.anchor, state.martingale
    center, width = martingale.gain / martingale.weight, boundary.half_width(problem, martingale)
    if f.structure.affine:
        value, gradient = f(anchor), state.split.gradient
        steepness = jnp.abs(gradient)
        remainder = _affine_remainder(problem, state, value)
    else:
        value, gradient = f.value_and_gradient(anchor)
        steepness = jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
        # An exact coordinate has no error to weigh, and may sit where its derivative is infinite.
        gradient = jnp.where(confidence.is_exact(problem, seen), 0, gradient)
        slope = jnp.where(martingale.weight > 0, martingale.slope / martingale.weight, gradient)
        slab = jnp.fmax(center - width, -jnp.inf), jnp.fmin(center + width, jnp.inf)
        region = replace(
            region,
            slab_low=slab[0],
            slab_high=slab[1],
            hints=state.split.hints,
            may_finish=~(width > finish),
        )
        remainder = problem.bounds.remainder(f, region, slope.ravel())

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

    half_range, contribution = (
        (remainder.high - remainder.low) / 2,
        contribution / all_contributions,
    )
    # The pad may be large only at this anchor, where f is.
    is_steady = f.structure.affine | (jnp.abs(rounding - state.split.rounding) < 0.01 * rounding)
    least_share = jnp.fmin(jnp.fmax(jnp.maximum(low, -high) / jnp.abs(value), 0), 1)
    split = Split(
        gradient=gradient,
        # Step back from the anchor to the means, or many rare arms would add up to a bias.
        estimate=value + shift,
        remainder=jnp.where(half_range < jnp.inf, jnp.maximum(half_range, 0), jnp.inf),
        contribution=jnp.where(jnp.isfinite(contribution), contribution, 1 / problem.n),
        rounding=rounding,
        least_rounding=_finite_or_zero(rounding * jnp.where(is_steady, 1, least_share)),
        is_coarse=rounding > _COARSE * FLOAT64_ERROR * (jnp.abs(value) + size),
        hints=remainder.hints,
    )
    return split, low, high


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _affine_remainder(problem: Problem, state: State, value: Array) -> Remainder:
    to_end = partial(times, state.split.gradient)
    ends = [to_end(end - state.anchor) for end in confidence.possible_box(problem, state.seen)]
    fall, rise = sums(over_values(jnp.minimum(*ends)), over_values(jnp.maximum(*ends)))
    return Remainder(
        low=jnp.float64(0),
        high=jnp.float64(0),
        f_low=value + fall,
        f_high=value + rise,
        contribution=jnp.ones(problem.f.size),
    )


def _narrow(problem: Problem, before: Progress, low: Array, high: Array, value: Array) -> Progress:
    """Intersect with the earlier intervals, unless a search made them: its miss would stay."""
    known = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    low, high = jnp.where(known, low, -jnp.inf), jnp.where(known, high, jnp.inf)
    if problem.encloses:
        overlap = (low <= before.high) & (high >= before.low)
        low = jnp.where(overlap, jnp.maximum(low, before.low), low)
        high = jnp.where(overlap, jnp.minimum(high, before.high), high)
    value = jnp.where(jnp.isnan(value), (low + high) / 2, jnp.clip(value, low, high))
    return replace(before, rounds=before.rounds + 1, value=value, low=low, high=high)
