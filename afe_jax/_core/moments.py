"""Running per-arm means and squared deviations."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.pytree import record


@record
class Moments:
    count: Array  # (n,) float64, as counts pass what float32 and int32 hold
    mean: Array  # (n,)
    sum_squares: Array  # (n,) about the mean; None where the variance is known

    @staticmethod
    def empty(n: int, track_squares: bool = True) -> "Moments":
        zeros = jnp.zeros(n)
        return Moments(count=zeros, mean=zeros, sum_squares=zeros if track_squares else None)

    def merge(self, other: "Moments") -> "Moments":
        """Pool two sets of samples (Chan, Golub and LeVeque 1979). Works on NumPy arrays too."""
        count = self.count + other.count
        share = other.count / (count + (count == 0))
        shift = other.mean - self.mean
        sum_squares = None
        if self.sum_squares is not None:
            sum_squares = (
                self.sum_squares + other.sum_squares + shift * (self.count * share) * shift
            )
        return Moments(count=count, mean=self.mean + share * shift, sum_squares=sum_squares)

    @property
    def variance(self) -> Array:
        """The unbiased sample variance; 0 below two samples."""
        return self.sum_squares / jnp.maximum(self.count - 1, 1)
