"""Chooses the next counts, bets and slopes from past samples.

A round is a fraction of the forecast run: a large one while the end is far, and just enough to
finish when it is near. Validity asks only that the bets keep to the noise's cap.
"""

from dataclasses import replace
from functools import partial

import chex
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Numeric, along, any_value
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.pytree import record
from afe_jax._numerics.sums import sums, total
from afe_jax._problem import pace
from afe_jax.anytime import ties
from afe_jax.anytime.confidence import active_arms, is_exact
from afe_jax.anytime.planner import tuning
from afe_jax.anytime.planner.forecast import Forecast, Needs, find_needs, forecast_run, with_targets
from afe_jax.anytime.planner.remaining_work import Aim, RemainingWork, find_remaining_work
from afe_jax.anytime.planner.steering import steer
from afe_jax.anytime.planner.task import Task
from afe_jax.anytime.state import State, per_output


@record
class _Outlook:
    """All that a round is planned from."""

    active: Array  # (n,)
    needs: Needs  # of each output
    work: RemainingWork  # of each output
    forecast: Forecast
    catch_up: Array  # (n,) the samples that pay an arm's arrears; negative if it is ahead
    drawn: Array  # () samples so far
    size: Array  # () of the forecast run
    budget: Numeric  # () in samples, at that run's mix of the arms
    spent: Array  # () the cost so far, as a fraction of the forecast run's
    needed: Array  # () the fraction of that run that the slowest output needs
    blind: Array  # () without a finite forecast, a round doubles all arms alike and bets nothing


def plan(task: Task, state: State) -> State:
    problem, pulls = task.problem, state.seen.count
    state, outlook = _look_ahead(task, state)
    counts = _choose_counts(task, state, outlook)
    chex.assert_shape(counts, (problem.n,))
    size, unseen, most = sums(counts, problem.sampling.unseen(pulls), maxima=[pulls + counts])
    # The samples that the rest of the run would take, were there no budget.
    unlimited = outlook.forecast.unlimited
    cut = jnp.where(unlimited > outlook.budget, jnp.maximum(unlimited - outlook.size, 0), 0)
    rest = jnp.minimum(jnp.maximum(outlook.needed * outlook.size + cut, size), unseen)
    progress = replace(
        state.progress,
        request=counts,
        forecast=jnp.where(outlook.blind, jnp.nan, outlook.drawn + rest),
        status=_status(task, state, outlook, problem.exceeds_limit(outlook.drawn + size, most)),
    )
    return replace(state, progress=progress, bet=_place_bets(task, state, outlook, counts))


def bet_again(task: Task, state: State, counts: Array) -> State:
    """Set the open round's bets for other counts. Its samples must not have been looked at."""
    state, outlook = _look_ahead(task, state)
    # An arm that would break the cap now takes what it can, and goes into arrears.
    bet = _place_bets(task, state, outlook, counts, is_capped=False)
    return replace(state, progress=replace(state.progress, request=counts), bet=bet)


def choose_slope(task: Task, state: State) -> State:
    """Overshoot the gradient, so that ā sheds the errors of the early rounds' slopes.

    A proof's remainder pays for ā − ∇f in the first order, and the variance only in the second.
    A test's many short rounds keep ā near the gradient anyway.
    """
    has_region = task.guarantee.region_share and not task.problem.f.structure.affine
    if task.goal.is_decision or not has_region:
        return state
    spent = jnp.minimum(total(state.seen.count) / state.progress.forecast, 1)
    pull = jnp.fmin(spent / task.pace.next_round(spent, 1 - spent), tuning.MOST_PULL)
    gradient, weight = state.split.gradient, along(state.martingale.weight, state.split.gradient)
    drift = gradient - state.martingale.slope / weight
    is_usable = jnp.isfinite(spent + drift) & ~jnp.broadcast_to(
        is_exact(task.problem, state.seen), drift.shape
    )
    slope = gradient + jnp.where(is_usable, pull * drift, 0)
    return replace(state, split=replace(state.split, slope=slope))


