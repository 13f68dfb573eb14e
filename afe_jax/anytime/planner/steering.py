"""When to move to a hinge, and when to leave it. Any rule that uses only past samples is valid."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.fusion import decided_once
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import total
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import hinge
from afe_jax.anytime.planner import tuning
from afe_jax.anytime.planner.forecast import Needs, linear_target
from afe_jax.anytime.planner.task import Task
from afe_jax.anytime.state import Boundary, Martingale, State


def steer(task: Task, cost: Array, state: State, needs: Needs) -> tuple[Boundary, Martingale]:
    """One output's boundary for the next round. `cost` is that of the samples so far."""
    boundary, martingale = state.boundary, state.martingale
    linear = linear_target(task, boundary.level, needs)
    rung, is_cheaper = _best_rung(boundary, martingale, linear)
    leaves = boundaries.is_hinge(boundary) & (is_cheaper | (not task.uses_hinge))
    boundary, martingale = select(
        decided_once(leaves), boundaries.to_rung(boundary, martingale, rung), (boundary, martingale)
    )
    if not task.uses_hinge:
        return boundary, martingale

    table, level, costs = hinge.hinges(), boundary.level, task.schedule.costs
    deficit = level + martingale.penalty - linear * martingale.weight
    suited = (table.horizon + table.saving)[2]  # the deficit that each column suits; they rise
    column = total(deficit > (suited[1:] + suited[:-1]) / 2).astype(int)
    sharpness, saving = (jnp.asarray(x)[:, column] for x in (table.sharpness, table.saving))
    # What the whole run would cost, for its variance, for its heavy samples and for its remainder.
    for_variance = 2 * level * (needs.seen_spread / linear) ** 2
    for_weight = tuning.HINGE_SURCHARGE * 2 * level / linear * needs.total_reach * costs.mean()
    for_remainder = jnp.where(
        linear < needs.target, needs.root_bend**2 / (needs.target - linear), 0
    )
    plain = for_variance + for_weight * task.problem.noise.is_always_capped
    hinged = (1 - saving / level) * (for_variance + sharpness * for_weight)

    has_many = cost >= tuning.MANY_SAMPLES * costs.sum()
    trusted = jnp.where(has_many, tuning.TRUSTED_EARLY, tuning.TRUSTED) * (plain + for_remainder)
    moves = (cost >= trusted) & (deficit > tuning.LEAST_DEFICIT * level) & (hinged.min() < plain)
    moves &= ~boundaries.is_hinge(boundary) & boundaries.gentle_rungs(boundary).any()
    moved = boundaries.to_hinge(boundary, martingale.penalty, hinged.argmin(), column)
    return select(decided_once(moves), moved, boundary), martingale


def _best_rung(boundary: Boundary, martingale: Martingale, linear: Array) -> tuple[Array, Array]:
    """The gentle rung that would end the run soonest, and whether it beats the hinge.

    Samples go as deficit²/ΔΨ, for the deficit B − linear·Λ. For an exponential that is 4·deficit.
    """
    slopes, penalty, reached = boundary.slopes, martingale.penalty, linear * martingale.weight
    deficits = jnp.nan_to_num(boundary.levels + slopes**2 * penalty - slopes * reached)
    deficits = jnp.where(boundaries.gentle_rungs(boundary), deficits, jnp.inf)
    owed = jnp.maximum(boundaries.main_bound(boundary, penalty) - reached, 0)
    room = boundary.horizon - penalty
    rise = boundary.sharpness**2 * hinge.tail(boundary.sharpness, -room)
    cost = jnp.fmin(jnp.where(room > 0, owed**2 / room, jnp.inf), 4 * rise * owed * (1 + owed))
    return deficits.argmin(), 4 * jnp.maximum(deficits.min(), 0) < cost
