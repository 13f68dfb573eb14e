"""Forecasts the cheapest whole run that would reach a target half-width.

With Nᵢ samples of each arm, the half-width is modelled as
√(2ℓ Σ importanceᵢ²/Nᵢ) + Σ curvatureᵢ/Nᵢ: the linear part plus the remainder.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem
from afe_jax._core.sums import sums
from afe_jax.anytime.confidence import active_arms
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import State
from afe_jax.anytime.update import linear_level
from afe_jax.noise import Bounded, SubGaussian

CAP = 0.55  # on bR, a bounded sample's weight times its range. Validity needs it below 1.
SURCHARGE = 0.8  # ψ(x) is about x²/(2 − 2·SURCHARGE·x) up to the cap
_UNIFORM_SHARE = 0.02  # keeps the region shrinking along arms that look unimportant
_LEAST_LINEAR_SHARE = 0.6


class Arms(NamedTuple):
    active: Array  # (n,) whether the arm still has to be sampled
    importance: Array  # (n,) |a|sφ
    curvature: Array  # (n,)
    reach: Array  # (n,) |a|Rφ for bounded noise, else 0
    remainder: Array  # () Σ curvatureᵢ/Nᵢ at today's counts


class Forecast(NamedTuple):
    counts: Array  # (n,)
    weight: Array  # () its Λ
    width: Array  # () the half-width that it reaches


def describe_arms(problem: Problem, goal: Goal, state: State) -> Arms:
    noise, outlook, pulls = problem.noise, state.outlook, state.seen.count
    active = active_arms(problem, pulls, outlook.gradient)
    slope = jnp.abs(outlook.gradient) * problem.unseen_share(pulls)
    # Rounding in f differs between compilations. Coarse inputs and counts keep the run the same.
    remainder = reduce_precision(outlook.remainder, 11, 5)
    affine, bounded = problem.f.structure.affine, isinstance(noise, Bounded)
    zeros = jnp.zeros(problem.n)
    return Arms(
        active=active,
        importance=jnp.where(active, slope * _guess_deviation(problem, goal, state), 0),
        curvature=zeros
        if affine
        else jnp.where(active, remainder * outlook.contribution * pulls, 0),
        reach=jnp.where(active, slope * problem.span, 0) if bounded else zeros,
        remainder=remainder,
    )


def _guess_deviation(problem: Problem, goal: Goal, state: State) -> Array:
    noise, seen = problem.noise, state.seen
    if not isinstance(noise, Bounded):
        return noise.scale if isinstance(noise, SubGaussian) else state.outlook.scale_bound
    # A run of equal samples proves little, so imagine a share of one from the range's far end.
    # A threshold test imagines more, as it pays dearly for a bet that was too bold.
    imagined = 0.8 if goal.is_decision else 0.3
    return jnp.sqrt((seen.sum_squares + imagined * problem.span**2) / (seen.count + 4 * imagined))


def forecast_run(problem: Problem, goal: Goal, costs: Array, state: State, arms: Arms) -> Forecast:
    """The cheapest counts that reach the goal's target, or the best that the budget buys."""
    level, squares = linear_level(problem), arms.importance**2
    error_squared, spread, root_bend, total_reach, total_cost = sums(
        squares / jnp.maximum(state.seen.count, 1),
        arms.importance * jnp.sqrt(costs),
        jnp.sqrt(arms.curvature * costs),
        arms.reach,
        costs,
    )
    # A floor keeps a hopeless target from overflowing, so that it is refused as too costly.
    target = goal.target(state.outlook.estimate, jnp.sqrt(error_squared))
    target = jnp.maximum(target, 1e-30 * (spread + root_bend**2))

    # A first split of the target, as if each part could have its own ideal allocation.
    linear = 2 * target / (1 + jnp.sqrt(1 + 2 * target * (root_bend / spread) ** 2 / level))
    if problem.max_pulls is not None:
        affordable = problem.max_pulls * total_cost / problem.n
        linear = jnp.maximum(linear, spread * jnp.sqrt(2 * level / affordable))
    price = jnp.where(spread > 0, level / linear, 0)
    floor = jnp.sqrt(price * spread**2 + root_bend**2) / problem.n
    floor *= jnp.where(root_bend > 0, _UNIFORM_SHARE, 1e-12)
    shape = jnp.maximum(jnp.sqrt((price * squares + arms.curvature) / costs), floor / costs)
    shape = jnp.where(arms.active, 1.0 if problem.uniform else shape, 0)

    # A run of t·shape has half-width √(variance/t) + bend/t.
    inverse = jnp.where(arms.active, 1 / shape, 0)
    variance, bend, size = sums(2 * level * squares * inverse, arms.curvature * inverse, shape)
    t = ((jnp.sqrt(variance) + jnp.sqrt(variance + 4 * bend * target)) / (2 * target)) ** 2
    if problem.max_pulls is not None:  # solve t·size + extra·√t = max_pulls
        extra = 2 * level * SURCHARGE * total_reach / jnp.sqrt(variance + 1e-300)
        root = jnp.sqrt(extra**2 + 4 * size * problem.max_pulls)
        t = jnp.minimum(t, (2 * problem.max_pulls / (extra + root)) ** 2)
    width = jnp.sqrt(variance / t) + bend / t
    # Where the gradient nearly vanishes, a huge bet would pin ā to this round's slope.
    weight = 2 * level / jnp.maximum(jnp.sqrt(variance / t), _LEAST_LINEAR_SHARE * width)

    if not isinstance(problem.noise, Bounded):
        return Forecast(t * shape, weight, width)
    # Bounded samples cost more than their variance says once one carries real weight.
    if problem.uniform:
        weighted, norm, widest = sums(squares * arms.reach, squares, maxima=[arms.reach])
        t += SURCHARGE * weight * weighted / (norm + 1e-300)
        return Forecast(t * shape, jnp.minimum(weight, CAP * t / widest), width)
    stake = weight * arms.reach
    return Forecast(jnp.maximum(t * shape + SURCHARGE * stake, stake / CAP), weight, width)
