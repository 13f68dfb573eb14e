"""The anytime algorithm as the pure steps that every driver runs."""

from dataclasses import replace
from typing import Any

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import Node
from afe_jax._core.sums import sums
from afe_jax.anytime import plan, ties, update
from afe_jax.anytime.confidence import active_arms
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import State


class Anytime(Node):
    def __init__(self, problem: Problem, goal: Goal, costs: Any) -> None:
        self.problem = problem
        self.goal = goal
        costs = 1.0 if costs is None else costs
        self.costs = checks.as_per_arm("costs", costs, checks.positive, problem.n)

    def start(self) -> State:
        valid = self.problem.is_valid() & self.goal.is_valid() & checks.positive(self.costs).all()
        return update.start(self.problem, valid)

    def plan(self, state: State) -> State:
        return plan.plan(self.problem, self.goal, self.costs, state)

    def update(self, state: State, batch: Moments) -> State:
        finish = self.goal.widest_finish(state.progress)
        state = update.update(self.problem, state, batch, finish)
        return self.judge(ties.record(self.problem, state, batch))

    def judge(self, state: State) -> State:
        """Stop if the goal is met, or if no further round is possible."""
        arms, drawn = sums(active_arms(self.problem, state), state.seen.count)
        spent = self.problem.budget - drawn < arms
        judged = self.goal.judge(state.progress, state.split, arms == 0, spent)
        return replace(state, progress=ties.withhold(self.problem, state, judged, spent))

    def doubts(self, state: State) -> Array:
        return self.problem.doubts(self.problem.encloses)

    def gradient(self, state: State) -> Array:
        return state.split.gradient
