"""Chooses the next counts and bets from past samples.

A round is a fraction of the forecast run: a large one while the end is far, and just enough to
land when it is near. Validity asks that every active arm is sampled and that bR < 1; the
constants here were tuned for cost alone.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.arrays import Array, Numeric
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.progress import first_status
from afe_jax._core.sums import sums, total
from afe_jax.anytime import ties
from afe_jax.anytime.boundary import linear_level
from afe_jax.anytime.confidence import active_arms
from afe_jax.anytime.forecast import CAP, SURCHARGE, Forecast, Needs, find_needs, forecast_run
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import Martingale, Split, State
from afe_jax.result import Status

_TAKE_ALL = 0.75  # a request for this share of an arm's unseen rows takes them all
_LEAST_LAST_ROUND = 0.1  # of the round before it, under a budget
_MOST_BET = 2  # times the round's share of the forecast samples
_BENEFIT_OF_DOUBT = 1000  # samples of each arm that f gets to show that it is not 0

_MOST_GROWTH = 15  # an estimate's round, over all the rounds before it
_STRIDE = 1 / 3  # of the safe stride
_FAR = 0.2  # of the samples so far: with more to go than this, a round stops short of the end
_APPROACH = 0.85  # of the way that such a round goes
_OVERSHOOT = 0.005  # of the samples so far, so that a last round does not just miss
_TEST_APPROACH, _TEST_LEAST_GROWTH, _TEST_MOST_GROWTH = 0.25, 0.03, 0.4


class _Position(NamedTuple):
    """Where one output stands against the forecast."""

    pulls: Array  # () so far
    forecast_pulls: Array  # ()
    forecast_variance: Array  # () Σ importanceᵢ²/countsᵢ
    spent: Array  # () the cost so far, as a fraction of the forecast's
    needed: Array  # () the fraction of the forecast run that would end this one


def plan(problem: Problem, goal: Goal, costs: Array, state: State) -> State:
    pulls, per_output, active = state.seen.count, problem.f.per_output, active_arms(problem, state)
    needs = find_needs(problem, goal, costs, state, active)
    forecast = forecast_run(problem, goal, costs, state, active, needs)

    def position_of(_: Objective, *parts: Needs | Martingale | Split | Array) -> _Position:
        return _find_position(problem, costs, pulls, active, forecast.counts, *parts)  # type: ignore[arg-type]

    finish, side = goal.finish_line(state.split.estimate)
    finish = jnp.maximum(finish, forecast.width)
    position = per_output(
        position_of, needs, state.martingale, state.split, forecast.weight, finish, side
    )
    drawn, forecast_pulls, spent = (
        x.max() for x in (position.pulls, position.forecast_pulls, position.spent)
    )
    needed = jnp.where(needs.is_idle, 0, position.needed).max()
    fraction = _pace(goal, spent, jnp.maximum(needed, 0))

    # Without a finite forecast, double all arms alike and bet nothing.
    blind = ~((fraction * forecast_pulls * forecast.weight.max() < jnp.inf) & (fraction > 0))
    blind |= ties.sees_no_variation(problem, state)
    wanted = jnp.where(blind, drawn / problem.n, fraction * forecast.counts)
    counts = _whole_counts(problem, state, active, wanted, drawn)

    def bet_of(_: Objective, needs: Needs, position: _Position, weight: Array) -> tuple[Array, ...]:
        """λ is the forecast's Λ, in proportion to the precision that these counts really give."""
        inverse = jnp.where(active & (counts < problem.sampling.unseen(pulls)), 1 / counts, 0)
        reach = 0 * inverse if needs.reach is None else needs.reach * inverse
        size, variance, widest, most_pulled = sums(
            counts, needs.importance**2 * inverse, maxima=[reach, pulls + counts]
        )
        share = jnp.fmin(position.forecast_variance / variance, _MOST_BET * size / forecast_pulls)
        return jnp.where(blind, 0, jnp.minimum(share * weight, CAP / widest)), size, most_pulled

    bet, size, most_pulled = per_output(bet_of, needs, position, forecast.weight)
    degenerate = goal.may_be_degenerate(state.split.estimate, needs.error)
    too_many = problem.exceeds_limit(drawn + size.max(), most_pulled.max())
    if not problem.sampling.is_finite and problem.max_pulls is None:
        # Refuse early what even a generous reading of the forecast rules out.
        hopeful = jnp.sqrt(jnp.minimum(spent, 1)) * forecast_pulls
        is_early = degenerate & (drawn < _BENEFIT_OF_DOUBT * problem.n)
        too_many |= ~blind & ~is_early & (hopeful > problem.pull_limit)
    progress = replace(
        state.progress,
        request=counts,
        forecast=jnp.where(
            blind, jnp.nan, _forecast_total(forecast, drawn, needed, forecast_pulls)
        ),
        status=_find_status(goal, state, blind, too_many, degenerate),
    )
    return replace(state, progress=progress, bet=bet)


