"""Algorithm 1: adaptive function approximation. The line numbers are those of its listing."""

from collections.abc import Sequence
from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._run.run import run
from afe_jax.bounds import Bounds
from afe_jax.oracles import Oracle
from afe_jax.paper._gradient_box import bound_gradient, worst_variance
from afe_jax.paper._listing import UNIFORM, KnownScaleListing, State, as_problem, round_up
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result


class Algorithm1(KnownScaleListing):
    def first_budget(self) -> Array:
        n, delta = self.problem.n, self.problem.delta
        return 17 * self.curvature * n**2 * jnp.log(12 * n / delta) / self.epsilon  # line 2

    def update(self, state: State, batch: Moments) -> State:  # line 3, a batch at a time
        return jax.lax.cond(state.phase == UNIFORM, self.check, self.conclude, state, batch)

    def round_budget(self, r: Array) -> Array:
        first = self.tuning.first_budget(self.first_budget(), self.problem.n)
        return first * self.tuning.growth**r  # line 4

    def uniform_count(self, r: Array) -> Array:
        return jnp.ceil(self.round_budget(r) / self.problem.n)  # line 5

    def check(self, state: State, batch: Moments) -> State:
        problem, tuning, sigma = self.problem, self.tuning, self.scale
        state, r = self.begin_round(state)
        state = replace(state, seen=state.seen.merge(batch))  # line 6
        box = bound_gradient(problem, state.seen, self.box_width(state))  # line 7
        alpha = self.frequencies(box, sigma, sigma)  # line 8
        shares = tuning.greed_in(r) * alpha + tuning.floor(problem.n)
        counts = round_up(shares * self.round_budget(r))  # line 9

        weights = sigma**2 * self.inverse_counts(state.seen, counts)
        variance = worst_variance(problem, box, weights, self.joint)
        rule_holds = variance <= self.epsilon**2 / (16 * jnp.log(6 / problem.delta))  # line 10
        return self.final_batch_if(rule_holds, self.report_box(state, box), counts)

    def conclude(self, state: State, batch: Moments) -> State:
        means = self.final_means(state.seen, batch)  # line 11
        return self.finish(state, batch, means, self.problem.f(means))  # line 12


def estimate(
    f: Function,
    oracle: Oracle,
    *,
    key: chex.PRNGKey | None = None,
    epsilon: ArrayLike,
    lipschitz: ArrayLike | None = None,
    tuning: str | Tuning = "proved",
    stopping: str = "coordinatewise",
    delta: ArrayLike = 0.01,
    args: Sequence[object] = (),
    bounds: Bounds | None = None,
    max_pulls: ArrayLike | None = None,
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
