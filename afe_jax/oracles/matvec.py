"""The entries of a matrix-vector product as arms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks, labels
from afe_jax._inputs.layout import SCALAR
from afe_jax._numerics.arrays import Array
from afe_jax.noise.base import Noise, for_arms
from afe_jax.oracles._finite import FiniteOracle, as_matrix, shuffle
from afe_jax.oracles.base import Labels


class MatVec(FiniteOracle):
    """Arm i has mean (Ax)ᵢ. A sample is d·A[i, J]·x[J], for a column J not yet used in row i.

    Only the sampled entries of A are read, so `noise` must be declared; it describes such a
    sample. A row that is used up is exact.

    With `shared_order=True` all rows take their columns in one order, as in the paper's
    experiments. That correlates the arms, so the result is not `certified`.
    """

    _layout = SCALAR

    def __init__(self, A: Any, x: Any, noise: Noise, *, shared_order: bool = False) -> None:
        if hasattr(A, "columns"):
            x = labels.match("x", x, A.columns)
        self._labels = Labels.of(A)
        self.x = jnp.asarray(checks.as_vector("x", x))
        self.A = as_matrix("A", A, "Write one row as [row].")
        if self.A.shape[1] != self.x.size:
            raise ValueError(
                f"A must have shape (n, {self.x.size}) to match x, but has shape {self.A.shape}."
            )
        self.n = self.A.shape[0]
        self.sizes = np.full(self.n, self.x.size)
        self.noise = for_arms(noise, self.n, SCALAR, self.arm_labels())
        self.independent = not shared_order

    def _read(self, arm: Array, row: Array) -> Array:
        return self.A[arm, row].astype(float) * self.x[row] * self.x.size

    def read_in_order(self, run_key: jax.Array) -> Array:
        """All samples, of shape (n, d), in the order in which a run draws them."""
        seeds, d = self._seeds(run_key)[:, None], self.x.size
        columns = shuffle(seeds, jnp.int32(d), jnp.broadcast_to(jnp.arange(d), (len(seeds), d)))
        return self._read(jnp.arange(self.n)[:, None], columns) * self._gain
