"""Arms sampled by the user's own JAX function."""

import contextlib
import functools
import numbers
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks, classes
from afe_jax._inputs.layout import Layout
from afe_jax._jaxpr.indices import find_bad_index
from afe_jax._jaxpr.traced import without_jit
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_array, updated
from afe_jax.noise.base import Noise, as_noise, for_arms
from afe_jax.oracles._ragged import draw_ragged
from afe_jax.oracles._randomness import shares_a_callback, trace_sampler
from afe_jax.oracles.base import Batch, Oracle


class Simulator(Oracle):
    """Arms sampled by `sample(key, arm)`, a JAX function whose randomness comes from `key`.

    It returns one number, several values as an array or a dict, or under `Categorical` noise a
    class's code. Samples are drawn `chunk_size` at a time, so memory is bounded and work follows
    the samples drawn. Lower `chunk_size` if one sample takes much memory. To vmap over a
    simulator's data, pass `jax.tree_util.Partial(sample, data)`.
    """

    static = (*Oracle.static, "chunk_size")
    pull_limit = 5e9
    _gain, _scaled = 1.0, ("_gain",)

    def __init__(
        self, sample: Callable[..., object], n: int, noise: Noise, *, chunk_size: int = 16384
    ) -> None:
        checks.require_x64()
        if not callable(sample):
            raise TypeError(f"sample must be a function sample(key, arm), but got {sample!r:.80}.")
        self.sample = sample
        self.n = checks.as_count("n", n)
        self.noise = as_noise(noise)
        self.chunk_size = checks.as_count("chunk_size", chunk_size)
        with contextlib.suppress(Exception):  # a run reports what is wrong with `sample`
            self._layout = self.sample_layout()
        if self._layout is not None:
            self.noise = for_arms(noise, self.n, self._layout)

    def sample_layout(self) -> Layout:
        if self._layout is not None:
            return self._layout
        example = jax.eval_shape(lambda *x: _sample_one(self.sample, *x), *_key_and_arm())
        return self.noise.sample_layout(Layout.of(example))

    def as_of_now(self) -> Self:
        traced, caveat = trace_sampler("sample", _sample_one, self.sample, *_key_and_arm())
        if shares_a_callback(traced):
            raise TypeError(
                "sample has a callback that is given neither key nor arm, so many samples would "
                "share one call. Pass it the key, or use afe.oracles.Callback for plain Python."
            )
        if bad := find_bad_index(traced, None, np.int32(self.n - 1)):
            raise IndexError(
                f"For arm {self.n - 1}, sample uses index {bad.position} of an axis of length "
                f"{bad.length}, which JAX would silently clamp. Check that n = {self.n} is right, "
                "and that the array has an entry for each arm."
            )
        return Oracle.as_of_now(updated(self, sample=traced, _caveat=caveat))

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts, layout = jnp.asarray(counts).astype(int), self.sample_layout()
        # Threefry is built to take consecutive keys, and counting costs far less than splitting.
        drawn_before = (jnp.cumsum(counts) - counts).astype(jnp.uint64)
        first_seed = jax.random.bits(key, dtype=jnp.uint64) + drawn_before

        def sampler(arm: Array, place: Array) -> Array:
            seeds = (first_seed[arm] + place.astype(jnp.uint64)).ravel()
            arms = jnp.broadcast_to(arm, place.shape).ravel()
            return jax.vmap(self._from_seed)(seeds, arms).reshape(place.shape + layout.shape)

        return draw_ragged(sampler, counts, self.chunk_size, layout)

    def draw_one(self, run_key: jax.Array, index: jax.Array, arm: Array, drawn: Array) -> Array:
        seed = jax.random.bits(samplers.fold_in(run_key, index), dtype=jnp.uint64)
        return self.sample_layout().unflatten(self._from_seed(seed, arm))

    def _from_seed(self, seed: Array, arm: Array) -> Array:
        words = jnp.stack([seed >> 32, seed]).astype(jnp.uint32)
        key, layout = jax.random.wrap_key_data(words, impl=checks.KEY_IMPL), self.sample_layout()
        sample = _sample_one(self.sample, key, jnp.asarray(arm, jnp.int32))
        if layout.classes and Layout.of(sample).is_scalar:
            is_class = jnp.asarray(sample) == classes.codes_of(layout.classes)
            sample = jnp.where(is_class.any(), is_class, 2.0)  # an unknown code is out of range
        if Layout.of(sample) != layout:
            raise ValueError("What sample returns has changed shape. Build a new Simulator for it.")
        return layout.flatten(sample) * self._gain


@functools.cache
def _key_and_arm() -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    key = jax.eval_shape(lambda: jax.random.key(0, impl=checks.KEY_IMPL))
    return key, jax.ShapeDtypeStruct((), jnp.int32)


def _sample_one(sample: Callable[..., object], key: jax.Array, arm: Array) -> object:
    try:
        values = without_jit(sample)(key, arm)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "sample cannot be traced by JAX. Write it with jax.numpy and jax.random, and index "
            "only JAX arrays with arm; for plain Python, use afe.oracles.Callback."
        ) from error
    return jax.tree.map(_as_real, values, is_leaf=lambda x: x is None)


def _as_real(value: object) -> jax.Array:
    if not (is_array(value) or isinstance(value, numbers.Number)) or jnp.iscomplexobj(value):
        raise TypeError(
            f"sample must return real numbers, but gave {value!r:.80}. Return a number, an array "
            "or a dict of them, and a complex number's real and imaginary part as two values."
        )
    return jnp.asarray(value).astype(float)
