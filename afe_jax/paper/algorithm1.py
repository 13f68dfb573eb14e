"""Algorithm 1: adaptive function approximation."""

from typing import Any

import jax
import jax.numpy as jnp

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Function
from afe_jax._drivers.run import run
from afe_jax.bounds import Bounds
from afe_jax.oracles import Oracle
from afe_jax.paper._listing import UNIFORM, KnownScaleListing, State, as_problem
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result


class Algorithm1(KnownScaleListing):
    def first_budget(self) -> Array:
        n, delta = self.problem.n, self.problem.delta
        return 17 * self.curvature * n**2 * jnp.log(12 * n / delta) / self.epsilon  # line 2

    def update(self, state: State, batch: Moments) -> State:
        return jax.lax.cond(state.phase == UNIFORM, self.check, self.conclude, state, batch)

    def check(self, state: State, batch: Moments) -> State:
        state, counts = self.explore(state, batch)  # lines 4 to 9
        allowed = self.epsilon**2 / (16 * jnp.log(6 / self.problem.delta))
        return self.choose_final(state, counts, state.variance <= allowed)  # line 10

    def conclude(self, state: State, batch: Moments) -> State:
        return self.finish(state, batch, self.final_means(state.seen, batch))  # lines 11 and 12


def estimate(
    f: Function,
    oracle: Oracle,
    *,
    key: Any = None,
    epsilon: Any,
    lipschitz: Any = None,
    tuning: str | Tuning = "proved",
    stopping: str = "coordinatewise",
    delta: Any = 0.01,
    args: Any = (),
    bounds: Bounds | None = None,
    max_pulls: Any = None,
    allocation: str = "adaptive",
    history: bool = False,
) -> Result:
    """Estimate f(μ) to within `epsilon` by Algorithm 1 of Baharav et al. (2022).

    Round r samples uniformly, bounds |∇ᵢf| by ĝᴸ and ĝᵁ, and sets T̃ᵢ = ⌈(αᵢ + 1/n)Bᵣ⌉ with
    αᵢ ∝ ĝᵢᴸσᵢ. Once Σ(ĝᵢᵁσᵢ)²/T̃ᵢ ≤ ε²/(16 log(6/δ)), it draws T̃ and returns f of those means.

    Args:
        oracle: with `SubGaussian` or `Bounded` noise.
        lipschitz: a Lipschitz constant of ∇f. The proved tuning needs it unless f is affine.
        tuning: "proved", "practical" or a `Tuning`.
        stopping: "joint" maximises the whole sum over the box, as the appendix suggests. That
            is a local search, so it does not certify a non-separable f.

    The other arguments are those of `afe.estimate`.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([1.0, 0.5])
    >>> f = lambda mu: mu[0] * mu[1]
    >>> result = afe.paper.estimate(f, oracle, key=jax.random.key(0), epsilon=0.01, lipschitz=1)
    >>> bool(abs(result.value - 0.5) <= 0.01)
    True
    """
    problem = as_problem(f, oracle, epsilon, delta, args, bounds, max_pulls, allocation)
    epsilon = problem.as_value("epsilon", epsilon, checks.positive)
    return run(Algorithm1(problem, epsilon, lipschitz, tuning, stopping), oracle, key, history)
