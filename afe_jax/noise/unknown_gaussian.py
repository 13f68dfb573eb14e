"""Gaussian noise whose scale is learned."""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, Numeric, quadratic_form
from afe_jax._numerics.moments import Moments
from afe_jax.noise.base import Noise
from afe_jax.noise.concentration import Step, snap, squares_about_mean

_GROWTH = 3
_TIE = 5  # equal samples. Fewer can be chance in rounded readings, and bound no scale either.


def find_ties(moments: Moments) -> Array:
    spread = jnp.sqrt(moments.variance)
    return (moments.counts >= _TIE) & (spread <= 1e-15 * jnp.abs(moments.mean))


class UnknownGaussian(Noise):
    """Gaussian noise whose standard deviation is unknown and may differ between arms.

    Equal samples refute it, and the result is then not `certified`. Several values of one sample
    must be jointly Gaussian.
    """

    needs_region = True

    def finds_ties(self, moments: Moments) -> Array:
        return find_ties(moments)

    def scale_bound(self, seen: Moments, level: Array) -> Array:
        """From the lower tail of the χ² process."""
        freedom = jnp.maximum(seen.counts - 1, 0)
        ratio = 2 * level / freedom
        t = snap(jnp.expm1(jnp.sqrt(2 * ratio) + ratio / 2), largest=8)
        room = freedom * jnp.log1p(t) - 2 * level
        return jnp.where(room > 0, jnp.sqrt(t * seen.squares / room), jnp.inf)

    def defers_penalty(self, seen: Moments) -> bool:
        return seen.mean.ndim == 1

    def penalty(self, step: Step) -> Array:
        if self.defers_penalty(step.batch):
            return step.batch.count * step.weight**2 / 2
        # Bounds on each value's scale would lose the pairing. Symmetry lets the samples pay.
        return squares_about_mean(step) / 2

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        unpaired = super().deviation(slope, seen, level, imagined)
        if self.defers_penalty(seen):  # today's bets will be charged by a later, tighter bound
            later = replace(seen, count=_GROWTH * seen.count, sum_squares=_GROWTH * seen.squares)
            guess = super().deviation(slope, later, level, imagined)
            return jnp.where(unpaired < jnp.inf, guess, unpaired)
        return jnp.sqrt(
            (quadratic_form(seen.products, slope) + 2 * level * unpaired**2) / seen.count
        )
