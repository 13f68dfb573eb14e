"""Algorithm 1: adaptive function approximation. The line numbers are those of its listing."""

from collections.abc import Sequence
from typing import cast

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._run.run import run
from afe_jax.bounds import Bounds
from afe_jax.noise import Bounded, SubGaussian
from afe_jax.oracles import Oracle
from afe_jax.paper._gradient_box import bound_gradient, worst_variance
from afe_jax.paper._listing import UNIFORM, Listing, State, as_problem
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result


class Algorithm1(Listing):
    """The listing assumes unit variance, so each arm is rescaled by its declared noise."""

    @property
    def scale(self) -> Array:
        noise = self.problem.noise
        return noise.scale if isinstance(noise, SubGaussian) else cast(Bounded, noise).span / 2

    @property
    def curvature(self) -> Array:
        """L in the rescaled coordinates."""
        return self.lipschitz * self.scale.max() ** 2

    def box_width(self, state: State) -> Array:
        """Cᵣ, in each arm's own unit."""
        n, r, delta = self.problem.n, state.progress.rounds, self.problem.delta
        level = -jnp.log(delta) if self.tuning.practical else 2 * jnp.log(12 * n * r**2.0 / delta)
        return self.scale * jnp.sqrt(level / state.uniform_pulls)

    def first_budget(self) -> Array:
        n, delta = self.problem.n, self.problem.delta
        return 17 * self.curvature * n**2 * jnp.log(12 * n / delta) / self.epsilon  # line 2

    def update(self, state: State, batch: Moments) -> State:  # line 3, a batch at a time
        """A final batch concludes the run, by lines 11 and 12."""
        return jax.lax.cond(state.phase == UNIFORM, self.check, self.conclude, state, batch)

    def round_budget(self, r: Array) -> Array:
        first = self.tuning.first_budget(self.first_budget(), self.problem.n)
        return first * self.tuning.growth**r  # line 4

    def allocate(self, state: State, batch: Moments) -> tuple[State, Array, Array]:
        """From a uniform batch: the box's report, T̃, and the bound on Σ gᵢ²σᵢ²/T̃ᵢ."""
        state, sigma = self.begin_round(state, batch), self.scale  # line 6
        box = bound_gradient(self.problem, state.seen, self.box_width(state))  # line 7
        alpha, r = self.frequencies(box, sigma, sigma), state.progress.rounds  # line 8
        counts = self.counts_for(self.tuning.greed_in(r) * alpha, r)  # line 9

        weights = sigma**2 * self.inverse_counts(state.seen, counts)
        variance = worst_variance(self.problem, box, weights, self.joint)
        return self.report_box(state, box), counts, variance

    def check(self, state: State, batch: Moments) -> State:
        state, counts, variance = self.allocate(state, batch)
        rule_holds = variance <= self.epsilon**2 / (16 * jnp.log(6 / self.problem.delta))  # line 10
        return self.final_batch_if(rule_holds, state, counts)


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
    return run(Algorithm1(problem, epsilon, lipschitz, tuning, stopping), oracle, key, history)
