"""Random bits addressed by (key, element, position), so that no draw depends on its batch.

The generator is SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number
generators", 2014). A word takes ten integer operations, which fuse into whatever uses it;
JAX's Threefry takes over a hundred, in a loop that does not fuse on CPU.
"""

import enum
import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from afe_jax._numerics.fusion import computed_once

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


class Purpose(enum.IntEnum):
    """Keeps apart the streams that different functions take from one key."""

    FOLD_IN = 0
    NORMAL = 1
    BINOMIAL = 2
    CHISQUARE = 3
    UNIFORM = 4
    ORDER = 5


def salted(seed: int) -> int:
    """A seed of our own for a user's. People also split and simulate their data with small seeds,
    and draws that repeated theirs would not be independent of the data."""
    digest = hashlib.blake2b(hex(seed).encode(), digest_size=8, person=b"afe_jax").digest()
    return int.from_bytes(digest) >> 1


@jax.jit
def word(seed: Array, position: ArrayLike) -> Array:
    """Output number `position`, from 0, of the generator that starts at `seed`."""
    bits = seed + (position + np.uint64(1)) * _GOLDEN_GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def seed_of(key: Array, purpose: Purpose) -> Array:
    """Hash every bit of a key into a seed, so that nearby keys give unrelated streams."""
    halves = jax.random.key_data(key).astype(np.uint64)
    seed = None
    for start in range(0, halves.size, 2):
        bits = halves[start] << np.uint64(32)
        if start + 1 < halves.size:
            bits |= halves[start + 1]
        seed = word(bits if seed is None else seed ^ bits, np.uint64(purpose))
    assert seed is not None
    return seed


def element_seeds(key: Array, purpose: Purpose, shape: tuple[int, ...]) -> Array:
    """A random word for each element: a draw in itself, or the seed of its own stream."""
    places = lax.iota(np.uint64, math.prod(shape)).reshape(shape)
    return word(computed_once(seed_of(key, purpose)), places)


def to_uniform(bits: Array) -> Array:
    """The midpoint of one of 2⁵² equal cells of (0, 1): never 0, ½ or 1."""
    one_to_two = (bits >> np.uint64(12)) | np.float64(1).view(np.uint64)
    return lax.bitcast_convert_type(one_to_two, np.float64) - (1 - 2.0**-53)


def uniform(seeds: Array, position: int) -> Array:
    """Uniform number `position` of each seed's stream."""
    return to_uniform(word(seeds, np.uint64(position)))


def nth_uniform(key: Array, index: Array) -> Array:
    return to_uniform(word(seed_of(key, Purpose.UNIFORM), index.astype(np.uint64)))


@jax.jit
def fold_in(key: Array, data: Array | int) -> Array:
    """A new key of the same implementation, for each integer `data`."""
    seed = word(seed_of(key, Purpose.FOLD_IN), jnp.asarray(data).astype(np.uint64))
    place = np.arange(jax.random.key_data(key).size, dtype=np.uint64)
    halves = word(seed, place >> np.uint64(1)) >> ((place & np.uint64(1)) << np.uint64(5))
    return jax.random.wrap_key_data(halves.astype(np.uint32), impl=jax.random.key_impl(key))
