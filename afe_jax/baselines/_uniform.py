"""Fixed-budget uniform sampling."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._problem.problem import Problem
from afe_jax.baselines._shared import Spent, as_problem, run
from afe_jax.oracles import Oracle
from afe_jax.result import Result


def uniform(
    f: Function,
    oracle: Oracle,
    *,
    key: chex.PRNGKey,
    max_pulls: ArrayLike,
    args: Sequence[object] = (),
) -> Result:
    """Split `max_pulls` evenly over the arms, and return f of the sample means.

    What a finite arm cannot take goes to the others.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([1.0, 2.0, 3.0])
    >>> afe.baselines.uniform(sum, oracle, key=jax.random.key(0), max_pulls=100).pulls.tolist()
    [34, 33, 33]
    """
    problem = as_problem(f, oracle, max_pulls, args=args)
    return run(_spend, problem, oracle, key)


def _spend(problem: Problem, budget: Array, oracle: Oracle, key: jax.Array) -> Spent:
    counts = _split_evenly(problem, budget)
    batch = oracle.draw_next(key, jnp.int32(0), jnp.zeros(problem.n), counts)
    means = problem.sample.flatten(batch.mean, (problem.n,))
    return problem.f(means), counts, means, 1


def _split_evenly(problem: Problem, budget: Array) -> Array:
    sizes = problem.sampling.unseen(jnp.zeros(problem.n))
    level = problem.sampling.even_level(budget, problem.n)
    counts, has_room = jnp.minimum(level, sizes), level < sizes
    return counts + (has_room & (jnp.cumsum(has_room) <= budget - counts.sum()))
