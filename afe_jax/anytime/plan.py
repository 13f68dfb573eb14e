"""Chooses the next counts and bets from past samples.

A round is a fraction of the forecast run: a large one while the end is far, and just enough to
land when it is near. Validity asks only that the bets keep to the noise's cap.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Flag, any_value
from afe_jax._core.problem import Problem
from afe_jax._core.progress import first_status
from afe_jax._core.sums import sums, total
from afe_jax.anytime import forecast as forecasts
from afe_jax.anytime import normal, steering, ties
from afe_jax.anytime import schedule as schedules
from afe_jax.anytime.confidence import active_arms
from afe_jax.anytime.forecast import Forecast, Needs
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.position import HINGE_APPROACH, Aim, Position, Run, find_position
from afe_jax.anytime.schedule import Schedule
from afe_jax.anytime.state import State
from afe_jax.result import Status

_MOST_BET = 2  # times the round's share of the forecast samples
_BENEFIT_OF_DOUBT = 1000  # samples of each arm that f gets to show that it is not 0
_SETTLED = 0.5  # the doubt about a variance, below which the plan goes by it
_FIRST_BATCH = 32  # of each arm, in each of two rounds, before a variance is taken at its word


class _Survey(NamedTuple):
    """All that a round is planned from."""

    active: Array
    needs: Needs
    forecast: Forecast
    position: Position
    drawn: Array
    forecast_pulls: Array
    spent: Array
    needed: Array
    blind: Array  # without a finite forecast, a round doubles all arms alike and bets nothing


def uses_hinge(problem: Problem, goal: Goal, schedule: Schedule) -> bool:
    """A test has no horizon, and landing on one takes more rounds than a hurried run has."""
    return steering.can_hinge(problem) and not goal.is_decision and schedule.target_rounds is None


def plan(problem: Problem, goal: Goal, schedule: Schedule, state: State) -> State:
    state, survey = _survey(problem, goal, schedule, state)
    counts = _choose_counts(problem, goal, schedule, state, survey)
    bet, size, most_pulled = _place_bets(problem, goal, schedule, state, survey, counts)

    degenerate = goal.may_be_degenerate(state.split.estimate, survey.needs.error)
    too_many = problem.exceeds_limit(survey.drawn + size, most_pulled)
    if not problem.sampling.is_finite and problem.max_pulls is None:
        # Refuse early what even a generous reading of the forecast rules out.
        hopeful = jnp.sqrt(jnp.minimum(survey.spent, 1)) * survey.forecast_pulls
        is_early = degenerate & (survey.drawn < _BENEFIT_OF_DOUBT * problem.n)
        too_many |= ~survey.blind & ~is_early & (hopeful > problem.pull_limit)
    progress = replace(
        state.progress,
        request=counts,
        forecast=_forecast_total(problem, state, survey, size),
        status=_find_status(problem, goal, state, survey.blind, too_many, degenerate),
    )
    return replace(state, progress=progress, bet=bet)


def bet_again(
    problem: Problem, goal: Goal, schedule: Schedule, state: State, counts: Array
) -> State:
    """Set the open round's bets for other counts. Its samples must not have been looked at."""
    state, survey = _survey(problem, goal, schedule, state)
    bet, _, _ = _place_bets(problem, goal, schedule, state, survey, counts, may_defer=True)
    return replace(state, progress=replace(state.progress, request=counts), bet=bet)


