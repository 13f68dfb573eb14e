"""A study's arguments, from which its algorithm is built."""

from typing import Any, NamedTuple

from afe_jax._core import checks, labels
from afe_jax._core.layout import Layout
from afe_jax._core.objective import Function, as_args
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import copy_arrays
from afe_jax._core.units import Units
from afe_jax.anytime.goal import as_goal
from afe_jax.anytime.method import Anytime
from afe_jax.anytime.schedule import Schedule
from afe_jax.bounds import Bounds
from afe_jax.noise import Noise
from afe_jax.oracles.base import Labels, Oracle


class _Arms(Oracle):
    """Describes the arms, and is never drawn from."""

    def __init__(self, settings: "Settings") -> None:
        self.n, self.noise = checks.as_count("n", settings.n), settings.noise
        self._layout = settings.sample
        self._labels = None if settings.labels is None else Labels(settings.labels)
        if settings.sizes is not None:
            sizes = labels.match("sizes", settings.sizes, settings.labels)
            self.sizes = checks.as_per_arm("sizes", sizes, checks.positive, self.n)
            checks.require("sizes", self.sizes, lambda size: size % 1 == 0, "whole numbers")


class Settings(NamedTuple):
    f: Function
    n: int
    sample: Layout
    noise: Noise
    labels: Any = None
    sizes: Any = None
    args: Any = ()
    bounds: Bounds | None = None
    costs: Any = None
    allocation: str = "adaptive"
    delta: Any = 0.01
    epsilon: Any = None
    rtol: Any = None
    tau: Any = None
    max_pulls: Any = None
    guarantee: str | None = None
    target_rounds: Any = None
    min_batch: Any = None
    units: Units | None = None

    def with_own_args(self) -> "Settings":
        """With `args` as arrays in the arms' order, which the user's later changes do not reach."""
        args = as_args(labels.match_all("args", self.args, self.labels))
        return self._replace(args=copy_arrays(args))

    def method(self) -> Anytime:
        problem = Problem(
            self.f,
            _Arms(self),
            delta=self.delta,
            args=self.args,
            bounds=self.bounds,
            max_pulls=self.max_pulls,
            allocation=self.allocation,
            guarantee=self.guarantee,
            goal=(self.epsilon, self.tau),
            units=self.units,
        )
        goal = as_goal(problem, self.epsilon, self.rtol, self.tau)
        if goal.is_decision and self.target_rounds is not None:
            raise ValueError(
                "A threshold test cannot plan its rounds ahead. Give min_batch instead."
            )
        costs = labels.match("costs", self.costs, self.labels)
        schedule = Schedule(problem.n, costs, self.target_rounds, self.min_batch, is_hosted=True)
        return Anytime(problem, goal, schedule)
