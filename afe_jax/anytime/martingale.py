"""Adds a batch to one output's martingale: sections 2 and 10 of docs/derivation.md."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array, along, over_values, times
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence, normal
from afe_jax.anytime.state import Boundary, Martingale, State
from afe_jax.noise.base import Box, Step

_CAP_SLACK = 1.05  # rounding must not put a planned bet into arrears


def start(problem: Problem, seen: Moments, may_fall_short: bool) -> Martingale:
    zero = jnp.float64(0)
    return Martingale(
        weight=zero,
        slope=seen.mean,
        gain=zero,
        penalty=zero,
        deferred=seen.count if problem.noise.defers_penalty(seen) else None,
        guard=zero if problem.is_normal else None,
        arrears=seen.count if may_fall_short else None,
    )


def batch_estimate(problem: Problem, before: State, batch: Moments) -> Array:
    """Y: the batch stands for the unseen rows, and the seen rows for themselves."""
    unseen = along(problem.sampling.unseen_share(before.seen.count), batch.mean)
    estimate = (1 - unseen) * before.seen.mean + unseen * batch.mean
    return jnp.where(batch.counts > 0, estimate, before.anchor)


def accumulate(
    problem: Problem, before: State, batch: Moments, after: State, box: Box | None
) -> tuple[Martingale, Boundary]:
    """Add the batch to the sums, with the slope, bet and anchor that were fixed before it."""
    noise, earlier, boundary = problem.noise, before.martingale, before.boundary
    unseen, pulls = problem.sampling.unseen(before.seen.count), before.seen.count
    is_random = (batch.count > 0) & (batch.count < unseen)
    per_sample = jnp.where(is_random, problem.sampling.unseen_share(pulls) / batch.count, 0)
    bets, arrears = _bets_of_arms(problem, before, batch, per_sample)
    bets = along(bets, batch.mean)
    weighted_slope = jnp.where(bets > 0, bets * before.split.slope, 0)  # λa
    weight = weighted_slope * along(per_sample, batch.mean)  # b

    moved = weighted_slope * (batch_estimate(problem, before, batch) - after.anchor)
    moved += earlier.slope * (before.anchor - after.anchor)
    deferred, carried = None, earlier.penalty
    penalties = noise.penalty(Step(weight, batch, before.anchor, boundary.sharpness, box))
    if earlier.deferred is not None:
        level = confidence.arm_level(problem, confidence.region_delta(problem))
        deferred, carried = earlier.deferred + penalties, jnp.float64(0)
        penalties = times(deferred, noise.scale_bound(after.seen, level) ** 2)
    if problem.is_normal:  # the finite-population correction
        penalties *= jnp.where(is_random, 1 - batch.count / unseen, 0)
    reach = noise.reach(weight, before.anchor, after.seen, after.evidence)
    gain, penalty, widest = sums(over_values(moved), penalties, maxima=[reach])

    guard = earlier.guard
    if guard is not None and noise.is_always_capped:
        guard = jnp.maximum(guard, (normal.quantile(problem) * widest) ** 2 / 2)
    elif noise.is_always_capped:
        boundary = boundaries.charge(boundary, penalty, widest)
    martingale = Martingale(
        weight=earlier.weight + before.bet,
        slope=earlier.slope + weighted_slope,
        gain=earlier.gain + gain,
        penalty=carried + penalty,
        deferred=deferred,
        guard=guard,
        arrears=arrears,
    )
    return martingale, boundary


def _bets_of_arms(
    problem: Problem, before: State, batch: Moments, per_sample: Array
) -> tuple[Array, Array | None]:
    """Each arm takes the round's bet and its arrears, as far as its samples and the cap allow."""
    noise, arrears, slope = problem.noise, before.martingale.arrears, before.split.slope
    if arrears is None:
        return jnp.full(problem.n, before.bet), None
    sharpness = before.boundary.sharpness
    reach = noise.reach(slope, before.anchor, before.seen, before.evidence) * per_sample
    reach *= jnp.where(noise.is_always_capped | (sharpness > 1), sharpness, 0)
    reach *= not problem.is_normal  # there, the guard pays for a heavy weight
    is_missing = confidence.active_arms(problem, before) & (batch.count == 0)
    is_missing |= ~jnp.isfinite(over_values(slope))
    owed = before.bet + arrears
    paid = jnp.where(is_missing, 0, jnp.fmin(owed, _CAP_SLACK * noise.cap / reach))
    return paid, owed - paid
