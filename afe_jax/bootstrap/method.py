"""The bootstrap as the pure steps that every driver runs."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from afe_jax._caveats import Caveat, collect
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.lockstep import any_instance
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record, select
from afe_jax._numerics.quantile import z_score
from afe_jax._problem import pace
from afe_jax._problem.algorithm import Algorithm, unless_stopped
from afe_jax._problem.allocation import Weights
from afe_jax._problem.batches import find_fault
from afe_jax._problem.goal import Goal, Unrounded
from afe_jax._problem.guess import imagined
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax._problem.schedule import Schedule, Supply
from afe_jax.bootstrap import design as designs
from afe_jax.bootstrap import interval, tables, tuning
from afe_jax.bootstrap.design import Design, Round
from afe_jax.result import Status


@record
class State:
    progress: Progress
    seen: Moments
    supply: Supply
    design: Design
    round: Round  # the planned one. Until its samples come, `extra` is minus the rule's counts.
    importance: Array  # (n,) each arm's |∇ᵢf|·σᵢ, as the plan guessed it


class Bootstrap(Algorithm):
    """`key` fixes the replays."""

    name, is_brief, plans_by_reserve = "bootstrap", True, True
    budget_rounds = pace.BUDGET_ROUNDS

    def __init__(
        self, problem: Problem, goal: Goal, schedule: Schedule, side: str, key: Array
    ) -> None:
        tables.require_classes(problem)
        super().__init__(problem.sampling_every_arm(), goal, schedule, side)
        self.key = key

    @property
    def pace(self) -> pace.Pace:
        return tuning.TEST_PACE if self.goal.is_decision else tuning.ESTIMATE_PACE

    def start(self) -> State:
        problem, zero, seen = self.problem, jnp.float64(0), self.problem.no_samples()
        emphasis = jnp.ones(problem.f.outputs.size)
        round = Round(size=zero, aim=zero, emphasis=emphasis, extra=seen.count)
        return State(
            progress=Progress.start(problem, seen, self.has_valid_settings()),
            seen=seen,
            supply=Supply.none(seen),
            design=Design.empty(round),
            round=round,
            importance=seen.count,
        )

    def plan(self, state: State) -> State:
        problem, progress, counts = self.problem, state.progress, state.seen.count
        tally, drawn = tables.tally_of(problem, state.seen), counts.sum()
        if problem.guess is not None:
            guessed = imagined(problem).count[None] * tables.chances_of(problem, problem.guess)
            tally = jnp.where(drawn > 0, tally, guessed)
        emphasis, importance, shares, needed = self._look_ahead(state, tally)
        if self._is_adaptive and problem.guess is None:
            shares = jnp.where(drawn > 0, shares, designs.even_shares(self.schedule.costs))
        unseen, purse = problem.sampling.unseen(counts), problem.purse
        left = room = jnp.minimum(problem.budget - drawn, unseen.sum())
        if purse is not None:  # the rest of the run makes up the arms that are behind their shares
            behind = problem.budget_at(counts, shares[:, 0]) * shares[:, 0] - counts
            left = jnp.minimum(room, purse.buys(counts, behind.clip(1e-9, unseen)))
        needed = jnp.where(self.goal.budget_only, left, needed)
        size = self._size(state, drawn, needed, left)

        # The rule shares out all but a first sample of each arm. Earlier data is taken as it is.
        lacking, reserve = 1.0 * (counts == 0), state.supply.reserve
        lacking *= jnp.cumsum(lacking) <= room
        size = jnp.where(reserve.any(), 0, jnp.maximum(size - lacking.sum(), 0))
        aim = drawn + jnp.clip(needed, size, left)
        round = Round(size=size, aim=aim, emphasis=emphasis, extra=counts)
        ruled = designs.top_up(problem, shares, (counts + lacking)[:, None], round)[:, 0]
        request = ruled + lacking
        if purse is not None:
            request = jnp.minimum(purse.fit(counts, request, lacking, room), unseen)
        request = jnp.where(reserve.any(), reserve, request)
        round = replace(round, extra=jnp.where(progress.rounds > 0, -ruled, 0))

        total = drawn + request.sum()
        value, error = progress.value, (progress.high - progress.low) / 4
        status = pace.stopping_status(
            progress,
            problem.exceeds_limit(total, total) | (total > tables.MAX_SAMPLES),
            is_unbounded=~progress.is_bounded & (drawn > 0),
            is_degenerate=self.goal.may_be_degenerate(value, error),
        )
        progress = replace(progress, request=request, status=status, forecast=drawn + needed)
        return replace(state, progress=progress, round=round, importance=importance)

    def take(self, state: State, batch: Moments, extremes: tuple[Array, ...] = ()) -> State:
        fault = find_fault(self.problem, batch, extremes)
        is_other = (fault == Status.RUNNING.value) & ~tables.are_classes(self.problem, batch)
        fault = first_status((is_other, Status.NOT_CLASSES), (True, fault))
        return unless_stopped(state, self.update(state, batch), fault)

    def update(self, state: State, batch: Moments) -> State:
        design = state.design.followed_by(
            replace(state.round, extra=state.round.extra + batch.count)
        )
        progress = replace(state.progress, rounds=state.progress.rounds + 1)
        state = replace(state, progress=progress, seen=state.seen.merge(batch), design=design)
        # Replays are most of the work, and on the way to a budget only an onlooker needs them.
        is_due = self.schedule.is_watched | self.has_goal | self._is_spent(state)
        found = jax.lax.cond(
            any_instance(is_due & progress.running), self._with_interval, lambda _: progress, state
        )
        return self.judge(replace(state, progress=select(is_due, found, progress)))

    def judge(self, state: State) -> State:
        is_exact = (self.problem.sampling.unseen(state.seen.count) == 0).all()
        spent, half_width = self._is_spent(state), self._half_width(state.progress)
        progress = self.judged(state.progress, Unrounded(), is_exact, spent, half_width)
        return replace(state, progress=progress)

    def caveats(self, state: State) -> Array:
        is_dependent = not self.problem.independent
        return collect((True, Caveat.BOOTSTRAP), (is_dependent, Caveat.DEPENDENT_ARMS))

    def gradient(self, state: State) -> Array:
        return jnp.broadcast_to(along(state.importance, state.seen.mean), self.problem.shape)

    @property
    def _is_adaptive(self) -> bool:
        problem = self.problem
        return not (problem.uniform or isinstance(problem.rule, Weights) or problem.n == 1)

    def _is_spent(self, state: State) -> Array:
        problem, counts = self.problem, state.seen.count
        is_open = problem.sampling.unseen(counts) > 0
        is_spent = (counts.sum() >= problem.budget) | ~is_open.any()
        is_spent |= problem.is_out_of_money(counts, is_open)
        return is_spent & ~state.supply.reserve.any()

    def _half_width(self, progress: Progress) -> Array:
        """To the end that was asked for, unless the value is stuck there, at f's own limit."""
        ends = jnp.stack([progress.value - progress.low, progress.high - progress.value])
        own, mean = ends[int(self.side == "upper")], ends.mean(axis=0)
        return mean if self.side == "both" else jnp.where(own > 1e-3 * mean, own, mean)

    def _tails(self, look: Array, is_last: Array | bool) -> Array:
        """Each end's chance of a miss. A test's looks share δ, and the last takes what is left."""
        left = tuning.LOOKS / (tuning.LOOKS + look - 1.0)
        share = jnp.where(is_last, left, left / (tuning.LOOKS + look))
        return self.shares_of_delta * (share if self.goal.is_decision else 1)

    def _with_interval(self, state: State) -> Progress:
        problem, progress, design = self.problem, state.progress, state.design
        replay = partial(designs.replay, problem, self.schedule.costs, design)
        tails = self._tails(progress.rounds, self._is_spent(state))
        key = samplers.fold_in(self.key, -2)  # apart from the rounds' own keys
        found = interval.find(
            problem, state.seen, replay if self._is_adaptive else None, tails, key
        )
        progress = replace(progress, **dict(zip(("value", "low", "high"), found, strict=True)))
        return progress if self.goal.is_decision else self._stretched(progress)

    def _stretched(self, progress: Progress) -> Progress:
        """With what a tolerance has to spare given to the interval's longer side.

        A run stops sooner if its error makes the interval narrow, so that side misses more often.
        """
        below, above = progress.value - progress.low, progress.high - progress.value
        is_above = above > below if self.side == "both" else self.side == "upper"
        longer = jnp.where(is_above, above, below)
        tolerance = 0.999 * self.goal.target(progress.value, (1 + tuning.STRETCH) * longer)
        spare = 2 * tolerance - below - above if self.side == "both" else tolerance - longer
        more = jnp.where(spare > 0, jnp.minimum(spare, tuning.STRETCH * longer), 0)
        low, high = progress.low - more * (1 - is_above), progress.high + more * is_above
        return replace(progress, low=low, high=high)

    def _look_ahead(self, state: State, tally: Array) -> tuple[Array, ...]:
        """The outputs' emphasis, the arms' importance and shares, and the samples still needed."""
        problem, progress, counts = self.problem, state.progress, state.seen.count
        guess, drawn = designs.guess_chances(problem, tally), counts.sum()
        z = z_score(self._tails(progress.rounds + 1, False).max())
        value = jnp.where(drawn > 0, progress.value, problem.f(tables.means_of(problem, guess)))
        half_width = self._half_width(replace(progress, value=value))
        error = jnp.where(half_width < jnp.inf, half_width / z, 0)
        target = jnp.fmax(jnp.ravel(self.goal.target(value, error)), 1e-100)

        emphasis = state.round.emphasis
        if not problem.f.outputs.is_scalar:  # an output counts as far as it lags behind its target
            each = problem.f.per_output(partial(tables.importance, problem, guess))
            spread = each.sum(axis=1) + 1e-100
            lag = jnp.where(self.goal.budget_only, 1, spread / target)
            emphasis = (lag / lag.max()) ** 2 / spread
        importance = designs.weigh_arms(problem, tally[..., None], emphasis)
        shares = designs.share_out(problem, self.schedule.costs, tally[..., None], importance)

        # Far from the end, the normal approximation forecasts best. Near it, the interval does.
        each = importance.T if problem.f.outputs.is_scalar else each
        variance = each**2 @ (1 / shares[:, 0])
        normal = tuning.WIDTH * z**2 * variance / target**2
        ratio = jnp.fmin((jnp.ravel(half_width) / target) ** 2, 1e100)
        gain = jnp.fmin(variance / (each**2 @ (drawn / counts)), 1) ** (1 - 1 / ratio).clip(0)
        total = jnp.minimum(drawn * ratio * gain, jnp.fmax(normal, tuning.FAR * drawn))
        needed = jnp.where(drawn > 0, total, normal).max() - drawn
        return emphasis, importance[:, 0], shares, jnp.fmin(jnp.fmax(needed, 1), 1e100)

    def _size(self, state: State, drawn: Array, needed: Array, left: Array) -> Array:
        schedule, rounds_left = self.schedule, self.rounds_left(state)
        first = jnp.float64(max(tuning.FIRST_ROUND, tuning.FIRST_EACH * self.problem.n))
        size: Array = jnp.where(drawn > 0, self.pace.next_round(drawn, needed), first)
        if schedule.target_rounds is not None and not self.goal.is_decision:
            spare = tuning.LAST_SPARE * (drawn + needed)
            size = self.pace.hurried_round(drawn, needed, rounds_left, first, spare)
        # The first round of a budget learns the chances that the later ones are shared out by.
        opening = jnp.where(rounds_left > 1, left / (2 * rounds_left), left)
        to_budget = jnp.where(drawn > 0, pace.budget_round(drawn, left, rounds_left), opening)
        size = jnp.where(self.goal.budget_only, to_budget, size)
        size = jnp.ceil(jnp.fmax(size, 1 if schedule.min_batch is None else schedule.min_batch))
        return jnp.where(size > 0.9 * left, left, size).clip(0)
