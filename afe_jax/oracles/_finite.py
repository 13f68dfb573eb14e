"""Sampling without replacement, with no stored permutation."""

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.rows import MAX_ROWS
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.samplers.streams import Purpose, element_seeds, word
from afe_jax.oracles._ragged import draw_ragged
from afe_jax.oracles.base import Batch, Oracle

_SHUFFLE_ROUNDS = 48  # a pair of rows keeps its relation with probability about 2⁻⁴⁸


class FiniteOracle(Oracle):
    """Arms of `sizes[i]` rows each. A run reads each arm in one random order, fixed by its key."""

    sizes: Array
    _gain, _scaled = 1.0, ("_gain",)

    def _read(self, arm: Array, row: Array) -> Array:
        raise NotImplementedError

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        """Draw `counts[i]` distinct rows of each arm i, or all that it has."""
        return self.draw_next(key, 0, jnp.zeros(self.n), jnp.minimum(counts, self.sizes))

    def _seeds(self, run_key: jax.Array) -> Array:
        """One for each arm's order, or one for all."""
        return element_seeds(run_key, Purpose.ORDER, (self.n if self.independent else 1,))

    def draw_next(self, run_key: jax.Array, index: Numeric, drawn: Array, counts: Array) -> Batch:
        seeds, drawn = self._seeds(run_key), drawn.astype(int)

        def sampler(arm: Array, place: Array) -> Array:
            return self._in_order(seeds, arm, drawn[arm] + place)

        return draw_ragged(sampler, counts, None, self.sample_layout())

    def draw_one(self, run_key: jax.Array, index: jax.Array, arm: Array, drawn: Array) -> Array:
        sample = self._in_order(self._seeds(run_key), arm, jnp.asarray(drawn).astype(int))
        return self.sample_layout().unflatten(sample)

    def _in_order(self, seeds: Array, arm: Array, place: Array) -> Array:
        seed, size = jnp.broadcast_to(seeds, (self.n,))[arm], jnp.asarray(self.sizes)[arm]
        return self._read(arm, shuffle(seed, size, place)).astype(float) * self._gain


def as_matrix(name: str, value: object, remedy: str) -> jax.Array:
    """In its own type if it is real, as a float64 copy may not fit in memory."""
    is_real_array = isinstance(value, jax.Array | np.ndarray) and value.dtype.kind in "fiub"
    matrix = jnp.asarray(value if is_real_array else checks.as_float(name, value))
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"{name} must be a matrix that is not empty, but has shape {matrix.shape}. {remedy}"
        )
    if matrix.shape[1] > MAX_ROWS:
        raise ValueError(f"{name} has over {MAX_ROWS:,} columns. Split it into blocks of fewer.")
    return matrix


def shuffle(seed: Array, size: Array, place: Array) -> Array:
    """The row at `place` in a pseudo-random order of `size` rows.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway 2012): each round pairs x with
    pivot − x and swaps each pair on a coin flip. It takes O(1) work and memory per row.
    """
    size = size.astype(jnp.uint32)

    def swap(index: Array, row: Array) -> Array:
        bits = word(seed, jnp.uint64(index))
        pivot = ((bits & 0xFFFFFFFF) * size.astype(jnp.uint64) >> 32).astype(jnp.uint32)
        partner = jnp.where(pivot >= row, pivot - row, pivot + size - row)
        coin = _mix32(jnp.maximum(row, partner) ^ (bits >> 32).astype(jnp.uint32)) >> 31
        return jnp.where(coin == 1, partner, row)

    row = jax.lax.fori_loop(0, _SHUFFLE_ROUNDS, swap, place.astype(jnp.uint32), unroll=4)
    return row.astype(int)


def _mix32(x: Array) -> Array:
    """MurmurHash3's finaliser, less the last step, which leaves the top bit alone."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    return (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
