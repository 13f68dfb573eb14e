"""How much of the forecast run one output still needs, under each way of ending."""

from typing import NamedTuple

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.pytree import record, select
from afe_jax._numerics.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import hinge
from afe_jax.anytime.planner import tuning
from afe_jax.anytime.planner.forecast import Needs
from afe_jax.anytime.planner.task import Task
from afe_jax.anytime.state import State


class Aim(NamedTuple):
    weight: Array  # () the forecast's Λ
    finish: Array  # () the half-width that would end the run
    side: Array  # () the way in which a shift of the estimate would help


@record
class RemainingWork:
    needed: Array  # () the fraction of the forecast run that would end this one
    rate: Array  # () what a whole run would bet, at the rate that this takes
    room: Array  # () the Ψ that the rest of the run may add; infinite without a horizon
    variance: Array  # () Σ importanceᵢ²/countsᵢ, at the forecast's counts


class _Model(NamedTuple):
    """A fraction x of the forecast run at rate r adds xr to Λ and xr²·variance/2 to Ψ, and divides
    the remainder by 1 + x/covered."""

    weight: Array  # Λ so far
    variance: Array
    remainder: Array
    covered: Array
    finish: Array  # the half-width that ends the run
    left: Array  # the x that the budget leaves, if that will end the run; else NaN

    def solve(self, deficit: Array, rate: Array, net_rate: Array) -> Array:
        """The x at which B − finish·Λ, falling by `net_rate`, leaves room for the remainder."""
        a = net_rate / self.covered
        b = net_rate - deficit / self.covered - self.remainder * rate
        c = deficit + self.remainder * self.weight
        x = (jnp.sqrt(jnp.maximum(b**2 + 4 * a * c, 0)) - b) / (2 * a)
        return jnp.where(self.left > 0, self.left, x)


def find_remaining_work(
    task: Task,
    active: Array,
    counts: Array,
    left: Array,
    state: State,
    needs: Needs,
    aim: Aim,
) -> RemainingWork:
    """`left` is what the budget leaves, as a fraction of the forecast run, which has `counts`."""
    noise, martingale, boundary = task.problem.noise, state.martingale, state.boundary
    (rate, finish, side), inverse = aim, jnp.where(active, 1 / counts, 0)
    weights = rate * needs.reach * inverse  # bR
    charges = needs.deviation**2 * inverse / (1 - noise.surcharge * weights)
    shares = jnp.where(active, jnp.maximum(state.seen.count, 1) * inverse, 1)
    variance, charged, heavy, covered = sums(
        needs.importance**2 * inverse,
        charges,
        charges * weights**2,
        state.split.contribution * shares,
    )
    room = jnp.float64(jnp.inf)
    model = _Model(martingale.weight, charged, needs.remainder, covered, finish, left)
    if (z := task.guarantee.quantile(state)) is not None:
        # Only the bets' proportions matter here, and the best weigh past and future by precision.
        past = jnp.maximum(needs.error**2, 2 * martingale.penalty / martingale.weight**2)
        by_precision = martingale.weight * past / variance
        rate = jnp.where((by_precision > 0) & (by_precision < jnp.inf), by_precision, rate)
        needed = _to_single_look(model, rate, z, martingale.penalty)
    else:
        deficit = boundary.level + martingale.penalty - finish * martingale.weight
        if task.guarantee.is_one_sided and task.goal.is_decision:  # the other end may decide it
            lower, upper = task.guarantee.odds
            deficit -= jnp.log(jnp.where(side < 0, upper, lower))
        net_rate = rate * (finish - rate * charged / 2)
        needed = model.solve(deficit - side * martingale.gain, rate, net_rate)
    if task.uses_hinge:
        # The penalty of one far-off sample, which is what makes a round's penalty uncertain.
        jump = heavy / (2 * charged * boundary.sharpness**2) * noise.is_always_capped
        hinged = _to_horizon(model, rate, state, jump)
        needed, rate, room = select(boundaries.is_hinge(boundary), hinged, (needed, rate, room))
    needed, rate = computed_once(needed), computed_once(rate)
    return RemainingWork(needed=needed, rate=rate, room=room, variance=variance)


def _to_horizon(
    model: _Model, rate: Array, state: State, jump: Array
) -> tuple[Array, Array, Array]:
    """The fraction, the rate and the Ψ with which the run would end just short of the horizon."""
    boundary, penalty = state.boundary, state.martingale.penalty
    bound, room = boundaries.main_bound(boundary, penalty), boundary.horizon - penalty
    linear = jnp.maximum(model.finish - model.remainder, jnp.minimum(bound / rate, model.finish))
    owed = jnp.maximum(bound - linear * model.weight, 0)
    rise = boundary.sharpness**2 * hinge.tail(boundary.sharpness, -room)  # of B, per unit of Ψ
    room, (least, most) = jnp.maximum(room, 0), tuning.MARGIN_RANGE
    margin = tuning.MARGIN_DEVIATIONS * jnp.sqrt(room * jump) + least * room
    # With too little room left, it is cheaper to go a little past the horizon.
    room = jnp.maximum(room - jnp.minimum(margin, most * room), owed / (rise * (1 + owed)) + 1e-9)

    deficit = bound - model.finish * model.weight
    for _ in range(tuning.REFITS):  # to the rate at which what is needed just fills the room
        needed = jnp.maximum(model.solve(deficit, rate, rate * model.finish), 1e-12)
        root = jnp.sqrt(2 * room / (model.variance * rate**2 * needed))
        rate *= root * jnp.sqrt(root)
    return model.solve(deficit, rate, rate * model.finish), rate, room


def _to_single_look(model: _Model, rate: Array, z: Array, penalty: Array) -> Array:
    """Solve z²(2Ψ + Λ²·remainder² + x·rate²·variance) = finish²(Λ + x·rate)²."""
    held, allowed = model.weight / rate, (model.finish / z) ** 2
    so_far = 2 * penalty / rate**2 + times(held, model.remainder) ** 2
    half = model.variance / (2 * allowed)
    needed = half - held + jnp.sqrt(jnp.maximum(half**2 - 2 * half * held + so_far / allowed, 0))
    return jnp.where(model.left > 0, model.left, needed)
