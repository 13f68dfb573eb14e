"""A study's arguments, from which its algorithm is built and rebuilt."""

from typing import Any, NamedTuple

from afe_jax._core import checks
from afe_jax._core.objective import Function
from afe_jax._core.problem import Problem
from afe_jax.anytime.goal import Estimate, Goal, Threshold
from afe_jax.anytime.method import Anytime
from afe_jax.bounds import Bounds
from afe_jax.noise import Noise
from afe_jax.oracles import Oracle


class Settings(NamedTuple):
    f: Function
    args: Any
    bounds: Bounds | None
    n: int
    noise: Noise
    sizes: Any
    costs: Any
    allocation: str
    delta: Any
    epsilon: Any
    rtol: Any
    tau: Any
    max_pulls: Any

    def method(self) -> Anytime:
        arms = Oracle()  # describes the arms, and is never drawn from
        arms.n, arms.noise = checks.as_count("n", self.n), self.noise
        if self.sizes is not None:
            arms.sizes = checks.as_per_arm("sizes", self.sizes, checks.positive, arms.n)
            checks.require("sizes", arms.sizes, lambda size: size % 1 == 0, "whole numbers")
        problem = Problem(
            self.f,
            arms,
            delta=self.delta,
            args=self.args,
            bounds=self.bounds,
            max_pulls=self.max_pulls,
            allocation=self.allocation,
        )
        return Anytime(problem, self._goal(), self.costs)

    def _goal(self) -> Goal:
        if self.tau is None:
            return Estimate(self.epsilon, self.rtol, has_budget=self.max_pulls is not None)
        if self.rtol is not None:
            raise ValueError("A threshold test takes no rtol. Give epsilon, its indifference zone.")
        return Threshold(self.tau, 0.0 if self.epsilon is None else self.epsilon)
