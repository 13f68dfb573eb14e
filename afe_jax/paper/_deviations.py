"""Algorithm 3's confidence intervals for each arm's mean and standard deviation."""

from typing import NamedTuple

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.noise import Bounded

_CHECKPOINT_RATIO = 1.25


class Deviations(NamedTuple):
    lower: Array  # (n,) σ̂ᴸ
    upper: Array  # (n,) σ̂ᵁ
    mean_width: Array  # (n,) C_μ


def proved_deviations(problem: Problem, seen: Moments) -> Deviations:
    """The paper's widths, made valid for counts that depend on the samples.

    Its bounds are for a fixed count. Sample means and variances are reverse martingales, so the
    bound for one count also holds at all greater counts at once. We round each count down to a
    checkpoint, and take the union over checkpoints where the paper takes it over rounds.
    """
    power = jnp.floor(jnp.log(jnp.maximum(seen.count, 2)) / jnp.log(_CHECKPOINT_RATIO))
    count, checkpoint = _CHECKPOINT_RATIO**power, power - 2  # a count of 2 is checkpoint 1
    sigma_level = jnp.log(8 * problem.n * checkpoint**2 / problem.delta)
    mean_level = sigma_level + jnp.log(4)
    sigma = jnp.sqrt(seen.variance)

    if isinstance(problem.noise, Bounded):  # Maurer and Pontil (2009), Theorems 4 and 10
        span = problem.noise.span
        slack = span * jnp.sqrt(2 * sigma_level / (count - 1))
        width = sigma * jnp.sqrt(2 * mean_level / count) + 7 * span * mean_level / (3 * (count - 1))
        return Deviations(jnp.maximum(sigma - slack, 0), sigma + slack, width)

    ratio = sigma_level / (count - 1)  # Laurent and Massart (2000), Lemma 1
    shrink = 1 - 2 * jnp.sqrt(ratio)
    upper = jnp.where(shrink > 0, sigma / jnp.sqrt(shrink), jnp.inf)
    lower = sigma / jnp.sqrt(1 + 2 * jnp.sqrt(ratio) + 2 * ratio)
    return Deviations(lower, upper, times(upper, jnp.sqrt(2 * mean_level / count)))


def practical_deviations(problem: Problem, seen: Moments) -> Deviations:
    """The appendix's width √(log(1/δ)/count), which is for unit noise, times the noise's scale.

    As in Algorithm 1, that scale is half the range. Without a range it is σ̂.
    """
    sigma = jnp.sqrt(seen.variance)
    unit = problem.noise.span / 2 if isinstance(problem.noise, Bounded) else sigma
    width = unit * jnp.sqrt(-jnp.log(problem.delta) / seen.count)
    return Deviations(jnp.maximum(sigma - width, 0), sigma + width, width)
