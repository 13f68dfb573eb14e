"""Forecasts the cheapest whole run that would reach a target half-width.

With Nᵢ samples of each arm, an output's half-width is modelled as
√(2ℓ Σ importanceᵢ²/Nᵢ) + Σ curvatureᵢ/Nᵢ: the linear part plus the remainder.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.allocation import share_counts
from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.pytree import record, select
from afe_jax._numerics.sums import sums
from afe_jax._problem.guess import imagined
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence
from afe_jax.anytime.planner import tuning
from afe_jax.anytime.planner.task import Task
from afe_jax.anytime.state import State


@record
class Needs:
    """What one output asks of the arms. φ is the share of an arm's rows that are unseen."""

    deviation: Array  # (n,) of a·X, times φ
    importance: Array  # (n,) the same, with a's own error where no remainder covers that
    curvature: Array  # (n,)
    reach: Array  # (n,) the R in the cap on bR, times φ
    remainder: Array  # () Σ curvatureᵢ/Nᵢ at today's counts
    error: Array  # () the standard error at today's counts
    spread: Array  # () Σ importanceᵢ·√costᵢ
    seen_spread: Array  # () the same, from the sample variances alone
    root_bend: Array  # () Σ √(curvatureᵢ·costᵢ)
    total_reach: Array  # ()
    target: Array  # () the half-width to aim for, once `with_targets` has set it

    @property
    def is_idle(self) -> Array:
        """Whether the output needs no samples, as a constant does."""
        return (self.spread == 0) & (self.root_bend == 0)


@record
class Forecast:
    counts: Array  # (n,)
    weight: Array  # each output's Λ
    width: Array  # the half-width that each output reaches
    unlimited: Array  # () the samples in all, were there no budget


def find_needs(task: Task, active: Array, f: Objective, state: State) -> Needs:
    """For the one output `f`, whose own state this is."""
    problem, costs = task.problem, task.schedule.costs
    noise, seen, split = problem.noise, state.seen, state.split
    unseen = along(problem.sampling.unseen_share(seen.count), seen.mean)
    if problem.guess is not None:
        is_guessed = state.progress.rounds == 0
        seen = select(is_guessed, imagined(problem), seen)
        state = replace(state, seen=seen)

    def deviation_of(slope: Array, is_cautious: bool = True) -> Array:
        return jnp.where(active, _deviation(task, state, slope * unseen, is_cautious), 0)

    importance = deviation = deviation_of(split.slope)
    if split.gradient_variance is not None:
        importance = jnp.hypot(deviation, deviation_of(jnp.sqrt(split.gradient_variance)))
    # Rounding in f differs between compilations. Rounding its results up to a few bits hides that.
    remainder = reduce_precision(split.remainder * (1 + 2**-7), 11, 6)
    curvature = jnp.where(active, remainder * split.contribution * seen.count, 0)
    if f.structure.affine or task.guarantee.quantile(state) is not None:
        curvature = jnp.where(remainder < jnp.inf, jnp.zeros(problem.n), jnp.inf)
    reach = noise.reach(split.slope * unseen, state.anchor, seen, state.evidence)
    reach = jnp.where(active, reach, 0)
    as_seen = deviation_of(split.slope, is_cautious=False) if task.uses_hinge else importance
    variance, total_reach, spread, seen_spread, root_bend = sums(
        importance**2 / jnp.maximum(seen.count, 1),
        reach,
        *(x * jnp.sqrt(costs) for x in (importance, as_seen, jnp.sqrt(curvature))),
    )
    error = jnp.sqrt(variance)
    if f.structure.ratio:  # the first bet's slab will take nearly all of a ratio's remainder
        awaits_slab = (state.martingale.weight == 0) & (remainder < jnp.inf)
        kept = jnp.where(awaits_slab, jnp.fmin(error / remainder, 1), 1)
        curvature, remainder, root_bend = kept * curvature, kept * remainder, kept**0.5 * root_bend
    if problem.guess is not None:  # the plan takes no samples to be one of each arm
        remainder = jnp.where(is_guessed, curvature.sum(), remainder)
    return Needs(
        deviation=deviation,
        importance=importance,
        curvature=curvature,
        reach=reach,
        remainder=remainder,
        error=error,
        spread=spread,
        seen_spread=seen_spread,
        root_bend=root_bend,
        total_reach=total_reach,
        target=jnp.float64(jnp.nan),
    )


def _deviation(task: Task, state: State, slope: Array, is_cautious: bool = True) -> Array:
    """A guess at the standard deviation of each arm's slope·X."""
    level = confidence.arm_level(task.problem, confidence.region_delta(task.problem))
    far_off = tuning.IMAGINED_IN_A_TEST if task.goal.is_decision else tuning.IMAGINED
    return task.problem.noise.deviation(slope, state.seen, level, far_off if is_cautious else 0)


