"""Simulated arms whose samples are classes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax import noise
from afe_jax._inputs import checks, columns, labels
from afe_jax._inputs.layout import check_size
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array
from afe_jax.oracles.base import Batch, Labels, Oracle

_ROUNDING = 1e-6  # as of chances that were computed in float32


class Categorical(Oracle):
    """Arm i gives class j with probability probs[i, j]. A frame's columns name the classes.

    A batch is one exact multinomial draw per arm, so its size costs nothing.

    >>> import afe_jax as afe
    >>> die = afe.oracles.Categorical([[0.5, 0.3, 0.2]])
    >>> lead = lambda p: p[0, 0] - p[0, 1]
    >>> round(float(afe.theory.limit(lead, die.means, epsilon=0.1, covariance=die.covariance)))
    504
    """

    def __init__(self, probs: Any) -> None:
        classes = None
        if isinstance(table := columns.as_columns("probs", probs), dict):
            self._labels = Labels.of(labels.first_column(table))
            classes, parts = list(table), labels.align("probs", table).values()
            probs = [checks.as_float("probs", part) for part in parts]
        probs = checks.as_array("probs", probs, checks.nonnegative)
        probs = probs.T if classes else probs
        if probs.ndim != 2 or not probs.size:
            raise ValueError(
                "probs must have a row for each arm and a column for each class, but has shape "
                f"{probs.shape}. Write one arm as [probs]."
            )
        checks.require("The sum of probs", probs.sum(axis=1), _is_one, "1 for each arm")
        self.probs, self.n = probs, len(probs)
        model = noise.Categorical(classes or probs.shape[1])
        self._layout = model.sample_layout()
        check_size(self.n, self._layout)
        self.noise = model.shaped(self.n, self._layout)

    @property
    def means(self) -> Array:
        return self.probs / self.probs.sum(axis=1, keepdims=True)

    @property
    def covariance(self) -> Array:
        """That of one sample, of shape (n, k, k), as `afe.theory` takes it."""
        return covariance_of(self.means)

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts = jnp.asarray(counts, float)
        shares = samplers.multinomial(key, counts, self.means.T).T / jnp.maximum(counts, 1)[:, None]
        # Traced chances that are not valid show up as samples out of range.
        is_valid = _is_one(self.probs.sum(axis=1)) & (self.probs >= 0).all(axis=1)
        shares = jnp.where(is_valid[:, None], shares, 2)
        return Batch(mean=shares, sum_squares=counts[:, None, None] * covariance_of(shares))


def covariance_of(chances: Array) -> Array:
    """Of a row with a 1 for the class that is drawn. The last axis of `chances` is by class."""
    identity = np.eye(chances.shape[-1]).reshape((1,) * (chances.ndim - 1) + chances.shape[-1:] * 2)
    return chances[..., :, None] * (identity - chances[..., None, :])


def _is_one(total: Array) -> Array:
    return (total >= 1 - _ROUNDING) & (total <= 1 + _ROUNDING)
