"""Forecasts the cheapest whole run that would reach a target half-width.

With Nᵢ samples of each arm, an output's half-width is modelled as
√(2ℓ₁ Σ importanceᵢ²/Nᵢ) + Σ curvatureᵢ/Nᵢ: the linear part plus the remainder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.allocation import share_counts
from afe_jax._core.arrays import Array, along
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.sums import sums
from afe_jax.anytime import confidence
from afe_jax.anytime.boundary import linear_level
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import Split, State

CAP = 0.55  # on bR, a bounded sample's weight times its reach. Validity needs it below 1.
SURCHARGE = 0.8  # ψ(x) is about x²/(2 − 2·SURCHARGE·x) up to the cap
_UNIFORM_SHARE = 0.02  # keeps the region shrinking along arms that look unimportant
_LEAST_LINEAR_SHARE = 0.6
# The share of one far-off sample that a guess at a deviation allows for. A threshold test imagines
# more, as it pays dearly for a bet that was too bold.
_IMAGINED, _IMAGINED_IN_A_TEST = 0.3, 0.8
_PRICE_STEPS = 24


class Needs(NamedTuple):
    """What one output asks of the arms."""

    importance: Array  # (n,) |a|sφ
    curvature: Array  # (n,) κ
    reach: Array | None  # (n,) |a|Rφ, for bounded noise
    remainder: Array  # () Σ curvatureᵢ/Nᵢ at today's counts
    error: Array  # () the standard error at today's counts
    spread: Array  # () Σ importanceᵢ·√costᵢ
    root_bend: Array  # () Σ √(curvatureᵢ·costᵢ)
    total_reach: Array  # ()

    @property
    def is_idle(self) -> Array:
        """Whether the output needs no samples, as a constant does."""
        return (self.spread == 0) & (self.root_bend == 0)


class Forecast(NamedTuple):
    counts: Array  # (n,)
    weight: Array  # each output's Λ
    width: Array  # the half-width that each output reaches
    unlimited: Array  # () the samples in all, were there no budget


def find_needs(problem: Problem, goal: Goal, costs: Array, state: State, active: Array) -> Needs:
    noise, seen = problem.noise, state.seen
    level = confidence.arm_level(problem, confidence.region_delta(problem))
    imagined = _IMAGINED_IN_A_TEST if goal.is_decision else _IMAGINED

    def of_output(f: Objective, split: Split) -> Needs:
        slope = split.gradient * along(problem.sampling.unseen_share(seen.count), seen.mean)
        importance = jnp.where(active, noise.deviation(slope, seen, level, imagined), 0)
        # Rounding in f differs between compilations. Coarse inputs and counts keep the run the same.
        remainder = reduce_precision(split.remainder, 11, 5)
        curvature = jnp.where(active, remainder * split.contribution * seen.count, 0)
        curvature = jnp.zeros(problem.n) if f.structure.affine else curvature
        reach = noise.reach(slope, state.anchor)
        reach = None if reach is None else jnp.where(active, reach, 0)
        variance, *totals = sums(
            importance**2 / jnp.maximum(seen.count, 1),
            importance * jnp.sqrt(costs),
            jnp.sqrt(curvature * costs),
            0.0 if reach is None else reach,
        )
        return Needs(importance, curvature, reach, remainder, jnp.sqrt(variance), *totals)

    return problem.f.per_output(of_output, state.split)


def forecast_run(
    problem: Problem, goal: Goal, costs: Array, state: State, active: Array, needs: Needs
) -> Forecast:
    """The cheapest counts that reach the goal's target, or the best that the budget buys."""
    per_output, level = problem.f.per_output, linear_level(problem)
    target = goal.target(state.split.estimate, needs.error)
    rounding = reduce_precision(state.split.least_rounding, 11, 3)
    target -= jnp.where(rounding > 1e-6 * target, jnp.minimum(rounding, 0.75 * target), 0)
    # A floor keeps a hopeless target from overflowing, so that it is refused as too costly.
    target = jnp.maximum(target, 1e-30 * (needs.spread + needs.root_bend**2))

    def own_shape(_: Objective, needs: Needs, target: Array) -> Array:
        return jnp.where(active, _shape(problem, costs, level, needs, target), 0)

    def sized(shape: Array, needs: Needs, target: Array) -> _Size:
        return _size(problem, level, needs, target, shape, active)

    shape = per_output(own_shape, needs, target)
    if not problem.f.outputs.is_scalar:
        alone = jax.vmap(sized)(shape, needs, target).scale[:, None] * shape
        shape = share_counts(jnp.where(needs.is_idle[:, None], 0, alone), costs, _PRICE_STEPS)
    size = per_output(lambda _, *parts: sized(shape, *parts), needs, target)

    scale = jnp.where(needs.is_idle, 0, size.scale)
    width = jnp.sqrt(size.variance / scale) + size.bend / scale
    # Where the gradient nearly vanishes, a huge bet would pin ā to this round's slope.
    weight = 2 * level / jnp.maximum(jnp.sqrt(size.variance / scale), _LEAST_LINEAR_SHARE * width)
    counts, weight = _add_surcharge(problem, needs, shape, scale.max(), weight)
    unlimited = jnp.where(needs.is_idle, 0, size.unlimited).max()
    return Forecast(counts, weight, width, unlimited)


