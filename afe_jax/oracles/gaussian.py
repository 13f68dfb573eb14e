"""Simulated Gaussian arms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks, columns, labels, names
from afe_jax._inputs.layout import SCALAR, Layout, check_size
from afe_jax._inputs.parameters import as_parameter
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, diagonal
from afe_jax._numerics.pytree import updated
from afe_jax.noise import Noise, SubGaussian, UnknownGaussian
from afe_jax.oracles.base import Batch, Labels, Oracle


class Gaussian(Oracle):
    """Arm i gives N(means[i], scale[i]²).

    For samples of d values, `means` has shape (n, d), or is a dict of columns. The values are
    independent unless you give `covariance`, of shape (d, d) or (n, d, d), in place of `scale`.
    For a dict, it is a frame with the same names, or is in the order of the sorted names.

    A batch's mean and variance are drawn from their exact laws, so its size costs nothing.
    With `known_scale=False` the algorithms are not told `scale` or `covariance`.
    """

    _layout: Layout
    _scaled = ("means", "scale", "_root")
    _root: Array | None = None  # (n, d, d), times its transpose the covariance

    def __init__(
        self, means: Any, scale: Any = 1.0, known_scale: bool = True, *, covariance: Any = None
    ) -> None:
        means = columns.as_columns("means", means)
        is_table = isinstance(means, dict)
        self._labels = Labels.of(labels.first_column(means) if is_table else means)
        means = labels.align("means", means) if is_table else means
        self.means, self.n, self._layout = _as_means(means)
        check_size(self.n, self._layout)
        if covariance is not None:
            if not (isinstance(scale, int | float) and scale == 1):
                raise ValueError("covariance already sets the scale, so leave out scale.")
            is_sorted = columns.is_sorted(means)
            covariance = names.match_values("covariance", covariance, self._layout.names, is_sorted)
        known = SubGaussian(scale, covariance=covariance)
        known = known.shaped(self.n, self._layout, self.arm_labels())
        self.scale = known.scale
        if not self._layout.is_scalar:
            known, self._root = _with_root(known, self._layout, self.n)
        self.noise = known if known_scale else UnknownGaussian()

    @property
    def covariance(self) -> Array | None:
        """That of each arm's sample, if it has several values."""
        return None if self._root is None else self._root @ self._root.swapaxes(1, 2)

    def magnitude(self, noise: Noise) -> Array:
        return self._layout.flatten(self.scale, (self.n,))

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        counts = jnp.maximum(jnp.asarray(counts, float), 1)
        if self._root is not None:
            return self._draw_several(key, counts, self._root)
        error = self.scale * samplers.normal(key, (self.n,)) / jnp.sqrt(counts)
        if not self.noise.needs_squares:
            return Batch(mean=self.means + error)
        chi_square = samplers.chisquare(samplers.fold_in(key, 1), counts - 1)
        return Batch(mean=self.means + error, sum_squares=self.scale**2 * chi_square)

    def draw_one(self, run_key: jax.Array, index: jax.Array, arm: Array, drawn: Array) -> Array:
        error = samplers.normal(samplers.fold_in(run_key, index), ())
        return self.means[arm] + self.scale[arm] * error

    def _draw_several(self, key: jax.Array, counts: Array, root: Array) -> Batch:
        layout, (n, d, _) = self._layout, root.shape
        error = (root * samplers.normal(key, (n, 1, d))).sum(axis=2) / jnp.sqrt(counts)[:, None]
        mean = layout.unflatten(layout.flatten(self.means, (n,)) + error)
        if not self.noise.needs_squares:
            return Batch(mean=mean)
        # Bartlett's factor of a Wishart matrix has a column for each degree of freedom, up to d.
        freedom = jnp.maximum(counts[:, None] - 1 - jnp.arange(d)[None], 0)
        lengths = jnp.sqrt(samplers.chisquare(samplers.fold_in(key, 1), freedom))
        below = jnp.tril(samplers.normal(samplers.fold_in(key, 2), (n, d, d)), -1)
        factor = jnp.where(freedom[:, None] > 0, below + jnp.eye(d)[None] * lengths[:, None], 0)
        factor = jnp.matmul(root, factor, precision="highest")
        products = jnp.einsum("nij,nkj->nik", factor, factor, precision="highest")
        return Batch(mean=mean, sum_squares=products)


def _as_means(means: object) -> tuple[Any, int, Layout]:
    if not isinstance(means, dict):
        means = checks.as_float("means", means)
        if means.ndim < 2:
            return checks.as_vector("means", means), means.size, SCALAR
    means = as_parameter("means", means)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(means)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "The columns of means must be equally long, with an entry for each arm, but have the "
            f"shapes {jax.tree.map(np.shape, means)}. Write one arm's entry as [value]."
        )
    return means, lengths.pop()[0], Layout.of(means, leading=1)


def _with_root(noise: SubGaussian, layout: Layout, n: int) -> tuple[SubGaussian, Array]:
    """The model with all that is known of the values' dependence, and a root of its covariance."""
    scale = layout.flatten(noise.scale, (n,))
    xp: Any = jnp if checks.is_traced(noise) else np
    if noise.covariance is None:
        root = scale[:, :, None] * xp.eye(layout.size)[None]
        with np.errstate(over="ignore", under="ignore"):
            covariance = root * root
        is_lost = xp is np and not np.allclose(diagonal(covariance) ** 0.5, scale, atol=0)
        return noise if is_lost else updated(noise, covariance=covariance), root
    # Unlike Cholesky's, this root exists for perfectly correlated values.
    unit = xp.where(scale > 0, scale, 1)
    sizes, axes = xp.linalg.eigh(noise.covariance / unit[:, :, None] / unit[:, None, :])
    return noise, scale[:, :, None] * axes * xp.sqrt(xp.maximum(sizes, 0))[:, None, :]
