"""A round's random sequence of arms, a stage at a time. It never depends on a sample's value.

Tickets are whole numbers, so that their sums are exact and any machine draws the same sequence.
"""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.samplers.streams import to_uniform, word
from afe_jax._numerics.sums import total
from afe_jax._problem.ordered import Cursor, Round, Stage
from afe_jax._problem.purse import Purse
from afe_jax._problem.sampling import Sampling

TICKETS = 2.0**44  # in all, or one for each row if that is more
MAX_ROWS = 2.0**40


def most_singles(n: int) -> int:
    """S. A stage costs O(n), so it is longer where there are many arms."""
    return 256 if n <= 2**17 else 2048


def rows_left(sampling: Sampling, cursor: Cursor) -> Array:
    """What an arm's tickets are multiplied by."""
    return sampling.unseen(cursor.taken) if sampling.is_finite else jnp.ones_like(cursor.taken)


def chances(sampling: Sampling, round: Round, cursor: Cursor) -> Array:
    held = round.tickets * rows_left(sampling, cursor)
    return held / jnp.maximum(held.sum(), 1)


def draw_stage(
    sampling: Sampling,
    seed: Array,
    round: Round,
    cursor: Cursor,
    singles: Array,
    block: Array,
    purse: Purse | None = None,
) -> Stage:
    """A block of about `block` draws if one fits in the round, or else up to `singles` draws."""
    n, taken = cursor.taken.size, cursor.taken
    slots, owed = most_singles(n), round.end - taken.sum()
    first_word = cursor.stage.astype(jnp.uint64) * jnp.uint64(slots + n)

    # Each arm's count is rounded at random, so a block may run over by n.
    share, unseen = chances(sampling, round, cursor), sampling.unseen(taken)
    fits = jnp.where(share > 0, unseen / share, jnp.inf).min() / 2
    block = jnp.minimum(block, jnp.minimum(owed - n, fits))
    if purse is not None:
        block = jnp.minimum(block, purse.buys(taken + (share > 0), share))
    is_block = block >= slots
    coins = to_uniform(word(seed, first_word + jnp.arange(slots, slots + n, dtype=jnp.uint64)))
    counts = jnp.floor(block * share) + (coins < block * share % 1)

    ends = jnp.cumsum(round.tickets * rows_left(sampling, cursor))
    words = word(seed, first_word + jnp.arange(slots, dtype=jnp.uint64))
    picks = words % jnp.maximum(ends[-1], 1).astype(jnp.uint64)
    arms = jnp.minimum(jnp.searchsorted(ends, picks.astype(float), side="right"), n - 1)
    repeats = total(jnp.triu(arms[:, None] == arms[None, :], 1))
    has_row = repeats < unseen[arms] if sampling.is_finite else jnp.ones(slots, bool)
    counted = ~is_block & (jnp.arange(slots) < singles) & (jnp.cumsum(has_row) - has_row < owed)
    if purse is not None:  # whether a draw counts must not depend on its own arm
        paid = purse.costs[arms] * has_row
        before = jnp.concatenate([jnp.zeros(1), jnp.cumsum(paid)[:-1]])
        counted &= before <= purse.left(taken) - purse.dearest(share > 0)

    counts, takes = jnp.where(is_block, counts, 0), counted & has_row
    singly = jnp.zeros(n, int).at[arms].add(takes.astype(int))
    return Stage(
        arms=arms,
        places=taken[arms] + repeats,
        length=counted.sum(),
        takes=takes,
        block=counts,
        after=Cursor(taken=taken + counts + singly, stage=cursor.stage + 1),
    )