def _survey(
    problem: Problem, goal: Goal, schedule: Schedule, state: State
) -> tuple[State, _Survey]:
    costs, active = schedule.costs, active_arms(problem, state)

    def per_output(function: Any, *parts: Any) -> Any:
        return problem.f.per_output(lambda _, *parts: function(*parts), *parts)

    needs = forecasts.find_needs(problem, goal, costs, state, active)
    target = forecasts.find_target(goal, state.split, needs)
    has_hinge = uses_hinge(problem, goal, schedule)
    if has_hinge or (schedule.is_hosted and steering.can_hinge(problem)):
        steer = partial(steering.steer, problem, costs, has_hinge)
        boundary, martingale = per_output(steer, state.boundary, state.martingale, needs, target)
        state = replace(state, boundary=boundary, martingale=martingale)
    needs = forecasts.at_sharpness(problem, needs, state.boundary.sharpness)
    forecast = forecasts.forecast_run(problem, goal, costs, state, active, needs, target)

    finish, side = goal.finish_line(state.split.estimate)
    aim = Aim(forecast.weight, jnp.maximum(finish, forecast.width), side)
    run = Run(costs, state.seen.count, active, forecast.counts, forecast.is_cut)
    locate = partial(find_position, problem, run, forecasts.is_one_look(problem, goal), has_hinge)
    position = per_output(locate, aim, needs, state.boundary, state.martingale, state.split)

    drawn, forecast_pulls, spent = (
        x.max() for x in (position.pulls, position.forecast_pulls, position.spent)
    )
    needed = jnp.nan_to_num(position.landing.needed, nan=jnp.inf, posinf=jnp.inf)  # max drops NaN
    needed = jnp.maximum(jnp.where(needs.is_idle, 0, needed).max(), 0)
    is_finite = ((spent + needed) * forecast_pulls * forecast.weight.max() < jnp.inf) & (
        forecast_pulls > 0
    )
    blind = ~is_finite | ties.sees_no_variation(problem, state)
    return state, _Survey(
        active, needs, forecast, position, drawn, forecast_pulls, spent, needed, blind
    )


def _choose_counts(
    problem: Problem, goal: Goal, schedule: Schedule, state: State, survey: _Survey
) -> Array:
    pulls, active, landing = state.seen.count, survey.active, survey.position.landing
    unseen, typical = problem.sampling.unseen(pulls), survey.drawn / problem.n
    reserve = jnp.zeros(problem.n) if state.supply is None else state.supply.reserve

    def counts_for(fraction: Array, blind_batch: Array) -> Array:
        wanted = jnp.where(survey.blind, blind_batch, fraction * survey.forecast.counts)
        return schedules.whole_counts(_with_floors(problem, state, active, wanted), active, unseen)

    is_unsafe = (~landing.is_safe & (landing.needed >= survey.needed)).any()
    approach = jnp.where(is_unsafe, HINGE_APPROACH, 1)
    fraction = schedules.pace(goal.is_decision, survey.spent, survey.needed, approach)
    counts = usual = counts_for(fraction, typical)
    if schedule.target_rounds is not None and not goal.is_decision:
        free = 0 if state.supply is None else state.supply.free_rounds
        left = jnp.maximum(schedule.target_rounds - state.progress.rounds + free, 1)
        least = problem.n / survey.forecast_pulls
        fraction = schedules.hurried_pace(left, survey.spent, survey.needed, typical, least)
        counts = counts_for(fraction, schedules.hurried_blind_batch(left, typical))
    if schedule.min_batch is not None:
        fraction = jnp.maximum(fraction, schedule.min_batch / survey.forecast_pulls)
        counts = jnp.maximum(counts, counts_for(0.9 * fraction, typical))
        counts = schedules.fill_batch(counts, unseen, reserve, schedule.min_batch)
    # A round that the reserve can serve asks for nothing, so it need not be large.
    counts = jnp.where((usual <= reserve).all(), usual, counts) if schedule.is_hosted else counts
    if problem.max_pulls is None:
        return counts
    return schedules.fit_to_budget(problem, counts, active, pulls)


def _with_floors(problem: Problem, state: State, active: Array, wanted: Array) -> Array:
    pulls = state.seen.count
    if (tied := ties.tied_arms(problem, state, state.seen)) is not None:
        if problem.is_normal and (doubts := normal.doubt_variances(problem, state)) is not None:
            tied |= any_value(doubts > _SETTLED)
        # No forecast speaks for an arm with no variance yet, so it keeps up with the others.
        wanted = jnp.where(tied, jnp.maximum(wanted, total(wanted) / total(active)), wanted)
        if problem.is_normal:
            first = jnp.clip(problem.budget / (4 * problem.n), 2, _FIRST_BATCH)
            wanted = jnp.where(pulls < 2 * first, jnp.maximum(wanted, first), wanted)
    if (arrears := state.martingale.arrears) is not None:
        is_behind = (arrears > 0).reshape(-1, problem.n).any(axis=0)
        wanted = jnp.where(is_behind, 2 * wanted + 3, wanted)
    return wanted


