"""Fixed-budget uniform sampling."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import jit_arrays
from afe_jax._problem.problem import Problem
from afe_jax.baselines._shared import as_problem, point_estimate, usable_budget
from afe_jax.oracles import Oracle
from afe_jax.result import Result, warn_on_fault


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
    result = _run(problem, problem.prepare(oracle), checks.as_key(key))
    warn_on_fault(result)
    return result


@jit_arrays
def _run(problem: Problem, oracle: Oracle, key: jax.Array) -> Result:
    counts = _split_evenly(problem, usable_budget(problem))
    batch = oracle.draw_next(key, jnp.int32(0), jnp.zeros(problem.n), counts)
    means = problem.sample.flatten(batch.mean, (problem.n,))
    seen = Moments(count=counts, mean=means, sum_squares=None)
    return point_estimate(problem, problem.f(means), seen, rounds=1)


def _split_evenly(problem: Problem, budget: Array) -> Array:
    sizes = problem.sampling.unseen(jnp.zeros(problem.n))
    level = problem.sampling.even_level(budget, problem.n)
    counts, has_room = jnp.minimum(level, sizes), level < sizes
    return counts + (has_room & (jnp.cumsum(has_room) <= budget - counts.sum()))
