"""How large a round is, given the samples that a method still needs, and when a plan gives up.

`drawn` and `needed` are the samples so far and those to come. Sizes set only a run's cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import reduce_precision

from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.sums import sums, total
from afe_jax._problem.progress import Progress, first_status
from afe_jax.result import Status

FIRST_ROUND = 20  # samples. Fewer tell nothing of the variances.
BUDGET_ROUNDS = 4  # in which a budget is spent, if the user sets no target
_BUDGET_GROWTH = 2, 8  # the least and the most, of the samples from round to round
_LEAST_HURRIED = 0.01  # of the samples so far
_MOST_ROUNDS = 200  # that a forecast counts


class Pace(NamedTuple):
    """A method's tuned numbers. With no `extra` or `fewest`, sizes may be in any unit."""

    approach: float  # of the way to the forecast end, which a round goes while that is far
    stride: Callable[[Array, Array], Array]  # the largest round, from the samples so far and in all
    near: float = 0  # of the samples so far: with fewer to go, a round tries to end the run,
    overshoot: float = 0  # and adds this share of them, so that it does not just miss
    least: float = 0  # of the samples so far: the smallest round,
    extra: float = 0  # with this many samples on top
    fewest: float = 1e-300  # samples in any round
    haste: float = 2  # with m rounds left, one goes 1 − (1 − 1/m)^haste of the way, on a log scale
    first_way: tuple[float, float] = 1, 1  # a factor and a cap for that, as a first plan is a guess

    def next_round(self, drawn: Array, needed: Array) -> Array:
        is_far = needed > self.near * drawn
        size = jnp.where(is_far, self.approach * needed, needed + self.overshoot * drawn)
        size = jnp.minimum(size, self.stride(drawn, drawn + needed))
        return jnp.fmax(jnp.maximum(size, self.least * drawn + self.extra), self.fewest)

    def hurried_round(
        self, drawn: Array, needed: Array, rounds_left: Array, first: Array, spare: Array
    ) -> Array:
        """To end in `rounds_left`. Rounds grow from the size `first`, and the last adds `spare`."""
        way, (factor, cap) = 1 - (1 - 1 / rounds_left) ** self.haste, self.first_way
        way = jnp.where(drawn > 0, way, jnp.minimum(factor * way, cap))
        start = jnp.maximum(drawn, first)
        size = start * ((drawn + needed) / start) ** way - drawn
        size = jnp.maximum(size, _LEAST_HURRIED * drawn + self.extra)
        return jnp.where(rounds_left > 1, size, needed + spare + self.extra)

    def count_rounds(self, drawn: float, end: float, min_batch: float) -> int:
        """The rounds that take a run from `drawn` samples to `end`."""
        count = 0
        while drawn < 0.99 * end and count < _MOST_ROUNDS:
            size = _next_round(self, np.array(drawn), np.array(end - drawn))
            drawn, count = drawn + max(float(size), min_batch), count + 1
        return count


_next_round = jit_briefly(Pace.next_round)


def budget_round(drawn: Array, left: Array, rounds_left: Array) -> Array:
    """A round of a run whose length is known, so that the samples grow by equal factors."""
    growth = ((drawn + left) / jnp.maximum(drawn, FIRST_ROUND)) ** (1 / rounds_left)
    growth = jnp.where(drawn > 0, growth, growth.clip(*_BUDGET_GROWTH))
    return jnp.where(rounds_left > 1, (drawn + left) / growth ** (rounds_left - 1) - drawn, left)


def paid_rounds(state: Any) -> Array:
    """The rounds so far, less those that a study's reserve served alone."""
    return state.progress.rounds - (0 if state.supply is None else state.supply.free_rounds)


def stopping_status(
    progress: Progress,
    too_many: Flag,
    *,
    is_unbounded: Flag,
    is_degenerate: Flag,
    is_nonfinite: Flag = False,
    is_too_fine: Flag = False,
) -> Array:
    """The status after a plan. If it needs `too_many` samples, the other flags may say why."""
    return first_status(
        (~progress.running, progress.status),
        (too_many & is_nonfinite, Status.NONFINITE),
        (too_many & is_unbounded, Status.UNBOUNDED),
        (is_too_fine, Status.BELOW_PRECISION),
        (too_many & is_degenerate, Status.NEEDS_EPSILON),
        (too_many, Status.TOO_MANY_PULLS),
    )


def whole_counts(wanted: Array, active: Array, unseen: Array) -> Array:
    """At least 1 for each active arm. Few bits are kept, so that rounding does not change a run."""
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
