"""The entries of a matrix product as arms."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afe_jax._inputs import labels
from afe_jax._inputs.layout import MAX_ENTRIES, SCALAR
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import updated
from afe_jax.noise.base import Noise, as_noise, for_arms
from afe_jax.oracles._finite import FiniteOracle, as_matrix


class MatMul(FiniteOracle):
    """An arm for each entry of AB, row by row, so that `mu` is `(A @ B).ravel()`.

    For A of shape (m, d) and B of shape (d, p), a sample of entry (i, j) is d·A[i, K]·B[K, j], for
    a K that this entry has not used yet. An entry that is used up is exact.

    Only the sampled numbers are read, so `noise` must be declared; it describes such a sample. Its
    parameters may have shape (m, p).

    >>> import jax, numpy as np, afe_jax as afe
    >>> rng = np.random.default_rng(0)
    >>> A, B = rng.random((2, 50_000)), rng.random((50_000, 3)) / 50_000
    >>> oracle = afe.oracles.MatMul(A, B, afe.noise.Bounded(0, 1))
    >>> result = afe.estimate(lambda mu: mu @ mu, oracle, key=jax.random.key(0), rtol=0.05)
    >>> bool(result.low <= np.sum((A @ B) ** 2) <= result.high), bool(result.total_pulls < 30_000)
    (True, True)
    """

    _layout = SCALAR

    def __init__(self, A: Any, B: ArrayLike, noise: Noise) -> None:
        noise = as_noise(noise)
        if hasattr(A, "iloc"):
            B = labels.match_rows("B", B, "A's columns", A.T)
        self.A = as_matrix("A", A, "Write one row as [row].")
        self.B = as_matrix("B", B, "For a matrix and a vector, use afe.oracles.MatVec.")
        (m, d), p = self.A.shape, self.B.shape[1]
        if len(self.B) != d:
            raise ValueError(
                f"B must have a row for each of A's {d:,} columns, but has shape {self.B.shape}."
            )
        if m * p > MAX_ENTRIES:
            raise ValueError(f"AB has over {MAX_ENTRIES:,} entries. Split it by the rows of A.")
        self.n = m * p
        self.sizes = np.full(self.n, d)
        self.noise = for_arms(_per_entry(noise, m, p), self.n, SCALAR)

    def _read(self, arm: Array, row: Array) -> Array:
        d, p = self.B.shape
        return self.A[arm // p, row].astype(float) * self.B[row, arm % p].astype(float) * d


def _per_entry(noise: Noise, m: int, p: int) -> Noise:
    """The model with each parameter that broadcasts to (m, p) laid out like the arms."""
    flat = {}
    for name in noise.parameters:
        value = getattr(noise, name)
        shape: tuple[int, ...] = getattr(value, "shape", ())
        if len(shape) != 2:
            continue
        if shape[0] not in (1, m) or shape[1] not in (1, p):
            raise ValueError(f"{name} must have the shape of AB, {(m, p)}, but has shape {shape}.")
        flat[name] = (value + np.zeros((m, p))).ravel()
    return updated(noise, **flat)
