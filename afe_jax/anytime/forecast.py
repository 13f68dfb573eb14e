"""Forecasts the cheapest whole run that would reach a target half-width.

With Nᵢ samples of each arm, an output's half-width is modelled as
√(2ℓ Σ importanceᵢ²/Nᵢ) + Σ curvatureᵢ/Nᵢ: the linear part plus the remainder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.allocation import share_counts
from afe_jax._core.arrays import Array, Numeric, along
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence, normal
from afe_jax.anytime.goal import Goal
from afe_jax.anytime.state import Split, State

_UNIFORM_SHARE = 0.02  # keeps the region shrinking along arms that look unimportant
_UNIFORM_BEND = 0.35  # and of the remainder's samples, as it may next be greatest along any arm
_LEAST_LINEAR_SHARE = 0.6
# The share of one far-off sample that a guess at a deviation allows for. A threshold test imagines
# more, as it pays dearly for a bet that was too bold.
_IMAGINED, _IMAGINED_IN_A_TEST = 0.3, 0.8
_FOR_LEAST_ERROR = 0.05  # of that caution. It buys a narrow interval, at the cost of the value.
_PRICE_STEPS = 24


class Needs(NamedTuple):
    """What one output asks of the arms."""

    deviation: Array  # (n,) of a·X, times φ
    importance: Array  # (n,) the same, with room for doubt about a where no remainder covers that
    curvature: Array  # (n,) κ
    reach: Array  # (n,) the R in the cap on bR, times φ
    remainder: Array  # () Σ curvatureᵢ/Nᵢ at today's counts
    error: Array  # () the standard error at today's counts
    spread: Array  # () Σ importanceᵢ·√costᵢ
    root_bend: Array  # () Σ √(curvatureᵢ·costᵢ)
    total_reach: Array  # ()
    cost_so_far: Array  # ()
    seen_spread: Array  # () `spread`, with no sample imagined
    quiet_reach: Array  # () of the arms that have shown no variance, whose counts the cap sets

    @property
    def is_idle(self) -> Array:
        """Whether the output needs no samples, as a constant does."""
        return (self.spread == 0) & (self.root_bend == 0)


class Forecast(NamedTuple):
    counts: Array  # (n,)
    weight: Array  # each output's Λ
    width: Array  # the half-width that each output reaches
    unlimited: Array  # () the samples in all, were there no budget
    is_cut: Array  # () whether the budget allows fewer


def is_one_look(problem: Problem, goal: Goal) -> bool:
    """Whether the run will end on a normal interval."""
    return problem.is_normal and not goal.is_decision


def find_needs(problem: Problem, goal: Goal, costs: Array, state: State, active: Array) -> Needs:
    noise, seen = problem.noise, state.seen
    level = confidence.arm_level(problem, confidence.region_delta(problem))
    caution = jnp.where(goal.budget_only, _FOR_LEAST_ERROR, 1) if problem.is_normal else 1
    imagined = caution * (_IMAGINED_IN_A_TEST if goal.is_decision else _IMAGINED)
    unseen = along(problem.sampling.unseen_share(seen.count), seen.mean)

    def deviation_of(slope: Array, imagined: Numeric = imagined) -> Array:
        return jnp.where(active, noise.deviation(slope * unseen, seen, level, imagined), 0)

    def of_output(f: Objective, split: Split, weight: Array) -> Needs:
        importance = deviation = deviation_of(split.slope)
        if split.gradient_variance is not None:
            importance = jnp.hypot(deviation, deviation_of(jnp.sqrt(split.gradient_variance)))
        # Rounding in f differs between compilations. Coarse inputs and counts hide that.
        remainder = reduce_precision(split.remainder * (1 + 2**-7), 11, 6)  # rounded up
        if problem.is_normal and goal.is_decision:
            remainder *= jnp.sqrt(2 * boundaries.linear_level(problem))
        curvature = jnp.where(active, remainder * split.contribution * seen.count, 0)
        if f.structure.affine or is_one_look(problem, goal):
            curvature = jnp.where(remainder < jnp.inf, jnp.zeros(problem.n), jnp.inf)
        reach = noise.reach(split.slope * unseen, state.anchor, seen, state.evidence)
        reach = jnp.where(active, caution * reach, 0)
        terms = [importance**2 / jnp.maximum(seen.count, 1), importance * jnp.sqrt(costs)]
        terms += [jnp.sqrt(curvature * costs), reach, costs * seen.count]
        if noise.allows_hinge and noise.is_always_capped:
            seen_deviation = deviation_of(split.slope, 0)
            terms += [seen_deviation * jnp.sqrt(costs), jnp.where(seen_deviation > 0, 0, reach)]
        variance, spread, root_bend, total_reach, cost, *as_seen = sums(*terms)
        totals = spread, root_bend, total_reach, cost, *(as_seen or (spread, jnp.float64(0)))
        error = jnp.sqrt(variance)
        needs = Needs(deviation, importance, curvature, reach, remainder, error, *totals)
        if not f.structure.ratio:
            return needs
        # Before the first bet there is no slab, which will take nearly all of a ratio's remainder.
        kept = jnp.where((weight > 0) | ~(remainder < jnp.inf), 1, jnp.fmin(error / remainder, 1))
        return needs._replace(
            curvature=kept * curvature,
            remainder=kept * remainder,
            root_bend=jnp.sqrt(kept) * needs.root_bend,
        )

    return problem.f.per_output(of_output, state.split, state.martingale.weight)


def at_sharpness(problem: Problem, needs: Needs, sharpness: Array) -> Needs:
    """A hinge charges a sample as if its weight were `sharpness` times as great."""
    factor = jnp.where(problem.noise.is_always_capped | (sharpness > 1), sharpness, 0)
    return needs._replace(
        reach=factor[..., None] * needs.reach, total_reach=factor * needs.total_reach
    )


def find_target(goal: Goal, split: Split, needs: Needs) -> Array:
    target = goal.target(split.estimate, needs.error)
    rounding = reduce_precision(split.least_rounding, 11, 3)
    target -= jnp.where(rounding > 1e-6 * target, jnp.minimum(rounding, 0.75 * target), 0)
    # A floor keeps a hopeless target from overflowing, so that it is refused as too costly.
    return jnp.maximum(target, 1e-30 * (needs.spread + needs.root_bend**2))


def linear_target(
    problem: Problem, costs: Array, level: Array, needs: Needs, target: Array
) -> Array:
    """The linear part's share of the target, as if each part could have its own ideal counts."""
    ratio = needs.root_bend / needs.spread
    linear = 2 * target / (1 + jnp.sqrt(1 + 2 * target * ratio**2 / level))
    if problem.max_pulls is None:
        return linear
    return jnp.maximum(
        linear, needs.spread * jnp.sqrt(2 * level / (problem.max_pulls * costs.mean()))
    )