def _look_ahead(task: Task, state: State) -> tuple[State, _Outlook]:
    problem, costs, pulls = task.problem, task.schedule.costs, state.seen.count
    active, (drawn, cost) = active_arms(problem, state), sums(pulls, costs * pulls)
    needs = per_output(problem.f, partial(find_needs, task, active), state)
    needs = with_targets(task, state, needs)
    # A hosted run may have moved to a hinge under an earlier goal.
    if task.uses_hinge or (task.schedule.is_hosted and task.guarantee.allows_hinge):
        steered = per_output(problem.f, lambda _, *own: steer(task, cost, *own), state, needs)
        state = replace(state, boundary=steered[0], martingale=steered[1])
    # A hinge charges a sample as if its weight were `sharpness` times as great.
    sharpness = state.boundary.sharpness
    factor = jnp.where(problem.noise.is_always_capped | (sharpness > 1), sharpness, 0)
    reach, total_reach = factor[..., None] * needs.reach, factor * needs.total_reach
    needs = replace(needs, reach=reach, total_reach=total_reach)

    forecast = forecast_run(task, state, active, needs)
    size, whole_cost = sums(forecast.counts, costs * forecast.counts)
    spent = cost / whole_cost
    budget = problem.budget_at(pulls, forecast.counts)
    left = jnp.where(forecast.unlimited > budget, (budget - drawn) / size, jnp.nan)

    finish, side = task.goal.finish_line(state.split.estimate)
    aim = Aim(forecast.weight, jnp.maximum(finish, forecast.width), side)
    find = partial(find_remaining_work, task, active, forecast.counts, left)
    work = per_output(problem.f, lambda _, *own: find(*own), state, needs, aim)
    needed = jnp.nan_to_num(work.needed, nan=jnp.inf, posinf=jnp.inf)  # max may drop a NaN
    needed = jnp.maximum(jnp.where(needs.is_idle, 0, needed).max(), 0)
    is_finite = ((spent + needed) * size * forecast.weight.max() < jnp.inf) & (size > 0)
    blind, catch_up = ~is_finite | ties.sees_no_variation(problem, state), jnp.zeros(problem.n)
    if (arrears := state.martingale.arrears) is not None:
        share = jnp.nan_to_num(arrears / work.rate[..., None], posinf=0, neginf=0)
        catch_up = jnp.where(blind, 0, share.reshape(-1, problem.n).max(axis=0) * forecast.counts)
    return state, _Outlook(
        active=active, needs=needs, work=work, forecast=forecast, catch_up=catch_up,
        drawn=drawn, size=size, budget=budget, spent=spent, needed=needed, blind=blind,
    )  # fmt: skip


def _choose_counts(task: Task, state: State, outlook: _Outlook) -> Array:
    problem, schedule, pulls = task.problem, task.schedule, state.seen.count
    unseen, typical = problem.sampling.unseen(pulls), outlook.drawn / problem.n
    reserve = jnp.zeros(problem.n) if state.supply is None else state.supply.reserve
    spent, needed = outlook.spent, outlook.needed

    def counts_for(fraction: Array, blind_batch: Array) -> Array:
        wanted = jnp.where(outlook.blind, blind_batch, fraction * outlook.forecast.counts)
        floored = _with_floors(task, state, outlook.active, wanted)
        return pace.whole_counts(floored + outlook.catch_up, outlook.active, unseen)

    fraction = task.pace.next_round(spent, needed)
    if task.guarantee.takes_a_late_slope and problem.max_pulls is not None:
        # Each round takes a sample of every arm, which leaves a thin budget nothing to steer with.
        is_thin = problem.budget < tuning.THIN_BUDGET * total(outlook.active)
        fraction = jnp.where(is_thin & (outlook.drawn == 0), 1, fraction)
    counts = usual = counts_for(fraction, typical)
    if schedule.target_rounds is not None and not task.goal.is_decision:
        left = jnp.maximum(schedule.target_rounds - pace.paid_rounds(state), 1)
        margin = jnp.clip(tuning.LAST_MARGIN / jnp.sqrt(typical), *tuning.LAST_MARGIN_RANGE)
        spare = margin * jnp.sqrt(needed * (spent + needed)) + task.pace.overshoot * spent
        fraction = task.pace.hurried_round(spent, needed, left, problem.n / outlook.size, spare)
        blind_batch = jnp.maximum(tuning.BLIND_BATCH, tuning.BLIND_GROWTH * typical) / left**2
        counts = counts_for(fraction, blind_batch)
    if schedule.min_batch is not None:
        fraction = jnp.maximum(fraction, schedule.min_batch / outlook.size)
        counts = jnp.maximum(counts, counts_for(0.9 * fraction, typical))  # rounding adds the rest
        counts = pace.fill_batch(counts, unseen, reserve, schedule.min_batch)
    # A round that the reserve can serve asks for nothing, so it need not be large.
    counts = jnp.where((usual <= reserve).all(), usual, counts) if schedule.is_hosted else counts
    room = problem.budget - outlook.drawn
    if problem.max_pulls is not None:
        counts = jnp.minimum(pace.fit_to_budget(counts, outlook.active, room), unseen)
    if problem.purse is not None:
        counts = jnp.minimum(problem.purse.fit(pulls, counts, outlook.active, room), unseen)
    return counts