def with_targets(task: Task, state: State, needs: Needs) -> Needs:
    """For all outputs at once, as the goal's numbers are."""
    target = task.goal.target(state.split.estimate, needs.error)
    pad = reduce_precision(state.split.least_rounding, 11, 3)
    target -= jnp.where(pad > 1e-6 * target, jnp.minimum(pad, tuning.MOST_ROUNDING * target), 0)
    # A floor keeps a hopeless target from overflowing, so that it is refused as too costly.
    return replace(needs, target=jnp.maximum(target, 1e-30 * (needs.spread + needs.root_bend**2)))


def linear_target(task: Task, level: Array, needs: Needs) -> Array:
    """The linear part's share of the target, as if each part could have its own ideal counts."""
    ratio, budget = needs.root_bend / needs.spread, task.problem.budget * task.schedule.costs.mean()
    budget = budget if task.problem.purse is None else jnp.minimum(budget, task.problem.purse.limit)
    linear = 2 * needs.target / (1 + jnp.sqrt(1 + 2 * needs.target * ratio**2 / level))
    return jnp.fmax(linear, needs.spread * jnp.sqrt(2 * level / budget))


def forecast_run(task: Task, state: State, active: Array, needs: Needs) -> Forecast:
    """The cheapest counts that reach the target, or the best that the budget buys."""
    problem, boundary, noise = task.problem, state.boundary, task.problem.noise
    # The ℓ of the exponential that would cost what this run's last interval does.
    at_horizon = (boundary.base + 1) ** 2 / (4 * boundary.horizon)
    level = jnp.where(boundaries.is_hinge(boundary), at_horizon, boundary.level)
    if (z := task.guarantee.quantile(state)) is not None:
        level = jnp.full_like(level, z**2 / 2)

    def shape_of(_: Objective, level: Array, needs: Needs) -> Array:
        """One output's cheapest counts, up to a factor."""
        if problem.uniform:
            return active * 1.0
        if problem.rule is not None:
            deviation = _deviation(task, state, jnp.ones(problem.shape))
            return active * problem.rule(state.split.gradient, deviation, state.seen.count)
        costs, spread, root_bend = task.schedule.costs, needs.spread, needs.root_bend
        price = jnp.where(spread > 0, level / linear_target(task, level, needs), 0)
        floor = tuning.UNIFORM_SHARE * root_bend + 1e-12 * jnp.sqrt(price) * spread
        cheapest = jnp.sqrt((price * needs.importance**2 + needs.curvature) / costs)
        return jnp.where(active, jnp.maximum(cheapest, floor / problem.n / costs), 0)

    def size_of(shape: Array, level: Array, needs: Needs) -> tuple[Array, ...]:
        """The multiple of `shape` to take, its half-width's two parts, and its unlimited size."""
        inverse = jnp.where(active, 1 / shape, 0)
        variance, bend, size = sums(
            2 * level * needs.importance**2 * inverse, needs.curvature * inverse, shape
        )
        root = jnp.sqrt(variance) + jnp.sqrt(variance + 4 * bend * needs.target)
        scale = jnp.where(needs.is_idle, 0, (root / (2 * needs.target)) ** 2)
        extra = 2 * level * noise.surcharge * needs.total_reach / jnp.sqrt(variance + 1e-300)
        unlimited = jnp.where(needs.is_idle, 0, scale * size + extra * jnp.sqrt(scale))
        if problem.has_budget:  # the scale at which that sum is the budget
            budget = problem.budget_at(jnp.zeros(problem.n), shape)
            root = extra + jnp.sqrt(extra**2 + 4 * size * budget)
            scale = jnp.where(needs.is_idle, 0, jnp.minimum(scale, (2 * budget / root) ** 2))
        return scale, jnp.sqrt(variance / scale), bend / scale, unlimited

    shape = problem.f.per_output(shape_of, level, needs)
    if not problem.f.outputs.is_scalar:
        alone = jax.vmap(size_of)(shape, level, needs)[0][:, None] * shape
        alone = jnp.where(needs.is_idle[:, None], 0, alone)
        shape = share_counts(alone, task.schedule.costs, tuning.PRICE_STEPS)
    scale, linear, bend, unlimited = problem.f.per_output(
        lambda _, *own: size_of(shape, *own), level, needs
    )
    weight = 2 * level / jnp.maximum(linear, tuning.LEAST_LINEAR_SHARE * (linear + bend))
    counts, weight = scale.max() * shape, jnp.where(needs.is_idle, 0, weight)
    if problem.uniform:
        weight = jnp.fmin(weight, noise.cap * counts.max() / needs.reach.max(axis=-1))
    else:  # samples cost more than their variance says once one carries real weight
        heaviest = (weight[..., None] * needs.reach).reshape(-1, problem.n).max(axis=0)
        surcharge = noise.surcharge if problem.rule is None else 0  # it would bend a rule's shares
        counts = jnp.maximum(counts + surcharge * heaviest, heaviest / noise.cap)
    return Forecast(counts=counts, weight=weight, width=linear + bend, unlimited=unlimited.max())
