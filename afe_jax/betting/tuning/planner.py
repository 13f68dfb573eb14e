"""Plans a round: each arm's chance, how many samples to take, and where to aim the bets."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import record
from afe_jax._numerics.quantile import z_score
from afe_jax._problem import pace
from afe_jax._problem.sampling import Sampling
from afe_jax.betting import draws
from afe_jax.betting.payoffs import Arms
from afe_jax.betting.sampler import Sampler
from afe_jax.betting.state import Cursor, State
from afe_jax.betting.tuning import numbers, rounds
from afe_jax.betting.tuning.guesses import Guesses, guess


@record
class Outlook:
    """The next round, as it looks before its size is chosen."""

    guesses: Guesses
    arms: Arms
    chances: Array  # (n,)
    estimate: Array  # (k,)
    deviation: Array  # (k,) of one draw's estimate of f
    finishes: Array  # (k, 2, m)


def plan(
    method: Sampler, state: State, samples_to_finish: Callable[[State, Outlook], Array]
) -> State:
    """`samples_to_finish` gives (2, k) draws with replacement: as now, and with the savings."""
    problem, goal, schedule, cursor = method.problem, method.goal, method.schedule, state.cursor
    sampling, start, shares = problem.sampling, cursor.taken.sum(), method.shares_of_delta
    drawn, rows, z = start - state.known, method.rows_left(state), z_score(shares.max())
    even = schedule.costs**-0.5 / (schedule.costs**-0.5).sum()  # stands in for the chances
    left = jnp.minimum(method.budget_left(state, even), rows)

    guesses = guess(state.residuals, method.prior)
    arms = method.arms(state, guesses.mean)
    guessed, slopes = method.linearize(arms.means)
    estimate = jnp.ravel(state.progress.value)
    estimate = jnp.where(jnp.isfinite(estimate), estimate, guessed)
    slopes *= arms.boost[None, :, None]
    spread = jnp.sqrt(guesses.variance(slopes)).sum(axis=1) + 1e-150
    error = spread / jnp.sqrt(drawn + 1)
    tolerance = jnp.ravel(goal.target(*map(method.as_outputs, (estimate, error))))
    tolerance = jnp.where(goal.budget_only, z * spread / jnp.sqrt(drawn + left), tolerance)
    totals = jnp.clip((z * spread / tolerance) ** 2, drawn / 2 + 1, drawn + left)

    reach = method.reach * arms.boost
    each = rounds.weights(slopes, guesses, reach / reach.sum(), z, totals.max() + drawn / 2)
    each *= (totals / totals.max() / each.sum(axis=1))[:, None]
    weights: Array = jnp.nan_to_num(jnp.sqrt((each**2).sum(axis=0) / schedule.costs), posinf=0)
    if problem.rule is not None:
        deviations = jnp.sqrt(guesses.covariance[:, 0, 0]) * method.span[:, 0]
        weights = problem.rule(method.gradient(state)[0, :, 0], deviations, state.seen.count)
    weights = jnp.where(reach > 0, 1.0 if problem.uniform else weights + 1e-9 * weights.max(), 0)
    tickets = jnp.ceil(draws.TICKETS * weights / weights.sum() / draws.rows_left(sampling, cursor))
    round = replace(state.round, tickets=jnp.where(reach > 0, jnp.fmax(tickets, 1), 0))

    chances = draws.chances(sampling, round, cursor)
    left = jnp.minimum(method.budget_left(state, chances), rows)
    boost = jnp.where(chances > 0, 1 / chances, 0)
    deviation = jnp.sqrt((guesses.variance(slopes) * boost[None]).sum(axis=1)) + 1e-150
    outlook = Outlook(
        guesses=guesses,
        arms=method.arms(state, guesses.mean, chances),
        chances=chances,
        estimate=estimate,
        deviation=deviation,
        finishes=rounds.finishes(goal, shares == shares.max(), estimate, tolerance, error),
    )
    alone, helped = jax.lax.cond(
        goal.budget_only & ((state.round.aim == start + left) | (drawn == 0)),
        lambda: jnp.ones(2),  # only a budget that `refine` has raised may want the savings
        lambda: samples_to_finish(state, outlook).max(axis=1),
    )
    uses_savings = numbers.STALL * helped < alone
    needed = jnp.nan_to_num(jnp.where(uses_savings, helped, alone), nan=1e30).clip(1, 1e30)
    trial = jnp.minimum(needed, rows / 2)
    needed /= 1 + needed * (1 - 1 / stretch(sampling, cursor, chances, trial)) / trial

    shown = guesses.variance(slopes) * boost[None] / deviation[:, None] ** 2
    jumps = (((shown * guesses.farthest(slopes)) @ boost / deviation) ** 2).max()
    margin = jnp.minimum(jnp.sqrt(jumps / (drawn + 1)), 1) * jnp.sqrt(needed * (drawn + needed))
    if schedule.target_rounds is not None:
        is_last = pace.paid_rounds(state) + 1 >= schedule.target_rounds
        margin *= jnp.where(is_last & (drawn > 0), numbers.LAST_MARGIN / numbers.MARGIN, 1)
    needed += numbers.MARGIN * margin
    size, aim = _size_and_aim(method, state, chances, needed, jumps)
    round = replace(
        round, start=start, end=start + size, aim=start + aim, uses_savings=uses_savings
    )
    forecast = drawn + jnp.where(goal.budget_only, left, needed)
    is_trusted = drawn > numbers.EVENTS * jumps
    is_degenerate = goal.may_be_degenerate(*map(method.as_outputs, (estimate, error)))
    least = jnp.where(goal.budget_only, 0, (spread / tolerance).max()).clip(max=rows)
    likely = jnp.where(is_trusted, forecast / (1 + 63 * is_degenerate), least).clip(
        max=drawn + left
    )
    asked, progress = drawn + size, state.progress
    if schedule.is_hosted:  # with no finite interval, its driver stops to ask, and can go on
        likely = jnp.where(progress.is_bounded, likely, 0)
    is_over = problem.exceeds_limit(jnp.maximum(asked, likely), asked) & ~(rows == 0)
    is_too_fine = goal.is_below_precision(progress, method.rounding())
    status = pace.stopping_status(
        progress,
        is_over & jnp.logical_not(is_too_fine),
        is_unbounded=~progress.is_bounded & (drawn > 0),
        is_degenerate=is_degenerate & (drawn > 0),
        is_too_fine=is_too_fine,
    )
    information = drawn + left * stretch(sampling, cursor, chances, left)
    return replace(
        state,
        round=round,
        progress=replace(progress, status=status, forecast=forecast),
        half_width=numbers.WIDTH * z * deviation / jnp.sqrt(information) * (left < rows),
    )


def _size_and_aim(
    method: Sampler, state: State, chances: Array, needed: Array, jumps: Array
) -> tuple[Array, Array]:
    goal, schedule, reserve = method.goal, method.schedule, state.supply.reserve
    drawn, rows = state.cursor.taken.sum() - state.known, method.rows_left(state)
    left = jnp.minimum(method.budget_left(state, chances), rows)
    paid, size = pace.paid_rounds(state), method.pace.next_round(drawn, needed)
    if schedule.target_rounds is not None and not goal.is_decision:
        first, spare = jnp.minimum(pace.FIRST_ROUND, needed), numbers.LAST_SPARE * (drawn + needed)
        size = method.pace.hurried_round(drawn, needed, method.rounds_left(state), first, spare)
    on_a_budget = pace.budget_round(drawn, left, method.rounds_left(state))
    size = jnp.where(goal.budget_only, jnp.where(left < rows, on_a_budget, left), size)
    # A run that stalls takes ever larger rounds, so it reaches its goal or a limit in few more.
    allowed = 0 if schedule.target_rounds is None else schedule.target_rounds
    lateness = (paid - allowed) / numbers.MANY_ROUNDS
    size = jnp.maximum(size, drawn * (lateness - 1))
    if schedule.min_batch is not None:
        size = jnp.maximum(size, schedule.min_batch + reserve.sum())
    if schedule.is_hosted and method.plans_by_reserve:
        # A round that the reserve can serve alone is free, and teaches the next.
        free = jnp.where(chances > 0, (reserve - 3 * jnp.sqrt(reserve)) / chances, jnp.inf).min()
        free = jnp.minimum(free, jnp.minimum(size, left) / 2)
        size = jnp.where(free >= jnp.maximum(pace.FIRST_ROUND, drawn), free, size)
    if schedule.is_hosted:  # with no finite interval, its driver may soon stop to ask
        is_blind = (
            ~state.progress.is_bounded & jnp.logical_not(goal.budget_only) & (drawn > numbers.BLIND)
        )
        size = jnp.where(is_blind, jnp.minimum(size, drawn), size)
        size = jnp.minimum(size, numbers.MOST_HELD // method.problem.sample.size)
    size = jnp.ceil(jnp.fmax(size, 1))
    size = jnp.where(size > numbers.TAKE_ALL * left, left, size)

    beyond = (drawn + size) * (numbers.TEST_AIM if goal.is_decision else numbers.LEAST_AIM)
    aim = jnp.maximum(needed, size + beyond + numbers.CUSHION * jumps)
    aim = jnp.where(goal.budget_only, left, aim)
    return size, jnp.minimum(aim, left)


def stretch(sampling: Sampling, cursor: Cursor, chances: Array, count: Array) -> Array:
    """The draws with replacement that each of the next `count` is worth."""
    if not sampling.is_finite:
        return jnp.ones(())
    used = count * chances / jnp.maximum(sampling.unseen(cursor.taken), 1)
    return 1 / jnp.maximum(chances @ jnp.maximum(1 - used, 0), 0.02)
