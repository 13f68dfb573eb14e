"""Heavy-tailed noise with a known bound on its variance."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, Numeric, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax.noise.base import KnownScale
from afe_jax.noise.concentration import Box, Evidence, Step, snap, squares_about_mean, worst_scale

_REFINEMENTS = 3


class FiniteVariance(KnownScale):
    """Any noise whose standard deviation is at most `scale`, however heavy its tails.

    It rests on exp(x − x²/6) ≤ 1 + x + x²/3, which holds for every x.

    >>> import jax, afe_jax as afe
    >>> heavy = lambda key, arm: 1 + jax.random.t(key, 3)
    >>> oracle = afe.oracles.Simulator(heavy, 1, afe.noise.FiniteVariance(3**0.5))
    >>> result = afe.estimate(sum, oracle, key=jax.random.key(0), epsilon=0.1)
    >>> round(float(result.value)), bool(result.certified)
    (1, True)
    """

    needs_region = True

    def penalty(self, step: Step) -> Array:
        variance = worst_scale(step.weight, self.scale) ** 2
        return (squares_about_mean(step) + 2 * step.batch.count * variance) / 6

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        declared = super().deviation(slope, seen, level, imagined) ** 2
        # The penalty also pays for not knowing μ, and cannot at all while the box is wide.
        observed = (quadratic_form(seen.products, slope) + 4 * level * declared) / seen.count
        return jnp.where(seen.count > level, jnp.sqrt((observed + 2 * declared) / 3), jnp.inf)

    def sum_bound(self, seen: Moments, evidence: Evidence, level: Array) -> Array:
        """Σ(X − μ)² is SS + S²/N, so a bound on |S| gives a better one. The median starts it."""
        count, unit = seen.counts, jnp.where(self.scale > 0, self.scale, 1)
        squares = seen.squares / unit**2
        bound = count * (
            2 * jnp.exp((level + 2 * jnp.log1p(count)) / count) + jnp.sqrt(2 * squares / count)
        )
        t = snap(jnp.sqrt(6 * level / (squares + 2 * count)), largest=3)
        for _ in range(_REFINEMENTS):
            bound = jnp.minimum(bound, level / t + t * (squares + bound**2 / count + 2 * count) / 6)
        return times(self.scale, bound)

    def variance_process(
        self, seen: Moments, evidence: Evidence, box: Box, level: Array
    ) -> tuple[Array, Array]:
        unit = jnp.where(self.scale > 0, self.scale, 1)
        return unit, ((seen.squares + seen.counts * box.radius**2) / unit**2 + 2 * seen.counts) / 3