def _forecast_total(forecast: Forecast, drawn: Array, needed: Array, size: Array) -> Array:
    cut_by_budget = jnp.maximum(forecast.unlimited - size, 0)
    return drawn + jnp.maximum(needed, 0) * size + cut_by_budget


def _find_status(
    goal: Goal, state: State, blind: Array, too_many: Array, degenerate: Numeric
) -> Array:
    progress, split = state.progress, state.split
    is_nonfinite = ~jnp.isfinite(split.estimate).all() | ~jnp.isfinite(split.gradient).all()
    is_lost = too_many & (progress.rounds > 0) & ~progress.is_bounded
    is_too_fine = goal.is_below_precision(progress, split)
    return first_status(
        (~progress.running, progress.status),
        (is_lost & is_nonfinite, Status.NONFINITE),
        (is_lost & blind, Status.UNBOUNDED),
        (is_too_fine & (~too_many | split.is_coarse.any()), Status.BELOW_PRECISION),
        (too_many & degenerate, Status.NEEDS_EPSILON),
        (too_many, Status.TOO_MANY_PULLS),
    )


def _find_position(
    problem: Problem,
    costs: Array,
    pulls: Array,
    active: Array,
    counts: Array,
    needs: Needs,
    martingale: Martingale,
    split: Split,
    weight: Array,
    finish: Array,
    side: Array,
) -> _Position:
    squares, inverse = needs.importance**2, jnp.where(active, 1 / counts, 0)
    room = counts if needs.reach is None else counts - SURCHARGE * weight * needs.reach
    drawn, cost, forecast_pulls, forecast_cost, variance, charged_variance, covered = sums(
        pulls,
        costs * pulls,
        counts,
        costs * counts,
        squares * inverse,
        jnp.where(active, squares / room, 0),
        split.contribution * jnp.where(active, jnp.maximum(pulls, 1) * inverse, 1),
    )

    # A fraction x of the forecast run adds xΛ* to Λ and xΨ* to Ψ. Find the x at which
    # (ℓ₁ + Ψ + xΨ*)/(Λ + xΛ*) + remainder/(1 + x/covered) is the width that ends the run.
    deficit = linear_level(problem) + martingale.penalty - finish * martingale.weight
    deficit -= side * martingale.gain
    rate = weight * (finish - weight * charged_variance / 2)
    a = rate / covered
    b = rate - deficit / covered - needs.remainder * weight
    c = deficit + needs.remainder * martingale.weight
    needed = (jnp.sqrt(jnp.maximum(b**2 + 4 * a * c, 0)) - b) / (2 * a)
    return _Position(drawn, forecast_pulls, variance, cost / forecast_cost, needed)


def _pace(goal: Goal, spent: Array, needed: Array) -> Array:
    """The size of this round. Like `spent` and `needed`, it is a fraction of the forecast run."""
    if goal.is_decision:  # the gap is a guess, so grow slowly and look often near the end
        size = jnp.clip(
            _TEST_APPROACH * needed, _TEST_LEAST_GROWTH * spent, _TEST_MOST_GROWTH * spent
        )
    else:
        landing = jnp.where(needed > _FAR * spent, _APPROACH * needed, needed + _OVERSHOOT * spent)
        # Noise inflates an early forecast by 1/spent at most, so its square root is a safe stride.
        stride = _STRIDE * jnp.sqrt(spent * (spent + needed)) - spent
        size = jnp.minimum(landing, jnp.clip(stride, spent, _MOST_GROWTH * spent))
    return jnp.where(spent > 0, size, 1e-300)


def _whole_counts(
    problem: Problem, state: State, active: Array, wanted: Array, drawn: Array
) -> Array:
    if (tied := ties.tied_arms(problem, state, state.seen)) is not None:
        # No forecast speaks for an arm with no variance yet, so it keeps up with the others.
        wanted = jnp.where(tied, jnp.maximum(wanted, total(wanted) / total(active)), wanted)
    counts = jnp.where(active, jnp.maximum(jnp.ceil(reduce_precision(wanted, 11, 9)), 1), 0)
    unseen = problem.sampling.unseen(state.seen.count)
    counts = jnp.where(counts > _TAKE_ALL * unseen, unseen, counts)
    if problem.max_pulls is None:
        return counts
    return jnp.minimum(_fit_to_budget(counts, active, problem.max_pulls - drawn), unseen)


def _fit_to_budget(counts: Array, active: Array, left: Array) -> Array:
    """A round that would leave too little for another takes all that is left."""
    size, arms = sums(counts, active)
    spare = jnp.where(size > arms, (counts - 1) / (size - arms), 1 / arms) * (left - arms)
    fitted = jnp.where(active, 1 + jnp.floor(spare), 0)
    fitted += active & (jnp.arange(counts.size) < left - total(fitted))
    return jnp.where(left - size < jnp.maximum(arms, _LEAST_LAST_ROUND * size), fitted, counts)