def forecast_run(
    problem: Problem,
    goal: Goal,
    costs: Array,
    state: State,
    active: Array,
    needs: Needs,
    target: Array,
) -> Forecast:
    """The cheapest counts that reach the target, or the best that the budget buys."""
    per_output, level = problem.f.per_output, _planning_level(problem, goal, state)

    def own_shape(_: Objective, level: Array, needs: Needs, target: Array) -> Array:
        return jnp.where(active, _shape(problem, costs, level, needs, target), 0)

    def sized(shape: Array, level: Array, needs: Needs, target: Array) -> _Size:
        return _size(problem, level, needs, target, shape, active)

    shape = per_output(own_shape, level, needs, target)
    if not problem.f.outputs.is_scalar:
        alone = jax.vmap(sized)(shape, level, needs, target).scale[:, None] * shape
        shape = share_counts(jnp.where(needs.is_idle[:, None], 0, alone), costs, _PRICE_STEPS)
    size = per_output(lambda _, *parts: sized(shape, *parts), level, needs, target)

    scale, unlimited = (jnp.where(needs.is_idle, 0, x) for x in (size.scale, size.unlimited))
    width = jnp.sqrt(size.variance / scale) + size.bend / scale
    # Where the gradient nearly vanishes, a huge bet would pin ā to this round's slope.
    weight = 2 * level / jnp.maximum(jnp.sqrt(size.variance / scale), _LEAST_LINEAR_SHARE * width)
    counts, weight = _add_surcharge(problem, needs, shape, scale.max(), weight)
    return Forecast(counts, weight, width, unlimited.max(), unlimited.max() > problem.budget)


def _planning_level(problem: Problem, goal: Goal, state: State) -> Array:
    """The ℓ of the exponential that would cost what this boundary does."""
    boundary = state.boundary
    if is_one_look(problem, goal):
        return jnp.full_like(boundary.level, normal.quantile(problem) ** 2 / 2)
    at_horizon = boundary.base + 1
    return jnp.where(
        boundaries.is_hinge(boundary), at_horizon**2 / (4 * boundary.horizon), boundary.level
    )


def _shape(problem: Problem, costs: Array, level: Array, needs: Needs, target: Array) -> Array:
    """One output's cheapest counts, up to a factor."""
    if problem.uniform:
        return jnp.ones(problem.n)
    spread, root_bend = needs.spread, needs.root_bend
    price = jnp.where(spread > 0, level / linear_target(problem, costs, level, needs, target), 0)
    floor = jnp.sqrt(price * spread**2 + root_bend**2) / problem.n
    floor *= jnp.where(root_bend > 0, _UNIFORM_SHARE, 1e-12)
    floor += _UNIFORM_BEND * root_bend / problem.n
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
    extra = 2 * level * problem.noise.surcharge * needs.total_reach / jnp.sqrt(variance + 1e-300)
    unlimited = scale * size + extra * jnp.sqrt(scale)
    if problem.max_pulls is not None:  # the scale at which that sum is max_pulls
        root = jnp.sqrt(extra**2 + 4 * size * problem.max_pulls)
        scale = jnp.minimum(scale, (2 * problem.max_pulls / (extra + root)) ** 2)
    return _Size(scale, variance, bend, unlimited)


def _add_surcharge(
    problem: Problem, needs: Needs, shape: Array, scale: Array, weight: Array
) -> tuple[Array, Array]:
    """Samples cost more than their variance says once one carries real weight."""
    weight = jnp.where(needs.is_idle, 0, weight)
    surcharge, cap = problem.noise.surcharge, problem.noise.cap
    if problem.uniform:
        squares = needs.importance**2
        typical = (squares * needs.reach).sum(axis=-1) / (squares.sum(axis=-1) + 1e-300)
        counts = (scale + surcharge * (weight * typical).max()) * shape
        return counts, jnp.fmin(weight, cap * counts.max() / needs.reach.max(axis=-1))
    heaviest = (weight[..., None] * needs.reach).reshape(-1, problem.n).max(axis=0)
    return jnp.maximum(scale * shape + surcharge * heaviest, heaviest / cap), weight
