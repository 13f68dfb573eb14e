"""Chooses the next counts and bet from past samples.

A round is a fraction of the forecast run: a large one while the end is far, and just enough to
land when it is near. Validity asks only that every active arm is sampled and that bR < 1; the
constants here were tuned for cost alone.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem, first_status
from afe_jax._core.sums import sums, total
from afe_jax.anytime.forecast import CAP, SURCHARGE, Arms, Forecast, describe_arms, forecast_run
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import State
from afe_jax.anytime.update import linear_level
from afe_jax.result import Status

_TAKE_ALL = 0.75  # a request for this share of an arm's unseen rows takes them all


class _Standing(NamedTuple):
    """Where the run stands against its forecast."""

    pulls: Array  # () so far
    forecast_pulls: Array  # ()
    forecast_variance: Array  # () Σ importanceᵢ²/countsᵢ
    spent: Array  # () the cost so far, as a fraction of the forecast's
    needed: Array  # () the fraction of the forecast run that would end this one


def plan(problem: Problem, goal: Goal, costs: Array, state: State) -> State:
    pulls, progress = state.seen.count, state.progress
    arms = describe_arms(problem, goal, state)
    forecast = forecast_run(problem, goal, costs, state, arms)
    standing = _take_stock(problem, goal, costs, state, arms, forecast)
    fraction = _pace(goal, standing.spent, jnp.maximum(standing.needed, 0))

    # Without a finite forecast, double all arms alike and bet nothing.
    blind = ~((fraction * standing.forecast_pulls * forecast.weight < jnp.inf) & (fraction > 0))
    wanted = jnp.where(blind, standing.pulls / problem.n, fraction * forecast.counts)
    counts = jnp.where(arms.active, jnp.maximum(jnp.ceil(reduce_precision(wanted, 11, 9)), 1), 0)
    unseen = problem.unseen(pulls)
    counts = jnp.where(counts > _TAKE_ALL * unseen, unseen, counts)
    if problem.max_pulls is not None:
        fitted = _fit_to_budget(counts, arms.active, problem.max_pulls - standing.pulls)
        counts = jnp.minimum(fitted, unseen)

    # λ is the forecast's Λ, in proportion to the precision that these counts really give.
    inverse = jnp.where(arms.active & (counts < unseen), 1 / counts, 0)
    size, variance, widest, most_pulled = sums(
        counts, arms.importance**2 * inverse, maxima=[arms.reach * inverse, pulls + counts]
    )
    share = jnp.fmin(standing.forecast_variance / variance, 2 * size / standing.forecast_pulls)
    bet = jnp.where(blind, 0, jnp.minimum(share * forecast.weight, CAP / widest))

    too_many = problem.exceeds_limit(standing.pulls + size, most_pulled)
    if problem.sizes is None and problem.max_pulls is None:
        # Refuse early what even a generous reading of the forecast rules out.
        hopeful = jnp.sqrt(jnp.minimum(standing.spent, 1)) * standing.forecast_pulls
        too_many |= ~blind & (hopeful > problem.pull_limit)
    is_lost = (progress.rounds > 0) & jnp.isinf(progress.high - progress.low)
    is_lost &= blind | ~jnp.isfinite(state.outlook.estimate)
    status = first_status(
        (~progress.running, progress.status),
        (too_many & is_lost, Status.NONFINITE),
        (too_many, goal.status_at_limit(progress)),
    )
    return replace(state, progress=replace(progress, request=counts, status=status), bet=bet)


def _take_stock(
    problem: Problem, goal: Goal, costs: Array, state: State, arms: Arms, forecast: Forecast
) -> _Standing:
    pulls, martingale, squares = state.seen.count, state.martingale, arms.importance**2
    inverse = jnp.where(arms.active, 1 / forecast.counts, 0)
    room = forecast.counts - SURCHARGE * forecast.weight * arms.reach
    drawn, cost, forecast_pulls, forecast_cost, variance, charged_variance, maturity = sums(
        pulls,
        costs * pulls,
        forecast.counts,
        costs * forecast.counts,
        squares * inverse,
        jnp.where(arms.active, squares / room, 0),
        state.outlook.contribution * jnp.where(arms.active, jnp.maximum(pulls, 1) * inverse, 1),
    )

    # A fraction x of the forecast run adds xΛ* to Λ and xΨ* to Ψ. Find the x at which
    # (ℓ + Ψ + xΨ*)/(Λ + xΛ*) + remainder/(1 + x/maturity) is the width that ends the run.
    width, side = goal.finish_line(state.outlook.estimate)
    width = jnp.maximum(width, forecast.width)
    owed = linear_level(problem) + state.outlook.penalty - width * martingale.weight
    owed -= side * martingale.gain
    income = forecast.weight * (width - forecast.weight * charged_variance / 2)
    a = income / maturity
    b = income - owed / maturity - arms.remainder * forecast.weight
    c = owed + arms.remainder * martingale.weight
    needed = (jnp.sqrt(jnp.maximum(b**2 + 4 * a * c, 0)) - b) / (2 * a)
    return _Standing(drawn, forecast_pulls, variance, cost / forecast_cost, needed)


def _pace(goal: Goal, spent: Array, needed: Array) -> Array:
    """The size of this round. Like `spent` and `needed`, it is a fraction of the forecast run."""
    if goal.is_decision:  # the gap is a guess, so grow slowly and look often near the end
        size = jnp.clip(needed / 4, 0.03 * spent, 0.4 * spent)
    else:
        landing = jnp.where(needed > 0.2 * spent, 0.85 * needed, needed + 0.005 * spent)
        # Noise inflates an early forecast by 1/spent at most, so its square root is a safe stride.
        stride = jnp.sqrt(spent * (spent + needed)) / 3 - spent
        size = jnp.minimum(landing, jnp.clip(stride, spent, 15 * spent))
    return jnp.where(spent > 0, size, 1e-300)


def _fit_to_budget(counts: Array, active: Array, left: Array) -> Array:
    """A round that would leave too little for another takes all that is left."""
    size, arms = sums(counts, active)
    spare = jnp.where(size > arms, (counts - 1) / (size - arms), 1 / arms) * (left - arms)
    fitted = jnp.where(active, 1 + jnp.floor(spare), 0)
    fitted += active & (jnp.arange(counts.size) < left - total(fitted))
    return jnp.where(left - size < jnp.maximum(arms, 0.1 * size), fitted, counts)
