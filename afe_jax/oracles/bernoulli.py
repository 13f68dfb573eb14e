"""Simulated two-valued arms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.layout import SCALAR
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array
from afe_jax.noise import Bounded
from afe_jax.oracles.base import Batch, Labels, Oracle

_ROUNDING = 1e-9


def _is_probability(probs: Array) -> Array:
    return (probs >= -_ROUNDING) & (probs <= 1 + _ROUNDING)


class Bernoulli(Oracle):
    """Arm i gives `high` with probability probs[i], else `low`.

    A batch is one exact binomial draw per arm, so its size costs nothing.
    """

    _layout, _scaled = SCALAR, ("noise",)

    def __init__(self, probs: Any, low: Any = 0.0, high: Any = 1.0) -> None:
        self._labels = Labels.of(probs)
        single = getattr(probs, "dtype", None) == np.float32
        probs = checks.as_vector("probs", probs)
        if single:  # float32 rounds far more coarsely
            probs = probs + (probs.clip(0, 1) - probs) * (abs(probs - 0.5) < 0.5 + 1e-6)
        checks.require("probs", probs, _is_probability, "between 0 and 1")
        self.probs = probs
        self.n = probs.size
        self.noise = Bounded(low, high).shaped(self.n, SCALAR, self.arm_labels())

    @property
    def means(self) -> Array:
        return self.noise.low + (self.noise.high - self.noise.low) * self.probs.clip(0, 1)

    @property
    def scale(self) -> Array:
        """The standard deviation of one sample."""
        probs = self.probs.clip(0, 1)
        return (self.noise.high - self.noise.low) * (probs * (1 - probs)) ** 0.5

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts = jnp.asarray(counts, float)
        hits = samplers.binomial(key, counts, jnp.clip(self.probs, 0, 1))
        # A traced probability outside [0, 1] shows up as a sample out of range.
        rate = jnp.where(_is_probability(self.probs), hits / jnp.maximum(counts, 1), self.probs)
        span = self.noise.high - self.noise.low
        return Batch(
            mean=self.noise.low + span * rate, sum_squares=span**2 * rate * (counts - hits)
        )

    def draw_one(self, run_key: jax.Array, index: jax.Array, arm: Array, drawn: Array) -> Array:
        p, low, high = self.probs[arm], self.noise.low[arm], self.noise.high[arm]
        sample = jnp.where(samplers.nth_uniform(run_key, index) < p, high, low)
        return jnp.where(_is_probability(p), sample, low + (high - low) * p)  # as in `draw`
