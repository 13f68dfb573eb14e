"""MC-UCB, from Carpentier, Munos and Antos, "Adaptive strategy for stratified Monte Carlo
sampling" (JMLR 2015).
"""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._problem.problem import Problem
from afe_jax.baselines._shared import Spent, as_problem, run
from afe_jax.oracles import Oracle
from afe_jax.result import Result

_MOST_PULLS = 1e9  # it takes them one at a time


def mc_ucb(
    f: Function,
    oracle: Oracle,
    *,
    key: chex.PRNGKey,
    max_pulls: ArrayLike,
    delta: ArrayLike = 0.01,
    beta: ArrayLike | None = None,
    args: Sequence[object] = (),
) -> Result:
    """Estimate an affine f = w·μ + c one sample at a time, in one compiled loop.

    After two samples of each arm, it pulls the arm with the greatest |wᵢ|(σ̂ᵢ + 2β/√Tᵢ)/Tᵢ.
    `beta` is in the samples' units. It defaults to √log(1/δ), as in the paper's experiments; a
    smaller one often does better.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Bernoulli([0.5, 0.0])
    >>> result = afe.baselines.mc_ucb(sum, oracle, key=jax.random.key(0), max_pulls=10_000)
    >>> bool(result.pulls[0] > 2 * result.pulls[1])
    True
    """
    problem = as_problem(f, oracle, max_pulls, args=args, delta=delta, most=_MOST_PULLS)
    problem.require_scalars("MC-UCB")
    if beta is not None:
        beta = checks.as_scalar("beta", beta, checks.nonnegative)
    return run(_spend, problem, oracle, key, beta)


def _spend(
    problem: Problem, budget: Array, oracle: Oracle, key: jax.Array, beta: Array | None
) -> Spent:
    if not problem.f.structure.affine:
        raise ValueError(
            "MC-UCB needs a linear f, like weights @ mu. For others, use afe.estimate."
        )
    n, zeros = problem.n, jnp.zeros(problem.n)
    beta = jnp.sqrt(-jnp.log(problem.delta)) if beta is None else beta
    beta = problem.units.of_samples(beta)
    weights, sizes = jnp.abs(problem.f.gradient(zeros)), problem.sampling.unseen(zeros)

    def pull(step: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
        indices, moments = carry
        arm = jnp.argmax(indices)
        count, mean, squares = moments[arm]
        shift = oracle.draw_one(key, step, arm, count) - mean
        count += 1
        mean, squares = mean + shift / count, squares + shift**2 * (1 - 1 / count)
        index = weights[arm] * (jnp.sqrt(squares / count) + 2 * beta / jnp.sqrt(count)) / count
        index = jnp.where(count >= sizes[arm], -1, jnp.where(count < 2, 1e308, index))
        row = jnp.stack([count, mean, squares])
        return indices.at[arm].set(index), moments.at[arm].set(row)

    steps = jnp.minimum(budget, sizes.sum()).astype(int)
    _, moments = jax.lax.fori_loop(0, steps, pull, (zeros + jnp.inf, jnp.zeros((n, 3))))
    return problem.f(moments[:, 1]), moments[:, 0], moments[:, 1], steps
