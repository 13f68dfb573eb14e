"""What the baselines have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._caveats import Caveat
from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import jit_arrays
from afe_jax._problem.problem import MAX_PULLS_PER_ARM, Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax._problem.reporting import make_result
from afe_jax.noise.base import excludes
from afe_jax.oracles import Oracle
from afe_jax.result import Result, Status, warn_on_fault

Spent = tuple[Array, Array, Array, Numeric]  # the estimate, the counts, the means and the rounds
Spend = Callable[..., Spent]  # from the problem, the budget, the oracle, the key and any options


def as_problem(
    f: Function,
    oracle: Oracle,
    max_pulls: ArrayLike,
    *,
    args: Sequence[object] = (),
    delta: ArrayLike = 0.01,
    most: float = MAX_PULLS_PER_ARM,
) -> Problem:
    budget = checks.as_scalar("max_pulls", max_pulls)
    checks.require("max_pulls", budget, lambda b: b <= most, f"at most {most:.3g}")
    problem = Problem(f, oracle, delta=delta, args=args, max_pulls=budget, guarantee=None)
    problem.oracle_limit = np.array(most, float)
    return problem.sampling_every_arm()


def run(spend: Spend, problem: Problem, oracle: Oracle, key: object, *options: object) -> Result:
    result = _run(spend, problem, problem.prepare(oracle), checks.as_key(key), *options)
    warn_on_fault(result)
    return result


@jit_arrays
def _run(spend: Spend, problem: Problem, *rest: object) -> Result:
    is_usable = problem.is_valid() & (problem.budget <= problem.oracle_limit)  # of traced arguments
    value, counts, means, rounds = spend(problem, jnp.where(is_usable, problem.budget, 0), *rest)
    seen = Moments(count=counts, mean=means, sum_squares=None)
    limits = problem.noise.limits()
    is_outside = limits is not None and (excludes(limits, seen.mean) & (seen.counts > 0)).any()
    status = first_status(
        (~is_usable, Status.INVALID_ARGUMENT),
        (~jnp.isfinite(value).all(), Status.NONFINITE),
        (is_outside, Status.OUT_OF_RANGE),
        (True, Status.CONVERGED),
    )
    progress = replace(
        Progress.start(problem, problem.no_samples(), True),
        value=value,
        rounds=jnp.asarray(rounds).astype(jnp.int32),
        status=status,
    )
    return make_result(
        problem, progress, seen, jnp.int32(Caveat.BASELINE), jnp.zeros(problem.n, bool)
    )
