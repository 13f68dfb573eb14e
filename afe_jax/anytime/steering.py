"""When to move to a hinge, and when to leave it. Any rule that uses only past samples is valid."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import select
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import hinge
from afe_jax.anytime.forecast import Needs, linear_target
from afe_jax.anytime.state import Boundary, Martingale

# The forecast picks the sharpness. It is trusted past the first share of the run, or past the
# second if the arms have many samples each. Past the last, too little of the run is left.
_TRUSTED, _TRUSTED_EARLY, _MANY_SAMPLES, _TOO_LATE = 0.05, 0.002, 500, 0.5
_SURCHARGE = 0.7  # the samples that a weight adds, per unit of sharpness
_LEAST_SAVING = 0.04


def can_hinge(problem: Problem) -> bool:
    """Whether the hinge is proved for this noise and this way of sampling."""
    return problem.noise.allows_hinge and not problem.sampling.is_finite and not problem.is_normal


def steer(
    problem: Problem,
    costs: Array,
    may_switch: bool,
    boundary: Boundary,
    martingale: Martingale,
    needs: Needs,
    target: Array,
) -> tuple[Boundary, Martingale]:
    linear = linear_target(problem, costs, boundary.level, needs, target)
    rung, is_cheaper = _best_fallback(boundary, martingale, linear)
    leaves = boundaries.is_hinge(boundary) & (is_cheaper | (not may_switch))
    boundary, martingale = select(
        leaves, boundaries.to_rung(boundary, martingale, rung), (boundary, martingale)
    )
    if not may_switch:
        return boundary, martingale
    row, column, wins = _best_hinge(problem, costs, boundary, martingale, needs, target, linear)
    switches = wins & ~boundaries.is_hinge(boundary) & boundaries.has_fallback(boundary)
    switched = boundaries.to_hinge(boundary, martingale.penalty, row, column)
    return select(switches, switched, boundary), martingale


def _best_fallback(
    boundary: Boundary, martingale: Martingale, linear: Array
) -> tuple[Array, Array]:
    """Samples go as owed²/ΔΨ. For an exponential, that is 4 times its deficit."""
    slopes, penalty, reached = boundary.slopes, martingale.penalty, linear * martingale.weight
    deficits = boundary.levels + slopes**2 * penalty - slopes * reached
    deficits = jnp.where(
        (slopes < 1) & (boundary.levels < jnp.inf), jnp.nan_to_num(deficits), jnp.inf
    )
    owed = jnp.maximum(boundaries.main_bound(boundary, penalty) - reached, 0)
    room = boundary.horizon - penalty
    rise = boundary.sharpness**2 * hinge.tail(boundary.sharpness, -room)
    cost = jnp.fmin(jnp.where(room > 0, owed**2 / room, jnp.inf), 4 * rise * owed * (1 + owed))
    return deficits.argmin(), 4 * jnp.maximum(deficits.min(), 0) < cost


def _best_hinge(
    problem: Problem,
    costs: Array,
    boundary: Boundary,
    martingale: Martingale,
    needs: Needs,
    target: Array,
    linear: Array,
) -> tuple[Array, Array, Array]:
    table, level = hinge.hinges(), boundary.level
    deficit = level + martingale.penalty - linear * martingale.weight
    column = jnp.argmin(jnp.abs((table.horizon + table.rebate)[2] - deficit))
    sharpness, rebate = (jnp.asarray(x)[:, column] for x in (table.sharpness, table.rebate))

    for_variance = 2 * level * (needs.seen_spread / linear) ** 2
    reach = needs.total_reach + (1 / problem.noise.cap - 1) * needs.quiet_reach
    for_weight = _SURCHARGE * 2 * level / linear * reach * costs.mean()
    for_remainder = jnp.where(linear < target, needs.root_bend**2 / (target - linear), 0)
    plain = for_variance + for_weight * problem.noise.is_always_capped
    hinged = (1 - rebate / level) * (for_variance + sharpness * for_weight)
    spent = needs.cost_so_far / (plain + for_remainder)
    has_many = needs.cost_so_far >= _MANY_SAMPLES * costs.sum()
    is_due = (spent >= jnp.where(has_many, _TRUSTED_EARLY, _TRUSTED)) & (
        deficit > _TOO_LATE * level
    )
    wins = plain - hinged.min() > _LEAST_SAVING * (plain + for_remainder)
    return hinged.argmin(), column, is_due & wins & (spent < _TOO_LATE)
