"""Rejection sampling of a whole array.

On a CPU, elements queue up in lanes, and on each trip round the loop the head of every lane makes
one attempt. A GPU has threads to spare, so there all elements try at once. A draw depends only on
its own seed and parameters, so the two agree, and `vmap` can pool its instances.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.lockstep import with_batch
from afe_jax._numerics.samplers.streams import word

_LONGEST_QUEUE = 31  # a lane's queue is the bits of an int32
_FEWEST_LANES = 32

# (seeds, *parameters) -> a draw of at least 0, or −1 to reject
Attempt = Callable[..., Array]


def by_rejection(attempt: Attempt) -> Callable[..., Array]:
    """Make `sample(seeds, needed, *parameters)`, on arrays of one shape. It is 0 unless needed."""

    @custom_vmap
    def sample(seeds: Array, needed: Array, *parameters: Array) -> Array:
        if seeds.size == 0:
            return jnp.zeros(seeds.shape)
        columns = [x.ravel() for x in (seeds, *parameters)]
        ways = {"cpu": partial(_in_lanes, attempt), "default": partial(_all_at_once, attempt)}
        return lax.platform_dependent(needed.ravel(), columns, **ways).reshape(seeds.shape)

    @sample.def_vmap
    def pool(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        return sample(*with_batch(size, arrays, tuple(batched))), True

    return sample


def _all_at_once(attempt: Attempt, needed: Array, columns: Sequence[Array]) -> Array:
    seeds, *parameters = columns

    def trip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, draws = carry
        return tries + 1, jnp.where(draws < 0, attempt(word(seeds, tries), *parameters), draws)

    start = jnp.uint64(0), jnp.where(needed, -1, jnp.zeros(needed.shape))
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), trip, start)[1]


def _in_lanes(attempt: Attempt, needed: Array, columns: Sequence[Array]) -> Array:
    size = needed.size
    rows = min(_LONGEST_QUEUE, -(-size // _FEWEST_LANES))
    lanes = -(-size // rows)
    first = lax.iota(np.int32, lanes) * rows

    def head(queue: Array) -> Array:
        return jnp.where(queue > 0, first + lax.population_count((queue - 1) & ~queue), size)

    def fetch(queue: Array) -> list[Array]:
        return [x.at[head(queue)].get(mode="clip", wrap_negative_indices=False) for x in columns]

    # The heads are carried, not fetched in place, as a fused gather keeps XLA from vectorising.
    def trip(carry: Any) -> Any:
        queue, tries, (seeds, *parameters), draws = carry
        draw = computed_once(attempt(word(seeds, tries), *parameters))
        draws = draws.at[head(queue)].set(draw, mode="drop", wrap_negative_indices=False)
        queue = jnp.where(draw < 0, queue, queue & (queue - 1))
        return queue, jnp.where(draw < 0, tries + 1, 0), fetch(queue), draws

    waiting = lax.pad(needed, False, [(0, rows * lanes - size, 0)]).reshape(lanes, rows)
    queue = jnp.sum(waiting << lax.broadcasted_iota(np.int32, waiting.shape, 1), 1, np.int32)
    start = (queue, jnp.zeros(lanes, np.uint64), fetch(queue), jnp.zeros(size))
    return lax.while_loop(lambda carry: carry[0].any(), trip, start)[-1]
