"""Running per-arm means and squared deviations."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along, diagonal, outer
from afe_jax._numerics.pytree import record


@record
class Moments:
    count: Array  # (n,) float64, as counts pass what float32 and int32 hold
    mean: Array  # (n,) or (n, d)
    sum_squares: Array | None  # (n,) or (n, d, d) about the mean; None where the variance is known
    extremes: tuple[Array, ...] | None = None  # of one batch: its least and greatest samples

    @staticmethod
    def empty(shape: tuple[int, ...], track_squares: bool) -> "Moments":
        squares = jnp.zeros(shape + shape[1:]) if track_squares else None
        return Moments(count=jnp.zeros(shape[0]), mean=jnp.zeros(shape), sum_squares=squares)

    def merge(self, other: "Moments") -> "Moments":
        """Pool two sets of samples (Chan, Golub and LeVeque 1979). Works on NumPy arrays too."""
        count = self.count + other.count
        share = other.count / (count + (count == 0))
        shift = other.mean - self.mean
        sum_squares = None
        if self.sum_squares is not None:
            between = outer(shift * along(self.count * share, shift), shift)
            sum_squares = self.sum_squares + other.products + between
        mean = self.mean + along(share, shift) * shift
        return Moments(count=count, mean=mean, sum_squares=sum_squares)

    @property
    def products(self) -> Array:
        """`sum_squares`, for code that runs only where it is kept."""
        assert self.sum_squares is not None
        return self.sum_squares

    @property
    def squares(self) -> Array:
        """Each coordinate's own sum of squares."""
        return diagonal(self.products)

    @property
    def counts(self) -> Array:
        """`count`, shaped to broadcast against the coordinates."""
        return along(self.count, self.mean)

    @property
    def variance(self) -> Array:
        """Each coordinate's unbiased sample variance; 0 below two samples."""
        return self.squares / jnp.maximum(self.counts - 1, 1)