def _shape(problem: Problem, costs: Array, level: Array, needs: Needs, target: Array) -> Array:
    """One output's cheapest counts, up to a factor."""
    if problem.uniform:
        return jnp.ones(problem.n)
    spread, root_bend = needs.spread, needs.root_bend
    # A first split of the target, as if each part could have its own ideal allocation.
    linear = 2 * target / (1 + jnp.sqrt(1 + 2 * target * (root_bend / spread) ** 2 / level))
    if problem.max_pulls is not None:
        affordable = problem.max_pulls * costs.mean()
        linear = jnp.maximum(linear, spread * jnp.sqrt(2 * level / affordable))
    price = jnp.where(spread > 0, level / linear, 0)
    floor = jnp.sqrt(price * spread**2 + root_bend**2) / problem.n
    floor *= jnp.where(root_bend > 0, _UNIFORM_SHARE, 1e-12)
    cheapest = jnp.sqrt((price * needs.importance**2 + needs.curvature) / costs)
    return jnp.maximum(cheapest, floor / costs)


class _Size(NamedTuple):
    """A run of scale·shape has half-width √(variance/scale) + bend/scale."""

    scale: Array
    variance: Array
    bend: Array
    unlimited: Array


def _size(
    problem: Problem, level: Array, needs: Needs, target: Array, shape: Array, active: Array
) -> _Size:
    inverse = jnp.where(active, 1 / shape, 0)
    variance, bend, size = sums(
        2 * level * needs.importance**2 * inverse, needs.curvature * inverse, shape
    )
    scale = ((jnp.sqrt(variance) + jnp.sqrt(variance + 4 * bend * target)) / (2 * target)) ** 2
    extra = 2 * level * SURCHARGE * needs.total_reach / jnp.sqrt(variance + 1e-300)
    unlimited = scale * size + extra * jnp.sqrt(scale)
    if problem.max_pulls is not None:  # the scale at which that sum is max_pulls
        root = jnp.sqrt(extra**2 + 4 * size * problem.max_pulls)
        scale = jnp.minimum(scale, (2 * problem.max_pulls / (extra + root)) ** 2)
    return _Size(scale, variance, bend, unlimited)


def _add_surcharge(
    problem: Problem, needs: Needs, shape: Array, scale: Array, weight: Array
) -> tuple[Array, Array]:
    """Bounded samples cost more than their variance says once one carries real weight."""
    weight = jnp.where(needs.is_idle, 0, weight)
    if needs.reach is None:
        return scale * shape, weight
    if problem.uniform:
        squares = needs.importance**2
        typical = (squares * needs.reach).sum(axis=-1) / (squares.sum(axis=-1) + 1e-300)
        scale += SURCHARGE * (weight * typical).max()
        counts = scale * shape
        return counts, jnp.fmin(weight, CAP * counts.max() / needs.reach.max(axis=-1))
    heaviest = (weight[..., None] * needs.reach).reshape(-1, problem.n).max(axis=0)
    return jnp.maximum(scale * shape + SURCHARGE * heaviest, heaviest / CAP), weight
