"""Adds a batch to one output's martingale: sections 2 and 10 of docs/theory/derivation.md."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along, over_values, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import sums, total
from afe_jax._problem.problem import Problem
from afe_jax.anytime import confidence
from afe_jax.anytime.state import Martingale, State
from afe_jax.noise.concentration import Step


def planned(before: State, batch: Moments) -> Array:
    """T: the counts that set each sample's weight. Only a study's batch can fall short of them."""
    return batch.count if before.martingale.arrears is None else before.progress.request


def batch_estimate(problem: Problem, before: State, batch: Moments) -> Array:
    """Y: the batch stands for the unseen rows, and the seen rows for themselves."""
    estimate = problem.sampling.mean_if(before.seen, batch.mean)
    return jnp.where(batch.counts > 0, estimate, before.anchor)


def slope_in_arrears(state: State) -> Array | None:
    """∇f − ā for an affine f, which is 0 unless a round fell short."""
    martingale, gradient = state.martingale, state.split.gradient
    if martingale.arrears is None:
        return None
    return times(along(times(martingale.arrears, 1 / martingale.weight), gradient), gradient)


def accumulate(
    problem: Problem, cap: float, before: State, batch: Moments, anchor: Array
) -> tuple[Martingale, Step]:
    """Add the batch with the slope and bet fixed before it, and move to the new `anchor`.

    The batch's penalty is left to the guarantee, which gets the `Step` to charge for.
    """
    earlier, pulls, counts = before.martingale, before.seen.count, planned(before, batch)
    is_random = (counts > 0) & (counts < problem.sampling.unseen(pulls))
    per_sample = jnp.where(is_random, problem.sampling.unseen_share(pulls) / counts, 0)
    offered: Array = jnp.full(problem.n, before.bet)
    placed, added, arrears = offered, before.bet, earlier.arrears
    if arrears is not None:
        offered = _offer(problem, cap, before, before.bet + arrears, per_sample)
        placed = offered * problem.sampling.delivered(pulls, counts, batch.count)
        # Λ may be any number. If it follows the mean shortfall, a shared one leaves no arrears.
        lost, size = sums((offered - placed) * counts, counts)
        added = jnp.maximum(before.bet - lost / jnp.maximum(size, 1), 0)
        arrears = added + arrears - placed

    def times_slope(bets: Array) -> Array:
        bets = along(bets, batch.mean)
        return jnp.where(bets > 0, bets * before.split.slope, 0)

    moved = times_slope(placed) * (batch_estimate(problem, before, batch) - anchor)
    moved += earlier.slope * (before.anchor - anchor)
    martingale = replace(
        earlier,
        weight=earlier.weight + added,
        slope=earlier.slope + times_slope(placed),
        gain=earlier.gain + total(over_values(moved)),
        arrears=arrears,
    )
    weight = times_slope(offered) * along(per_sample, batch.mean)
    return martingale, Step(weight, batch, before.anchor, before.boundary.sharpness, before.seen)


def _offer(problem: Problem, cap: float, before: State, owed: Array, per_sample: Array) -> Array:
    """Each arm's bet if all its samples come. How many do come may depend on their values."""
    noise, slope, sharpness = problem.noise, before.split.slope, before.boundary.sharpness
    reach = noise.reach(slope, before.anchor, before.seen, before.evidence) * per_sample
    reach *= jnp.where(noise.is_always_capped | (sharpness > 1), sharpness, 0)
    is_left_out = confidence.active_arms(problem, before) & (before.progress.request == 0)
    is_left_out |= ~jnp.isfinite(over_values(slope))
    return jnp.where(is_left_out, 0, jnp.fmin(jnp.maximum(owed, 0), cap / reach))
