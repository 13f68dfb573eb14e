"""The anytime algorithm as the pure steps that every driver runs."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.doubts import Doubt, collect
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import Node, select
from afe_jax._core.sums import sums, total
from afe_jax.anytime import normal, plan, ties, update
from afe_jax.anytime.confidence import active_arms
from afe_jax.anytime.forecast import is_one_look
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.schedule import Schedule
from afe_jax.anytime.state import State


class Anytime(Node):
    def __init__(self, problem: Problem, goal: Goal, schedule: Schedule) -> None:
        self.problem = problem
        self.goal = goal
        self.schedule = schedule

    def start(self) -> State:
        problem, goal, schedule = self.problem, self.goal, self.schedule
        valid = problem.is_valid() & goal.is_valid() & schedule.is_valid()
        kept_for = "refine" if schedule.is_hosted else "overshoot"
        kept_for = kept_for if plan.uses_hinge(problem, goal, schedule) else "none"
        # A test aims at each round's own width, so it has no use for a ladder.
        return update.start(
            problem, valid, schedule.is_hosted, None if goal.is_decision else kept_for
        )

    def plan(self, state: State) -> State:
        return plan.plan(self.problem, self.goal, self.schedule, state)

    def bet_again(self, state: State, counts: Array) -> State:
        return plan.bet_again(self.problem, self.goal, self.schedule, state, counts)

    def update(self, state: State, batch: Moments) -> State:
        finish = self.goal.widest_finish(state.progress)
        if self.schedule.is_hosted or self.problem.max_pulls is not None:
            is_late = 2 * total(state.seen.count + batch.count) > self.problem.budget
            finish = jnp.where(self.schedule.is_hosted | is_late, jnp.inf, finish)
        finish = jnp.where(state.progress.running, finish, -jnp.inf)
        state = update.update(self.problem, state, batch, finish)
        if self.goal.is_decision:  # its many short rounds keep ā near the gradient anyway
            state = replace(state, split=replace(state.split, slope=state.split.gradient))
        return self.judge(ties.record(self.problem, state, batch))

    def judge(self, state: State) -> State:
        """Stop if the goal is met, or if no further round is possible."""
        problem, progress = self.problem, state.progress
        arms, drawn = sums(active_arms(problem, state), state.seen.count)
        spent = problem.budget - drawn < arms
        if is_one_look(problem, self.goal):
            judged = self.goal.judge(
                normal.at_one_look(problem, state), state.split, arms == 0, spent
            )
            judged = select(judged.running, progress, judged)
        else:
            judged = self.goal.judge(progress, state.split, arms == 0, spent)
        return replace(state, progress=ties.withhold(problem, state, judged, spent))

    def doubts(self, state: State) -> Array:
        problem, tied = self.problem, state.progress.tied
        if problem.is_normal:
            has_ties = tied is not None and tied.any()
            dependent = not problem.independent
            return collect(
                (True, Doubt.NORMAL),
                (has_ties, Doubt.EQUAL_SAMPLES),
                (dependent, Doubt.DEPENDENT_ARMS),
            )
        return problem.doubts(problem.encloses)

    def gradient(self, state: State) -> Array:
        return state.split.gradient
