"""The interface between a method and the drivers that run it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Node, select, updated
from afe_jax._problem.batches import find_fault, read_batch
from afe_jax._problem.goal import Goal, Rounding, as_goal
from afe_jax._problem.pace import Pace, paid_rounds
from afe_jax._problem.problem import Problem, as_budget
from afe_jax._problem.progress import Progress
from afe_jax._problem.schedule import Schedule
from afe_jax.oracles import Oracle
from afe_jax.result import Status

# The shares of δ for the lower and the upper end. One that was not asked for keeps a little.
SIDES = {"both": (0.5, 0.5), "upper": (0.001, 0.999), "lower": (0.999, 0.001)}

# A method's own record. It has `progress: Progress`, `seen: Moments` and, for a study, `supply`.
State = Any


class Algorithm(Node, ABC):
    """A method, as a pytree of its settings with pure steps. Drivers use only what is here.

    A round is planned, played and judged. By default it is played from the statistics of its batch.
    """

    name: ClassVar[str]  # as `Result.method` gives it
    static: ClassVar[tuple[str, ...]] = ("side",)
    is_brief: ClassVar[bool] = False  # whether a run takes little work, if its batches do
    has_approximations: ClassVar[bool] = False  # whether another `guarantee=` could replace it
    scratch: ClassVar[tuple[str, ...]] = ()  # fields of the state that no result is read from
    saved_names: ClassVar[dict[str, tuple[str, str | None]]] = {}  # see _study/entries.py

    def __init__(
        self, problem: Problem, goal: Goal, schedule: Schedule, side: str = "both"
    ) -> None:
        self.problem, self.goal, self.schedule, self.side = problem, goal, schedule, side

    # Planning

    @abstractmethod
    def start(self) -> State:
        """The state before any sample."""

    @abstractmethod
    def plan(self, state: State) -> State:
        """Set `progress.request` from past samples alone, or stop with a status."""

    def accept(self, state: State, counts: Array) -> State:
        """Take other counts than were planned. Their samples must not have been looked at."""
        return replace(state, progress=replace(state.progress, request=counts))

    @property
    def pace(self) -> Pace | None:
        """How rounds grow toward a goal, if that is known."""
        return None

    @property
    def budget_rounds(self) -> int | None:
        """The rounds in which a budget alone is spent, or None to keep to the pace."""
        return None

    @property
    def plans_by_reserve(self) -> bool:
        """Whether a plan depends on the samples that a study was told before it asked."""
        return self.schedule.target_rounds is not None or self.schedule.min_batch is not None

    def rounds_left(self, state: State) -> Array:
        """Of `target_rounds`, or else of a budget's, with the next one. It is at least 1."""
        target = self.schedule.target_rounds
        planned = (self.budget_rounds or 1) if target is None else target
        return jnp.maximum(planned - paid_rounds(state), 1)

    def planned_total(self, state: State) -> Array:
        """The samples that the run will have after the planned round."""
        return state.seen.count.sum() + state.progress.request.sum()

    def has_valid_settings(self) -> Flag:
        return self.problem.is_valid() & self.goal.is_valid() & self.schedule.is_valid()

    # Playing

    def update(self, state: State, batch: Moments) -> State:
        """Take in a round's batch, find the interval, and judge it."""
        raise NotImplementedError

    def take(self, state: State, batch: Moments, extremes: tuple[Array, ...] = ()) -> State:
        """`update`, unless the plan stopped the run or the batch breaks an assumption."""
        fault = find_fault(self.problem, batch, extremes)
        return unless_stopped(state, self.update(state, batch), fault)

    def play_round(self, state: State, oracle: Oracle, key: jax.Array, index: Array) -> State:
        """Draw the planned round, which is the run's round number `index`, and take it in."""
        counts = state.progress.request
        batch = oracle.draw_next(key, index, state.seen.count, counts)
        return self.take(state, *read_batch(self.problem, counts, batch))

    # Judging

    def judge(self, state: State) -> State:
        """Stop if the interval meets the goal, or if no further round is possible."""
        raise NotImplementedError

    def judged(
        self,
        progress: Progress,
        rounding: Rounding,
        exact: Array,
        spent: Array,
        half_width: Array | None = None,
    ) -> Progress:
        """The goal's verdict. A one-sided estimate's tolerance is from the value to that one end.

        A value at an end of f's range is at its bound after any few samples. So a method may give
        the `half_width` to judge by, and the value then moves that near the end if it must.
        """
        if not self.unused_ends.any():
            return self.goal.judge(progress, rounding, exact, spent)
        low, value, high = progress.low, progress.value, progress.high
        is_upper = self.side == "upper"
        distance = jnp.maximum(high - value if is_upper else value - low, 0)
        width = 2 * (distance if half_width is None else half_width)
        # Even a width of 0 does not end a run to a budget.
        width = jnp.where(self.goal.budget_only, width + 1 + jnp.abs(value), width)
        mirror = {"low": high - width} if is_upper else {"high": low + width}
        judged = self.goal.judge(replace(progress, **mirror), rounding, exact, spent)
        value = (jnp.maximum if is_upper else jnp.minimum)(value, judged.value)
        return replace(judged, value=value, low=low, high=high)

    def refined(self, **changes: object) -> Self:
        """With a new goal or budget. A change of `...` leaves that setting as it is."""
        problem = self.problem
        settings = self.goal.settings(problem) | {"max_pulls": problem.max_pulls}
        settings["max_cost"] = problem.purse and problem.purse.max_cost
        settings |= {name: value for name, value in changes.items() if value is not ...}
        max_pulls = as_budget(settings.pop("max_pulls"), problem.least_budget)
        problem = updated(problem, max_pulls=max_pulls)
        problem = problem.with_max_cost(settings.pop("max_cost"), self.schedule.costs)
        return updated(self, problem=problem, goal=as_goal(problem, **settings))

    @property
    def shares_of_delta(self) -> Array:
        """For each output's lower and upper end."""
        return np.array(SIDES[self.side]) * self.problem.delta / self.problem.f.outputs.size

    @property
    def unused_ends(self) -> Array:
        """Those that are left at f's own range. A test needs both, or it might never be decided."""
        return np.array([self.side == "upper", self.side == "lower"]) & (not self.goal.is_decision)

    # Reporting

    def caveats(self, state: State) -> Array:
        """Why no theorem covers the interval. A result is certified only if this is 0."""
        return jnp.int32(Caveat.OWN_METHOD)

    def gradient(self, state: State) -> Array:
        """∇f near the means, for each output. It finds the arms that leave f unbounded."""
        problem, seen = self.problem, state.seen
        anchor = problem.noise.anchor(seen, problem.sampling.unseen_share(seen.count))
        return problem.f.per_output(lambda f: f.gradient(anchor))

    @property
    def has_goal(self) -> Flag:
        """Whether anything but the budget ends the run."""
        return jnp.logical_not(self.goal.budget_only)

    def is_narrowing(self, state: State) -> bool:
        """Whether a finite interval is more than f's own range, so that sampling on is of use."""
        return True

    def rounds_to_come(self, state: State, total: float) -> int:
        """With the planned one, if the run takes `total` samples in all."""
        goal, schedule, drawn = self.goal, self.schedule, float(self.planned_total(state))
        has_target = schedule.target_rounds is not None and not goal.is_decision
        if (has_target or (self.budget_rounds and goal.budget_only)) and drawn < 0.98 * total:
            return max(int(self.rounds_left(state)), 2)
        least = float(schedule.min_batch or 1)
        return 1 if self.pace is None else 1 + self.pace.count_rounds(drawn, total, least)

    def forecast_is_high(self, state: State) -> bool:
        return False

    def final_half_width(self, state: State) -> Array | None:
        """What each output should have when the budget is spent, if the plan knows it."""
        return None

    # Saving

    def missing_entries(self, version: int) -> dict[str, np.ndarray]:
        """What stands for the fields of the state that an older format did not have."""
        return {}

    def migrated(self, state: State, version: int) -> State:
        """The state that was read from a file in that format, as today's steps need it."""
        return state

    def probe_point(self, state: State) -> Array | None:
        """The means near which a file records f, or None to record it briefly over its range."""
        return state.seen.mean


def unless_stopped(before: State, after: State, fault: Array) -> State:
    """`after`, but with no interval if there was a fault, and as it was if the run had stopped."""
    running, is_fine = before.progress.running, fault == Status.RUNNING.value
    stopped = before.progress.voided_if(running & ~is_fine, fault)
    return replace(after, progress=select(running & is_fine, after.progress, stopped))
