"""How large a round is."""

import jax.numpy as jnp
import numpy as np
from jax.lax import reduce_precision

from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.sums import sums, total
from afe_jax.anytime.planner import tuning
from afe_jax.anytime.planner.task import Task

_MOST_ROUNDS = 200  # that a forecast counts


def next_round(test_pace: tuple[float, ...] | None, spent: Array, needed: Array) -> Array:
    """The next round's size. Like `spent` and `needed`, it is a fraction of the forecast run."""
    if test_pace is not None:
        approach, least, most = test_pace
        size = jnp.clip(approach * needed, least * spent, most * spent)
    else:
        is_far = needed > tuning.FAR * spent
        last = jnp.where(is_far, tuning.APPROACH * needed, needed + tuning.OVERSHOOT * spent)
        # Noise inflates an early forecast by 1/spent at most, so its square root is a safe stride.
        stride = tuning.STRIDE * jnp.sqrt(spent * (spent + needed)) - spent
        size = jnp.minimum(last, jnp.clip(stride, spent, tuning.MOST_GROWTH * spent))
    return jnp.where(spent > 0, size, 1e-300)


_next_round = jit_briefly(next_round)


def rounds_to_come(task: Task, paid: int, drawn: float, total: float) -> int:
    """Follow `next_round` from `drawn` samples, the planned round's included, to `total`."""
    schedule = task.schedule
    if schedule.target_rounds is not None and drawn < 0.98 * total:
        return int(max(schedule.target_rounds - paid, 2))
    count, least = 1, 1 if schedule.min_batch is None else float(schedule.min_batch)
    while drawn < 0.99 * total and count < _MOST_ROUNDS:
        shares = np.array(drawn / total), np.array(1 - drawn / total)
        drawn += max(total * float(_next_round(task.test_pace, *shares)), least)
        count += 1
    return count


def hurried_round(left: Array, spent: Array, needed: Array, typical: Array, least: Array) -> Array:
    """`next_round`, to end in `left` rounds. An arm has `typical` samples, and one of each is the
    fraction `least` of the run."""
    way = 1 - (1 - 1 / left) ** tuning.HASTE
    way = jnp.where((spent > 0) | (left == 1), way, jnp.minimum(way, tuning.FIRST_WAY))
    start = jnp.maximum(spent, least)
    size = start * ((spent + needed) / start) ** way - spent
    margin = jnp.clip(tuning.LAST_MARGIN / jnp.sqrt(typical), *tuning.LAST_MARGIN_RANGE)
    last = needed + margin * jnp.sqrt(needed * (spent + needed)) + tuning.OVERSHOOT * spent
    return jnp.where(way < 1, jnp.maximum(size, 2 * tuning.OVERSHOOT * spent), last)


def whole_counts(wanted: Array, active: Array, unseen: Array) -> Array:
    counts = jnp.maximum(jnp.ceil(reduce_precision(wanted, 11, 9)), 1)
    return jnp.where(active, jnp.minimum(counts, unseen), 0)


def fill_batch(counts: Array, unseen: Array, reserve: Array, least: Array) -> Array:
    """Grow the counts in proportion, until they ask for `least` samples beyond the reserve."""

    def shortfall(counts: Array) -> Array:
        return jnp.maximum(least - total(jnp.maximum(counts - reserve, 0)), 0)

    for _ in range(4):
        growing = jnp.where(counts < unseen, counts, 0)
        extra = jnp.floor(shortfall(counts) * growing / jnp.maximum(total(growing), 1))
        counts = jnp.minimum(counts + extra, unseen)
    takes_more = (counts > 0) & (counts >= reserve) & (counts < unseen)
    counts += takes_more & (jnp.cumsum(takes_more) <= shortfall(counts))
    room = jnp.where(takes_more, jnp.minimum(unseen - counts, least), 0)
    return counts + jnp.clip(shortfall(counts) - (jnp.cumsum(room) - room), 0, room)


def fit_to_budget(counts: Array, active: Array, left: Array) -> Array:
    """A round that would leave too little for another takes all that is left."""
    size, arms = sums(counts, active)
    spare = jnp.where(size > arms, (counts - 1) / (size - arms), 1 / arms) * (left - arms)
    fitted = jnp.where(active, 1 + jnp.floor(spare), 0)
    fitted += active & (jnp.arange(counts.size) < left - total(fitted))
    return jnp.where(left - size < arms, fitted, counts)
