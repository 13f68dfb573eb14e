"""Simulated Gaussian arms."""

from typing import Any

import jax
import jax.numpy as jnp

from afe_jax import _random
from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax.noise import SubGaussian, UnknownGaussian
from afe_jax.oracles.base import Batch, Oracle


class Gaussian(Oracle):
    """Arm i gives N(means[i], scale[i]²).

    A batch's mean and variance are drawn from their exact laws, so its size costs nothing.
    With `known_scale=False` the algorithms are not told `scale`.
    """

    def __init__(self, means: Any, scale: Any = 1.0, known_scale: bool = True) -> None:
        self.means = checks.as_vector("means", means)
        self.n = self.means.size
        self.scale = checks.as_per_arm("scale", scale, checks.nonnegative, self.n)
        self.noise = SubGaussian(self.scale) if known_scale else UnknownGaussian()

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts = jnp.maximum(jnp.asarray(counts, float), 1)
        error = self.scale * _random.normal(key, (self.n,)) / jnp.sqrt(counts)
        if isinstance(self.noise, SubGaussian):
            return Batch(mean=self.means + error)
        chi_square = _random.chisquare(_random.fold_in(key, 1), counts - 1)
        return Batch(mean=self.means + error, sum_squares=self.scale**2 * chi_square)

    def draw_one(self, run_key: jax.Array, index: Array, arm: Array, drawn: Array) -> Array:
        error = _random.normal(_random.fold_in(run_key, index), ())
        return self.means[arm] + self.scale[arm] * error
