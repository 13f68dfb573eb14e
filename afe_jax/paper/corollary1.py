"""Corollary 1: the debiased variant of Algorithm 1 for ‖μ‖²."""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.moments import Moments
from afe_jax._run.run import run
from afe_jax.bounds import Bounds
from afe_jax.oracles import Oracle
from afe_jax.paper._listing import State, as_problem
from afe_jax.paper.algorithm1 import Algorithm1
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result


def squared_norm(mu: Array) -> Array:
    return jnp.sum(mu**2)


class _ClosedForm(Bounds):
    encloses = True

    def _over_box(self, f: Objective, low: Array, high: Array) -> tuple[Array, Array]:
        return f.gradient(low), f.gradient(high)


class Corollary1(Algorithm1):
    def first_budget(self) -> Array:
        return super().first_budget() / self.problem.n**0.5

    def bias(self, seen: Moments, batch: Moments) -> Array:
        unseen = self.problem.sampling.unseen_share(seen.count + batch.count)
        variance = times(self.scale**2 * unseen, self.inverse_counts(seen, batch.count)).sum()
        return variance * self.lipschitz / 2

    def caveats(self, state: State) -> Array:
        # The proof takes σᵢ² to be the variance. A declared scale only bounds it, so the theorem
        # stands only if subtracting too much cannot cost more than this term's half of ε.
        most_subtracted = jnp.sum(self.scale**2 / state.chosen) * self.lipschitz / 2
        is_large = state.rule_holds & ~(most_subtracted <= self.epsilon / 2)
        return super().caveats(state) | collect((is_large, Caveat.LARGE_BIAS))


def estimate_squared_norm(
    oracle: Oracle,
    *,
    key: chex.PRNGKey | None = None,
    epsilon: ArrayLike,
    tuning: str | Tuning = "proved",
    delta: ArrayLike = 0.01,
    args: Sequence[object] = (),
    bounds: Bounds | None = None,
    max_pulls: ArrayLike | None = None,
    allocation: str = "adaptive",
    history: bool = False,
) -> Result:
    """Estimate ‖μ‖² to within `epsilon` by Corollary 1 of Baharav et al. (2022).

    This is `afe.paper.estimate` with gradient bounds in closed form, a B₀ smaller by √n, and the
    unbiased estimate ‖μ̃‖² − Σσᵢ²/T̃ᵢ.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([3.0, -4.0])
    >>> result = afe.paper.estimate_squared_norm(oracle, key=jax.random.key(0), epsilon=0.1)
    >>> round(float(result.value)), bool(result.certified)
    (25, True)
    """
    if not isinstance(args, tuple | list) or args:
        raise ValueError(
            "The squared norm takes no args. For another f, use afe.paper.estimate with lipschitz=."
        )
    bounds = _ClosedForm() if bounds is None else bounds
    problem = as_problem(squared_norm, oracle, epsilon, delta, (), bounds, max_pulls, allocation)
    return run(Corollary1(problem, epsilon, 2.0, tuning, "coordinatewise"), oracle, key, history)
