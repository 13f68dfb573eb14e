"""Algorithm 2: adaptive thresholding. The line numbers are those of its listing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import first_status
from afe_jax._run.run import run
from afe_jax.bounds import Bounds
from afe_jax.oracles import Oracle
from afe_jax.paper._listing import FINAL, UNIFORM, State, as_problem, report
from afe_jax.paper.algorithm1 import Algorithm1
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result, Status


class Algorithm2(Algorithm1):
    stops_on_epsilon, allows_epsilon = False, staticmethod(checks.nonnegative)

    def __init__(self, problem: Problem, tau: ArrayLike, *settings: Any) -> None:
        super().__init__(problem, *settings)
        self.tau = problem.as_value("tau", tau)

    def is_valid(self) -> Array:
        return checks.finite(self.tau) & super().is_valid()

    def update(self, state: State, batch: Moments) -> State:  # line 2, a batch at a time
        return jax.lax.cond(state.phase == UNIFORM, self.check, self.decide, state, batch)

    def round_budget(self, r: Array) -> Array:
        return self.problem.n * self.tuning.growth**r  # line 3

    def check(self, state: State, batch: Moments) -> State:
        state, counts, variance = self.allocate(state, batch)  # lines 5 to 8, as in Algorithm 1
        return replace(state, phase=jnp.int32(FINAL), chosen=counts, variance=variance)

    def decide(self, state: State, batch: Moments) -> State:
        n, r, delta = self.problem.n, state.progress.rounds, self.problem.delta
        means = self.final_means(state.seen, batch)
        value = self.problem.f(means)  # line 9

        first_order = jnp.sqrt(2 * jnp.log(24 * r**2.0 / delta) * state.variance)
        # The listing divides by B̃ᵣ, about twice the count that μ̃ rests on.
        inverse_count = self.inverse_counts(state.seen, state.chosen).max()
        second_order = self.curvature * n * jnp.log(24 * n * r**2.0 / delta) * inverse_count
        width = first_order + second_order + self.problem.f.rounding_error(means)

        state = report(state, value, width)
        gap = value - self.tau
        decided = jnp.isfinite(value) & (width <= jnp.abs(gap)) & (gap != 0)  # line 10
        indifferent = jnp.isfinite(value) & (width <= self.epsilon / 2)  # the text's ⊥
        status = first_status(
            (decided | (indifferent & (self.epsilon > 0)), Status.CONVERGED),
            (indifferent, Status.NEEDS_EPSILON),
            (r >= self.tuning.last_round, Status.BUDGET_EXHAUSTED),
        )
        decision = jnp.where(decided, jnp.sign(gap), 0).astype(jnp.int32)  # line 12
        return replace(
            state,
            progress=replace(state.progress, status=status, decision=decision),
            seen=state.seen.merge(batch),
            phase=jnp.int32(UNIFORM),
        )


def threshold(
    f: Function,
    oracle: Oracle,
    tau: ArrayLike,
    *,
    key: chex.PRNGKey | None = None,
    lipschitz: ArrayLike | None = None,
    epsilon: ArrayLike = 0.0,
    tuning: str | Tuning = "proved",
    stopping: str = "coordinatewise",
    delta: ArrayLike = 0.01,
    args: Sequence[object] = (),
    bounds: Bounds | None = None,
    max_pulls: ArrayLike | None = None,
    allocation: str = "adaptive",
    history: bool = False,
) -> Result:
    """Decide whether f(μ) > `tau` by Algorithm 2 of Baharav et al. (2022).

    Every round draws Algorithm 1's final batch, and stops once |f(μ̃) − τ| reaches the width
    Cᶠ = √(2 log(24r²/δ) Σ(ĝᵢᵁσᵢ)²/T̃ᵢ) + L n log(24nr²/δ)/min T̃. If Cᶠ ≤ ε/2 first, `decision`
    is 0, and f(μ) is within `epsilon` of `tau`.

    The other arguments are those of `afe.paper.estimate`.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([1.0, 0.5])
    >>> int(afe.paper.threshold(lambda mu: mu.sum(), oracle, 1.4, key=jax.random.key(0)).decision)
    1
    """
    problem = as_problem(f, oracle, (tau, epsilon), delta, args, bounds, max_pulls, allocation)
    method = Algorithm2(problem, tau, epsilon, lipschitz, tuning, stopping)
    return run(method, oracle, key, history)
