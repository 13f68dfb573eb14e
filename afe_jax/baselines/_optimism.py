"""The appendix's optimism algorithm for ‖Ax‖²."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._numerics.arrays import Array
from afe_jax._problem.problem import Problem
from afe_jax.baselines._shared import Spent, as_problem, run
from afe_jax.noise import SubGaussian
from afe_jax.oracles import MatVec
from afe_jax.paper.corollary1 import squared_norm
from afe_jax.result import Result

_MOST_ENTRIES = 10**8


def optimism(
    oracle: MatVec,
    *,
    key: chex.PRNGKey,
    max_pulls: ArrayLike,
    delta: ArrayLike = 0.01,
    index: str = "usual",
) -> Result:
    """Estimate ‖Ax‖² by always pulling the row with the greatest index.

    With b = σ√log(1/δ), the "printed" index is (μ̂ + b/T)/T, as in the appendix, and the "usual"
    one is (|μ̂| + b/√T)/T. The estimate subtracts each row's bias, σ²(1 − T/d)/T.

    This finds the pulls of that sequential rule without running it, from a table the size of A.
    So it is for comparing errors, not for saving work.
    """
    if not isinstance(oracle, MatVec) or not isinstance(oracle.noise, SubGaussian):
        raise TypeError("optimism needs afe.oracles.MatVec(A, x, noise=afe.noise.SubGaussian(s)).")
    if oracle.A.size > _MOST_ENTRIES:
        raise ValueError(
            f"optimism takes at most {_MOST_ENTRIES:,} entries, but A has {oracle.A.size:,}. Use "
            "afe.estimate with the same oracle and f = lambda mu: mu @ mu."
        )
    problem = as_problem(squared_norm, oracle, max_pulls, delta=delta)
    index = checks.as_choice("index", index, ("usual", "printed"))
    return run(_spend, problem, oracle, key, index)


def _spend(problem: Problem, budget: Array, oracle: MatVec, key: jax.Array, index: str) -> Spent:
    (n, d), scale = oracle.A.shape, jnp.asarray(problem.noise.magnitude())
    counts = jnp.arange(1.0, d + 1)[None, :]
    means = _scan_rows(jnp.add, oracle.read_in_order(key)) / counts
    bonus = scale[:, None] * jnp.sqrt(-jnp.log(problem.delta))
    top = jnp.abs(means) + bonus / jnp.sqrt(counts) if index == "usual" else means + bonus / counts

    # A row's index depends on its own samples alone. So pulls happen in the order of the running
    # minimum of their row's index, and the budget buys those above some level.
    priority = _scan_rows(jnp.minimum, top / counts)[:, :-1]
    spare = jnp.maximum(budget - n, 0)
    pulls = 1 + _greatest_entries(priority, spare) if d > 1 else jnp.ones(n)

    means = means[jnp.arange(n), pulls.astype(int) - 1]
    bias = problem.f(scale * jnp.sqrt((d - pulls) / (d * pulls)))
    return problem.f(means) - bias, pulls, means, pulls.sum()


def _scan_rows(combine: Callable[[Array, Array], Array], table: Array) -> Array:
    def advance(running: Array, column: Array) -> tuple[Array, Array]:
        return (combine(running, column),) * 2

    _, rest = jax.lax.scan(advance, table[:, 0], table.T[1:])
    return jnp.concatenate([table[:, :1], rest.T], axis=1)


def _greatest_entries(falling_rows: Array, count: Array) -> Array:
    """How many of the `count` greatest entries are in each row. Ties go to the earlier row."""
    # These integers sort as the negated floats do, so bisection ends in 64 steps.
    bits = jax.lax.bitcast_convert_type(-falling_rows, np.int64)
    ranks = jnp.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    def up_to(rank: Array) -> Array:
        return jax.vmap(lambda row: jnp.searchsorted(row, rank, side="right"))(ranks)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        fits = up_to(middle).sum() <= count
        return jnp.where(fits, middle, low), jnp.where(fits, high, middle)

    low, high = jax.lax.fori_loop(0, 64, halve, (ranks.min() - 1, ranks.max()))
    sure, tied = up_to(low), up_to(high) - up_to(low)
    return sure + jnp.clip(count - sure.sum() - (jnp.cumsum(tied) - tied), 0, tied)
