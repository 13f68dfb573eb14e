"""What the baselines have in common."""

from typing import Any

import jax.numpy as jnp

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function
from afe_jax._core.problem import MAX_PULLS_PER_ARM, Problem, first_status
from afe_jax.oracles import Oracle
from afe_jax.result import Result, Status


def as_problem(
    f: Function,
    oracle: Oracle,
    max_pulls: Any,
    *,
    args: Any = (),
    delta: Any = 0.01,
    most: float = MAX_PULLS_PER_ARM,
) -> Problem:
    budget = checks.as_scalar("max_pulls", max_pulls)
    checks.require("max_pulls", budget, lambda b: b <= most, f"at most {most:.3g}")
    problem = Problem(
        f, oracle, delta=delta, args=args, bounds=None, max_pulls=budget, allocation="uniform"
    )
    problem.pull_limit = checks.as_float("most", most)
    return problem


def usable_budget(problem: Problem) -> Array:
    """The budget, or 0 if a traced argument is invalid."""
    return jnp.where(problem.is_valid() & (problem.budget <= problem.pull_limit), problem.budget, 0)


def point_estimate(problem: Problem, value: Array, pulls: Array, rounds: Array) -> Result:
    status = first_status(
        (usable_budget(problem) == 0, Status.INVALID_ARGUMENT),
        (~jnp.isfinite(value), Status.NONFINITE),
        (True, Status.CONVERGED),
    )
    return Result(
        value=value,
        low=jnp.float64(-jnp.inf),
        high=jnp.float64(jnp.inf),
        decision=jnp.int32(0),
        pulls=pulls.astype(int),
        rounds=jnp.asarray(rounds).astype(jnp.int32),
        status=status,
        certified=jnp.bool_(False),
    )
