"""How large a round is. The constants here were tuned for cost alone."""

from typing import Any

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core import checks
from afe_jax._core.arrays import Array, Flag
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import Node
from afe_jax._core.sums import sums, total

_MOST_GROWTH = 15  # an estimate's round, over all the rounds before it
_STRIDE = 1 / 3  # of the safe stride
_FAR = 0.2  # of the samples so far: with more to go than this, a round stops short of the end
_APPROACH = 0.85  # of the way that such a round goes
_OVERSHOOT = 0.005  # of the samples so far, so that a last round does not just miss
_TEST_APPROACH, _TEST_LEAST_GROWTH, _TEST_MOST_GROWTH = 0.25, 0.03, 0.4

# With m rounds left, a round goes 1 − (1 − 1/m)^_HASTE of the way, on a log scale.
_HASTE = 1.9
_FIRST_WAY = 0.45  # at most, as the first forecast knows nothing of the variances
_LAST_MARGIN = 0.55  # over √(the last round but one's samples per arm, in hundreds)
_BLIND_BATCH, _BLIND_GROWTH = 400, 24  # each over the rounds left

_TAKE_ALL = 0.75  # a request for this share of an arm's unseen rows takes them all
_LEAST_LAST_ROUND = 0.1  # of the round before it, under a budget


class Schedule(Node):
    """What samples cost, and how the user wants them batched."""

    static = ("is_hosted",)

    def __init__(
        self, n: int, costs: Any, target_rounds: Any, min_batch: Any, is_hosted: bool
    ) -> None:
        self.costs = checks.as_per_arm("costs", 1.0 if costs is None else costs, checks.positive, n)
        self.target_rounds = _as_whole("target_rounds", target_rounds)
        self.min_batch = _as_whole("min_batch", min_batch)
        self.is_hosted = is_hosted  # rounds run from Python, so they may be short or refined

    def is_valid(self) -> Flag:
        valid: Flag = checks.positive(self.costs).all()
        for setting in (self.target_rounds, self.min_batch):
            valid &= setting is None or checks.positive(setting)
        return valid


def _as_whole(name: str, value: Any) -> Array | None:
    if value is None:
        return None
    value = checks.as_scalar(name, value)
    checks.require(name, value, lambda x: (x >= 1) & (x % 1 == 0), "a whole number, at least 1")
    return value


def pace(is_decision: bool, spent: Array, needed: Array, approach: Array) -> Array:
    """The size of this round. Like `spent` and `needed`, it is a fraction of the forecast run.

    A finite `approach` is the share of `needed` that a hinge allows one round to take.
    """
    if is_decision:  # the gap is a guess, so grow slowly and look often near the end
        size = jnp.clip(
            _TEST_APPROACH * needed, _TEST_LEAST_GROWTH * spent, _TEST_MOST_GROWTH * spent
        )
    else:
        approach = jnp.minimum(approach, jnp.where(needed > _FAR * spent, _APPROACH, 1))
        landing = jnp.where(approach < 1, approach * needed, needed + _OVERSHOOT * spent)
        # Noise inflates an early forecast by 1/spent at most, so its square root is a safe stride.
        stride = _STRIDE * jnp.sqrt(spent * (spent + needed)) - spent
        size = jnp.minimum(landing, jnp.clip(stride, spent, _MOST_GROWTH * spent))
    return jnp.where(spent > 0, size, 1e-300)


def hurried_pace(
    rounds_left: Array, spent: Array, needed: Array, drawn: Array, least: Array
) -> Array:
    """`pace`, to end in `rounds_left` rounds. `least` is a sample of each arm, `drawn` in those."""
    way = 1 - (1 - 1 / rounds_left) ** _HASTE
    way = jnp.where((spent > 0) | (rounds_left == 1), way, jnp.minimum(way, _FIRST_WAY))
    start = jnp.maximum(spent, least)
    size = start * ((spent + needed) / start) ** way - spent
    margin = jnp.clip(_LAST_MARGIN * 10 / jnp.sqrt(drawn), 0.02, 0.5)
    return jnp.where(
        way < 1,
        jnp.maximum(size, 0.01 * spent),
        needed + margin * jnp.sqrt(needed * (spent + needed)) + _OVERSHOOT * spent,
    )


def hurried_blind_batch(rounds_left: Array, drawn: Array) -> Array:
    """Each arm's samples, when there is no forecast and few rounds to find one in."""
    return jnp.maximum(_BLIND_BATCH / rounds_left**2, drawn * _BLIND_GROWTH / rounds_left**2)


def whole_counts(wanted: Array, active: Array, unseen: Array) -> Array:
    counts = jnp.where(active, jnp.maximum(jnp.ceil(reduce_precision(wanted, 11, 9)), 1), 0)
    return jnp.where(counts > _TAKE_ALL * unseen, unseen, counts)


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


def fit_to_budget(problem: Problem, counts: Array, active: Array, pulls: Array) -> Array:
    """A round that would leave too little for another takes all that is left."""
    size, arms, drawn = sums(counts, active, pulls)
    left = problem.budget - drawn
    spare = jnp.where(size > arms, (counts - 1) / (size - arms), 1 / arms) * (left - arms)
    fitted = jnp.where(active, 1 + jnp.floor(spare), 0)
    fitted += active & (jnp.arange(counts.size) < left - total(fitted))
    is_last = left - size < jnp.maximum(arms, _LEAST_LAST_ROUND * size)
    return jnp.minimum(jnp.where(is_last, fitted, counts), problem.sampling.unseen(pulls))
