"""Arms sampled by the user's own JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax.noise import Noise, for_arms
from afe_jax.oracles._ragged import draw_ragged
from afe_jax.oracles.base import Batch, Oracle


class Simulator(Oracle):
    """Arms sampled by `sample(key, arm)`, a JAX function that returns one number.

    Samples are drawn `chunk_size` at a time, so memory is bounded and work follows the samples
    drawn. Lower `chunk_size` if one sample takes much memory. To change a simulator's data
    without recompiling, or to vmap over it, pass `jax.tree_util.Partial(sample, data)`.
    """

    static = (*Oracle.static, "chunk_size")
    pull_limit = 5e9

    def __init__(
        self, sample: Callable[..., Any], n: int, noise: Noise, *, chunk_size: int = 16384
    ) -> None:
        checks.require_x64()
        if not callable(sample):
            raise TypeError(f"sample must be a function sample(key, arm), but got {sample!r:.80}.")
        self.sample = sample
        self.n = checks.as_count("n", n)
        self.noise = for_arms(noise, self.n)
        self.chunk_size = checks.as_count("chunk_size", chunk_size)

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts = jnp.asarray(counts).astype(int)
        # Threefry is built to take consecutive keys, and counting costs far less than splitting.
        first_seed = jax.random.bits(key, dtype=jnp.uint64) + (jnp.cumsum(counts) - counts).astype(
            jnp.uint64
        )

        def sampler(arm: Array, place: Array) -> Array:
            seed = (first_seed[arm] + place.astype(jnp.uint64)).ravel()
            words = jnp.stack([(seed >> 32).astype(jnp.uint32), seed.astype(jnp.uint32)], axis=-1)
            keys = jax.random.wrap_key_data(words, impl="threefry2x32")
            arms = jnp.broadcast_to(arm, place.shape).ravel()
            return jax.vmap(self._sample_one)(keys, arms).reshape(place.shape)

        return draw_ragged(sampler, counts, self.chunk_size)

    def _sample_one(self, key: jax.Array, arm: Array) -> Array:
        try:
            value = jnp.asarray(self.sample(key, arm))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "sample cannot be traced by JAX. Write it with jax.numpy and jax.random, and index "
                "only JAX arrays with arm; for plain Python, use afe.oracles.Callback."
            ) from error
        if value.shape != ():
            raise ValueError(
                f"sample(key, arm) must return one number, but returned shape {value.shape}."
            )
        return value.astype(float)