def _with_floors(task: Task, state: State, active: Array, wanted: Array) -> Array:
    """An arm with little or no sample variance would get no samples, so give it the mean count."""
    if (unsure := ties.tied_arms(task.problem, state, state.seen)) is None:
        return wanted
    if (inflation := task.guarantee.variance_inflation(state)) is not None:
        unsure |= any_value(inflation > tuning.SETTLED_INFLATION)
    wanted = jnp.where(unsure, jnp.maximum(wanted, total(wanted) / total(active)), wanted)
    if inflation is None:
        return wanted
    budget = task.problem.budget_at(jnp.zeros_like(wanted), active)
    first = jnp.clip(budget / (4 * task.problem.n), 2, tuning.FIRST_BATCH)
    return jnp.where(state.seen.count < 2 * first, jnp.maximum(wanted, first), wanted)


def _place_bets(
    task: Task, state: State, outlook: _Outlook, counts: Array, is_capped: bool = True
) -> Array:
    """λ is the forecast's Λ, in proportion to the precision that these counts really give."""
    problem, noise = task.problem, task.problem.noise
    is_random = outlook.active & (counts < problem.sampling.unseen(state.seen.count))
    inverse = jnp.where(is_random, 1 / jnp.maximum(counts - outlook.catch_up, 1), 0)

    def of_output(_: Objective, needs: Needs, work: RemainingWork, arrears: Array | None) -> Array:
        reach = needs.reach * inverse
        size, extra, variance, widest = sums(
            counts, outlook.catch_up, needs.importance**2 * inverse, maxima=[reach]
        )
        most = tuning.MOST_BET * (size - jnp.minimum(extra, 0)) / outlook.size
        share = jnp.fmin(work.variance / variance, most)
        bet = jnp.minimum(share * work.rate, noise.cap / widest if is_capped else jnp.inf)
        if task.uses_hinge:  # take no more than this round's share of the Ψ that is left
            weights = jnp.minimum(bet * reach, noise.cap)
            charges = needs.deviation**2 * inverse / (1 - noise.surcharge * weights)
            taken = jnp.where(work.needed > 0, jnp.minimum(share / work.needed, 1), 0)
            fits = jnp.sqrt(2 * work.room * taken / (charged := total(charges)))
            if arrears is not None:  # they are bet on top, and so add to Ψ too
                mean, square = sums(charges * arrears / charged, charges * arrears**2 / charged)
                fits = jnp.maximum(jnp.sqrt(jnp.maximum(fits**2 + mean**2 - square, 0)) - mean, 0)
            bet = jnp.where(work.room < jnp.inf, jnp.fmin(bet, fits), bet)
        return computed_once(jnp.where(outlook.blind | needs.is_idle, 0, bet))

    return problem.f.per_output(of_output, outlook.needs, outlook.work, state.martingale.arrears)


def _status(task: Task, state: State, outlook: _Outlook, too_many: Array) -> Array:
    problem, progress, split = task.problem, state.progress, state.split
    degenerate = task.goal.may_be_degenerate(split.estimate, outlook.needs.error)
    if not problem.sampling.is_finite and not problem.has_budget:
        # Refuse early what even a generous reading of the forecast rules out.
        hopeful = jnp.sqrt(jnp.minimum(outlook.spent, 1)) * outlook.size
        is_early = degenerate & (outlook.drawn < tuning.SAMPLES_TO_SHOW_A_SIZE * problem.n)
        too_many |= ~outlook.blind & ~is_early & (hopeful > problem.pull_limit)
    is_nonfinite = ~(jnp.isfinite(split.estimate).all() & jnp.isfinite(split.gradient).all())
    is_bounded = progress.has_ends(task.guarantee.unused)
    is_bounded &= (split.remainder < jnp.inf).all()  # by more than f's range
    is_lost = (progress.rounds > 0) & ~is_bounded
    is_too_fine = task.goal.is_below_precision(progress, split)
    if problem.sampling.is_finite:  # a tiny epsilon is how one asks for every row
        is_too_fine &= split.is_coarse.any()
    return pace.stopping_status(
        progress,
        too_many,
        is_nonfinite=is_lost & is_nonfinite,
        is_unbounded=is_lost & outlook.blind,
        is_too_fine=is_too_fine & (~too_many | split.is_coarse.any()),
        is_degenerate=degenerate,
    )