def _place_bets(
    problem: Problem,
    goal: Goal,
    schedule: Schedule,
    state: State,
    survey: _Survey,
    counts: Array,
    may_defer: bool = False,
) -> tuple[Array, Array, Array]:
    """λ is the forecast's Λ, in proportion to the precision that these counts really give."""
    pulls, noise = state.seen.count, problem.noise
    is_random = survey.active & (counts < problem.sampling.unseen(pulls))
    inverse = jnp.where(is_random, 1 / jnp.maximum(counts, 1), 0)

    def of_output(_: Any, needs: Needs, position: Position) -> tuple[Array, Array, Array]:
        landing, reach = position.landing, needs.reach * inverse
        size, variance, widest, most_pulled = sums(
            counts, needs.importance**2 * inverse, maxima=[reach, pulls + counts]
        )
        share = jnp.fmin(
            position.forecast_variance / variance, _MOST_BET * size / survey.forecast_pulls
        )
        bet = share * landing.weight
        if not may_defer:  # else the arms that would break the cap take what they can
            bet = jnp.minimum(bet, noise.cap / widest)
        if uses_hinge(problem, goal, schedule):
            weights = jnp.minimum(bet * reach, noise.cap)
            charged = total(needs.deviation**2 * inverse / (1 - noise.surcharge * weights))
            taken = jnp.minimum(
                share / landing.needed, jnp.where(landing.is_safe, 1, HINGE_APPROACH + 0.05)
            )
            fits = jnp.sqrt(2 * landing.room * jnp.where(landing.needed > 0, taken, 0) / charged)
            bet = jnp.where(landing.room < jnp.inf, jnp.fmin(bet, fits), bet)
        return jnp.where(survey.blind | needs.is_idle, 0, bet * position.boost), size, most_pulled

    bet, size, most_pulled = problem.f.per_output(of_output, survey.needs, survey.position)
    return bet, size.max(), most_pulled.max()


def _forecast_total(problem: Problem, state: State, survey: _Survey, size: Array) -> Array:
    """The samples of the whole run, were there no budget."""
    cut = jnp.maximum(survey.forecast.unlimited - survey.forecast_pulls, 0)
    to_come = survey.needed * survey.forecast_pulls + jnp.where(survey.forecast.is_cut, cut, 0)
    to_come = jnp.minimum(
        jnp.maximum(to_come, size), total(problem.sampling.unseen(state.seen.count))
    )
    return jnp.where(survey.blind, jnp.nan, survey.drawn + to_come)


def _find_status(
    problem: Problem, goal: Goal, state: State, blind: Array, too_many: Array, degenerate: Flag
) -> Array:
    progress, split = state.progress, state.split
    is_nonfinite = ~jnp.isfinite(split.estimate).all() | ~jnp.isfinite(split.gradient).all()
    is_lost = too_many & (progress.rounds > 0) & ~progress.is_bounded
    is_too_fine = goal.is_below_precision(progress, split)
    if problem.sampling.is_finite:  # a tiny epsilon is how one asks for every row
        is_too_fine &= split.is_coarse.any()
    return first_status(
        (~progress.running, progress.status),
        (is_lost & is_nonfinite, Status.NONFINITE),
        (is_lost & blind, Status.UNBOUNDED),
        (is_too_fine & (~too_many | split.is_coarse.any()), Status.BELOW_PRECISION),
        (too_many & degenerate, Status.NEEDS_EPSILON),
        (too_many, Status.TOO_MANY_PULLS),
    )
