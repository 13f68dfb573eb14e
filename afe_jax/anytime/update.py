"""Takes in a batch and forms the interval. Validity rests on this file and confidence.py alone."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._core.arrays import Array, times
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem, Progress, first_status
from afe_jax._core.sums import sums, total
from afe_jax.anytime import confidence
from afe_jax.anytime.state import ArmEvidence, Martingale, Outlook, State
from afe_jax.bounds.region import Remainder
from afe_jax.noise import Bounded, SubGaussian, UnknownGaussian
from afe_jax.result import Status

_REGION_SHARE = 1 / 20  # δ₂/δ
_ROUNDING = 2.0**-49


def linear_level(problem: Problem) -> Array:
    """log(2/δ₁). An affine f with known noise needs no region, so δ₁ is all of δ."""
    needs_region = not problem.f.structure.affine or isinstance(problem.noise, UnknownGaussian)
    return jnp.log(2 / (problem.delta * (1 - _REGION_SHARE * needs_region)))


def start(problem: Problem, valid: Array) -> State:
    n, noise, zeros, zero = problem.n, problem.noise, jnp.zeros(problem.n), jnp.float64(0)
    seen = Moments.empty(n, not isinstance(noise, SubGaussian))
    finite, affine = problem.sizes is not None, problem.f.structure.affine
    value, gradient = problem.f.value_and_gradient(zeros) if affine else (zero, zeros)
    progress = Progress.start(n, valid)
    is_broken = valid & ~jnp.isfinite(gradient + value).all()
    status = first_status((is_broken, Status.NONFINITE), (True, progress.status))
    return State(
        progress=replace(progress, status=status),
        seen=seen,
        evidence=ArmEvidence(
            surprise=zeros if isinstance(noise, Bounded) else None,
            weight=zeros if finite else None,
            center=zeros if finite else None,
        ),
        martingale=Martingale(
            weight=zero,
            slope=zeros,
            gain=zero,
            penalty=zeros if isinstance(noise, UnknownGaussian) else zero,
        ),
        outlook=Outlook(
            anchor=confidence.find_anchor(problem, seen),
            gradient=gradient,
            scale_bound=zeros + jnp.inf if isinstance(noise, UnknownGaussian) else None,
            penalty=zero,
            estimate=jnp.float64(jnp.nan),
            remainder=jnp.float64(0 if affine else jnp.inf),
            contribution=zeros + 1 / n,
        ),
        bet=zero,
    )


def update(problem: Problem, state: State, batch: Moments) -> State:
    noise, region_delta = problem.noise, _REGION_SHARE * problem.delta
    seen = state.seen.merge(batch)
    anchor = confidence.find_anchor(problem, seen)
    evidence, martingale = _accumulate(problem, state, batch, anchor)

    scale_bound = None
    if isinstance(noise, UnknownGaussian):
        level = confidence.arm_level(problem, region_delta)
        scale_bound = confidence.gaussian_scale_bound(seen, level)

    if problem.f.structure.affine:
        value, gradient = problem.f(anchor), state.outlook.gradient
        steepness = jnp.abs(gradient)
        remainder = _affine_remainder(problem, seen, anchor, value, gradient)
    else:
        value, gradient = problem.f.value_and_gradient(anchor)
        steepness = jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
        # An exact arm has no error to weigh, and may sit where its derivative is infinite.
        gradient = jnp.where(confidence.is_exact(problem, seen.count), 0, gradient)
        slope = jnp.where(martingale.weight > 0, martingale.slope / martingale.weight, gradient)
        scale = noise.scale if isinstance(noise, SubGaussian) else scale_bound
        region = confidence.find_region(problem, seen, evidence, anchor, scale, region_delta)
        remainder = problem.bounds.remainder(problem.f, region, slope)

    size, shift, total_contribution = sums(
        steepness * _magnitude(problem, anchor),
        times(gradient, seen.mean - anchor),
        remainder.contribution,
    )
    penalty = martingale.penalty
    if scale_bound is not None:
        penalty = total(times(penalty, scale_bound**2))
    center = value + martingale.gain / martingale.weight
    width = (linear_level(problem) + penalty) / martingale.weight
    rounding = _ROUNDING * (jnp.abs(value) + size)
    # fmax and fmin skip a NaN, which here means that one of the two bounds is not known.
    low = jnp.fmax(center - width + remainder.low, remainder.f_low) - rounding
    high = jnp.fmin(center + width + remainder.high, remainder.f_high) + rounding

    # Step back from the anchor to the means, or many rare arms would add up to a bias.
    estimate = value + shift
    half_range = (remainder.high - remainder.low) / 2
    contribution = remainder.contribution / total_contribution
    outlook = Outlook(
        anchor=anchor,
        gradient=gradient,
        scale_bound=scale_bound,
        penalty=penalty,
        estimate=estimate,
        remainder=jnp.where(half_range < jnp.inf, jnp.maximum(half_range, 0), jnp.inf),
        contribution=jnp.where(jnp.isfinite(contribution), contribution, 1 / problem.n),
    )
    progress = _narrow(problem, state.progress, low, high, estimate)
    return replace(
        state,
        progress=progress,
        seen=seen,
        evidence=evidence,
        martingale=martingale,
        outlook=outlook,
    )


def _magnitude(problem: Problem, anchor: Array) -> Array:
    """The size of the numbers behind each mean. In a used-up table, rounding is the only error."""
    if problem.sizes is None:
        return jnp.abs(anchor)
    spread = problem.noise.scale if isinstance(problem.noise, SubGaussian) else problem.span
    return 16 * (jnp.abs(anchor) + spread)


def _accumulate(
    problem: Problem, state: State, batch: Moments, anchor: Array
) -> tuple[ArmEvidence, Martingale]:
    """Add the batch to the sums, with the slope, bet and anchor that were fixed before it."""
    noise, before, earlier, evidence = problem.noise, state.seen, state.martingale, state.evidence
    prior, drawn = state.outlook.anchor, batch.count > 0
    stake = jnp.where(state.bet > 0, state.bet * state.outlook.gradient, 0)  # λa

    # Y: the batch stands for the unseen rows, and the seen rows for themselves.
    unseen = jnp.where(drawn, problem.unseen_share(before.count), 0)
    estimate = jnp.where(drawn, (1 - unseen) * before.mean + unseen * batch.mean, prior)
    is_random = drawn & (batch.count < problem.unseen(before.count))
    sample_weight = jnp.where(is_random, jnp.abs(stake) * unseen / batch.count, 0)  # b

    if isinstance(noise, Bounded):
        span = confidence.unit(noise)
        surprise = (batch.sum_squares + batch.count * (batch.mean - prior) ** 2) / span**2
        evidence = replace(evidence, surprise=evidence.surprise + surprise)
        penalty = confidence.psi(sample_weight * problem.span) * surprise
    elif isinstance(noise, SubGaussian):
        penalty = batch.count * (sample_weight * noise.scale) ** 2 / 2
    else:
        penalty = batch.count * sample_weight**2 / 2

    if problem.sizes is not None:
        added = jnp.where(drawn, batch.count / unseen, 0)
        weight = evidence.weight + added
        center = evidence.center + added / jnp.maximum(weight, 1) * (estimate - evidence.center)
        evidence = replace(evidence, weight=weight, center=center)

    gain, summed_penalty = sums(
        stake * (estimate - anchor) + earlier.slope * (prior - anchor), penalty
    )
    return evidence, Martingale(
        weight=earlier.weight + state.bet,
        slope=earlier.slope + stake,
        gain=earlier.gain + gain,
        penalty=earlier.penalty + (penalty if earlier.penalty.ndim else summed_penalty),
    )


def _affine_remainder(
    problem: Problem, seen: Moments, anchor: Array, value: Array, gradient: Array
) -> Remainder:
    floor, ceiling = confidence.possible_box(problem, seen)
    ends = times(gradient, floor - anchor), times(gradient, ceiling - anchor)
    fall, rise = sums(jnp.minimum(*ends), jnp.maximum(*ends))
    return Remainder(
        low=jnp.float64(0),
        high=jnp.float64(0),
        f_low=value + fall,
        f_high=value + rise,
        contribution=jnp.ones(problem.n),
    )


def _narrow(problem: Problem, before: Progress, low: Array, high: Array, value: Array) -> Progress:
    """Intersect with the earlier intervals, unless a search made them: its miss would stay."""
    known = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    low, high = jnp.where(known, low, -jnp.inf), jnp.where(known, high, jnp.inf)
    if problem.bounds.encloses or problem.f.structure.affine:
        overlap = (low <= before.high) & (high >= before.low)
        low = jnp.where(overlap, jnp.maximum(low, before.low), low)
        high = jnp.where(overlap, jnp.minimum(high, before.high), high)
    value = jnp.where(jnp.isnan(value), (low + high) / 2, jnp.clip(value, low, high))
    return replace(before, rounds=before.rounds + 1, value=value, low=low, high=high)
