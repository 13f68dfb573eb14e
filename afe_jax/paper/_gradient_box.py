"""A confidence box, and what the listings need to know of |∇f| over it."""

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.problem import Problem
from afe_jax.bounds import ProjectedGradient
from afe_jax.noise import Bounded


@record
class GradientBox:
    mean: Array  # (n,) μ̂
    low: Array  # (n,)
    high: Array  # (n,)
    g_lower: Array  # (n,) ĝᴸ
    g_upper: Array  # (n,) ĝᵁ


def bound_gradient(problem: Problem, seen: Moments, width: Array) -> GradientBox:
    """ĝᴸ and ĝᵁ: the least and greatest |∇ᵢf| within `width` of the means."""
    width = jnp.where(problem.sampling.unseen(seen.count) == 0, 0, width)
    low, high = seen.mean - width, seen.mean + width
    if isinstance(problem.noise, Bounded):
        low, high = (y.clip(problem.noise.low, problem.noise.high) for y in (low, high))
    least, most = problem.bounds.gradient_range(problem.f, low, high)
    return GradientBox(
        mean=seen.mean,
        low=low,
        high=high,
        g_lower=jnp.maximum(jnp.maximum(least, -most), 0),
        g_upper=jnp.maximum(-least, most),
    )


def worst_variance(problem: Problem, box: GradientBox, weights: Array, joint: bool) -> Array:
    """The greatest Σ weightsᵢ·(∇ᵢf)² over the box, coordinate by coordinate or jointly."""
    f = problem.f
    coordinatewise = times(weights, box.g_upper**2).sum()
    if not joint or f.structure.separable:
        return coordinatewise
    variance = jax.value_and_grad(lambda y: jnp.sum(weights * f.gradient(y) ** 2))
    return jnp.fmin(coordinatewise, _search(problem).maximize(variance, box.low, box.high))


def least_shares(
    problem: Problem, box: GradientBox, sigma_lower: Array, sigma_upper: Array
) -> Array:
    """Each arm's least |∇ᵢf|σᵢ / Σⱼ|∇ⱼf|σⱼ over the box and the ranges of σ."""
    f, search = problem.f, _search(problem)
    least, most = times(box.g_lower, sigma_lower), times(box.g_upper, sigma_upper)
    # Exact if each partial reaches its ends whatever the others do, and else a lower bound.
    shares = least / (least + (most.sum() - most))

    def searched(arm: Array) -> Array:
        sigma = jnp.where(jnp.arange(problem.n) == arm, sigma_lower, sigma_upper)

        def negated_share(y: Array) -> Array:
            weights = jnp.abs(f.gradient(y)) * sigma
            return -weights[arm] / weights.sum()

        return -search.maximize(jax.value_and_grad(negated_share), box.low, box.high)

    if not problem.bounds.is_separable(f):
        chunk = min(search.chunk_size, problem.n)
        shares = jnp.fmax(shares, jax.lax.map(searched, jnp.arange(problem.n), batch_size=chunk))
    return jnp.where((least > 0) & jnp.isfinite(shares), shares, 0)


def _search(problem: Problem) -> ProjectedGradient:
    bounds = problem.bounds
    return bounds if isinstance(bounds, ProjectedGradient) else ProjectedGradient()
