"""The anytime algorithm as the pure steps that every driver runs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import sums, total
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.pace import Pace
from afe_jax._problem.progress import Progress
from afe_jax.anytime import boundary, saved, ties, update
from afe_jax.anytime.confidence import active_arms, find_anchor
from afe_jax.anytime.guarantee import Guarantee
from afe_jax.anytime.normal import Normal
from afe_jax.anytime.planner import plan
from afe_jax.anytime.planner.task import Task
from afe_jax.anytime.proved import Proved
from afe_jax.anytime.state import State

_GUARANTEES: dict[str, type[Guarantee]] = {"proved": Proved, "normal": Normal}


class Anytime(Algorithm):
    name, is_brief, saved_names = "anytime", True, saved.NAMES
    has_approximations = True
    scratch = "pooled", "evidence", "anchor", "martingale", "boundary", "split", "bet"

    @property
    def guarantee(self) -> Guarantee:
        return _GUARANTEES[self.problem.guarantee](self.problem, self.side, self.goal.is_decision)

    @property
    def _task(self) -> Task:
        return Task(self.problem, self.goal, self.schedule, self.guarantee)

    @property
    def pace(self) -> Pace:
        return self._task.pace

    def start(self) -> State:
        valid = self.has_valid_settings()
        state = update.start(self.guarantee, valid, self.schedule.is_hosted, self._task.ladder)
        return state if self.problem.guess is None else update.with_guess(self.guarantee, state)

    def plan(self, state: State) -> State:
        return plan.plan(self._task, state)

    def accept(self, state: State, counts: Array) -> State:
        return plan.bet_again(self._task, state, counts)

    def update(self, state: State, batch: Moments) -> State:
        may_lack_slope = self.problem.has_budget or self.problem.guess is not None
        if self.guarantee.takes_a_late_slope and may_lack_slope:
            state = self._with_last_bet(state, batch)
        finish = self.goal.widest_finish(state.progress)
        if self.schedule.is_hosted or self.problem.has_budget:
            pulls = state.seen.count + batch.count
            is_late = 2 * total(pulls) > self.problem.budget_at(pulls, batch.count)
            finish = jnp.where(self.schedule.is_hosted | is_late, jnp.inf, finish)
        finish = jnp.where(state.progress.running, finish, -jnp.inf)
        state = plan.choose_slope(self._task, update.update(self.guarantee, state, batch, finish))
        return self.judge(ties.record(self.guarantee, state, batch))

    def _with_last_bet(self, state: State, batch: Moments) -> State:
        """If the budget ends with no bet made, take the slope from the samples that it weighs.

        No proof allows that, but it is the delta method. It replaces a guessed slope too, as the
        normal interval holds only for a slope that is near the true one.
        """
        problem, seen = self.problem, state.seen.merge(batch)
        is_last = problem.budget_at(seen.count, jnp.ones(problem.n)) - total(seen.count) < problem.n
        is_due = is_last & (state.martingale.weight + state.bet == 0)
        is_replaced = is_due | ((problem.guess is not None) & (state.progress.rounds == 0))
        anchor = find_anchor(problem, seen)
        slope = problem.f.per_output(lambda f: f.gradient(anchor))
        split = replace(
            state.split, slope=jnp.where(along(is_replaced, slope), slope, state.split.slope)
        )
        return replace(state, split=split, bet=jnp.where(is_due, 1, state.bet))

    def judge(self, state: State) -> State:
        active, pulls = active_arms(self.problem, state), state.seen.count
        arms, drawn = sums(active, pulls)
        spent = self.problem.budget - drawn < arms
        if (purse := self.problem.purse) is not None:
            spent |= purse.left(pulls) < purse.costs @ active

        def verdict(progress: Progress, half_width: Array | None) -> Progress:
            return self.judged(progress, state.split, arms == 0, spent, half_width)

        judged = self.guarantee.judge(state, verdict)
        return replace(state, progress=ties.withhold(self.problem, state, judged, spent))

    def caveats(self, state: State) -> Array:
        return self.guarantee.caveats(state)

    def gradient(self, state: State) -> Array:
        return state.split.gradient

    def probe_point(self, state: State) -> Array:
        return state.anchor

    def missing_entries(self, version: int) -> dict[str, np.ndarray]:
        shape = self.problem.f.outputs.shape  # until the next round, the running interval serves
        ends = {
            "split.errors": np.full((*shape, 2), np.inf),
            "split.is_doubtful": np.zeros(shape, bool),
        }
        box = {"box_delta": np.zeros(())} if version < 3 else {}  # those kept no δ for a box
        return box | ends if version < 4 else box

    def migrated(self, state: State, version: int) -> State:
        """Format 1 gave all of δ₁ to one exponential, and so its runs go on."""
        if version > 1:
            return state
        whole = jax.tree.map(np.asarray, boundary.start(self.guarantee.level, None))
        box_delta = None if state.box_delta is None else np.zeros(())
        return replace(state, boundary=whole, box_delta=box_delta)

    def forecast_is_high(self, state: State) -> bool:
        """A remainder that is most of the interval shrinks faster than the plan counts on."""
        progress = state.progress
        ends = np.array([progress.value - progress.low, progress.high - progress.value])
        return bool(np.any(2 * state.split.remainder > ends[~self.unused_ends].mean(axis=0)))

    def is_narrowing(self, state: State) -> bool:
        """False while an interval is only f's own range, as when a denominator may be 0."""
        return bool(np.isfinite(state.split.remainder).all())
