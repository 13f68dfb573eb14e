"""What `guarantee="normal"` makes of a noise model: it takes the samples' variance at its word."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Numeric, over_values, quadratic_form, times
from afe_jax._core.moments import Moments
from afe_jax.noise.base import Evidence, Noise, Step
from afe_jax.noise.unknown_gaussian import find_ties

_LEAST_PAIRING = 0.5  # one value may go to its extreme while its partner stays put


class Observed(Noise):
    is_always_capped = True  # the guard grows with the greatest bR
    cap, surcharge = 0.45, 0.0

    def __init__(self, declared: Noise) -> None:
        self.declared = declared

    def is_valid(self) -> Numeric:
        return self.declared.is_valid()

    def limits(self) -> tuple[Array, Array] | None:
        return self.declared.limits()

    def is_noiseless(self) -> Numeric:
        return self.declared.is_noiseless()

    def finds_ties(self, moments: Moments) -> Array | None:
        return find_ties(moments) if self.limits() is None else None

    def most_squares(self, arm: int, count: int, mean: Array) -> Array | None:
        return self.declared.most_squares(arm, count, mean)

    def anchor(self, seen: Moments, unseen_share: Array) -> Array:
        return self.declared.anchor(seen, unseen_share)

    def magnitude(self) -> Numeric:
        return self.declared.magnitude()

    def start(self, seen: Moments) -> Evidence:
        low, high = self.limits() or (seen.mean + jnp.nan,) * 2
        return {"low": jnp.asarray(low), "high": jnp.asarray(high)}

    def observe(self, evidence: Evidence, batch: Moments, anchor: Array) -> Evidence:
        """Keep the range, or else the extremes seen; a summary's are guessed as if Gaussian."""
        if self.limits() is not None:
            return evidence
        guess = jnp.sqrt(2 * batch.variance * jnp.log(batch.counts))
        low, high = (
            (batch.mean - guess, batch.mean + guess)
            if batch.extremes is None
            else (
                jnp.where(jnp.isnan(end), batch.mean + side * guess, end)
                for side, end in zip((-1, 1), batch.extremes, strict=True)
            )
        )
        return {
            "low": jnp.fmin(evidence["low"], jnp.where(batch.counts > 0, low, jnp.nan)),
            "high": jnp.fmax(evidence["high"], jnp.where(batch.counts > 0, high, jnp.nan)),
        }

    def penalty(self, step: Step) -> Array:
        offset = over_values(step.weight * (step.batch.mean - step.anchor))
        return (quadratic_form(step.batch.products, step.weight) + step.batch.count * offset**2) / 2

    def reach(self, slope: Array, anchor: Array, seen: Moments, evidence: Evidence) -> Array:
        farthest = jnp.nan_to_num(jnp.maximum(anchor - evidence["low"], evidence["high"] - anchor))
        reach = over_values(times(jnp.abs(slope), farthest))
        if slope.ndim == 1:
            return reach
        apart = over_values(jnp.abs(slope) * jnp.sqrt(seen.squares))
        pairing = jnp.sqrt(quadratic_form(seen.products, slope)) / apart
        # Values that have always moved as one may yet part.
        return reach * jnp.where(pairing > 1e-6, jnp.clip(pairing, _LEAST_PAIRING, 1), 1)

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: float) -> Array:
        if self.limits() is not None:
            return self.declared.deviation(slope, seen, level, imagined)
        variance = quadratic_form(seen.products, slope) / (seen.count - 1)
        return jnp.where(seen.count > 1, jnp.sqrt(variance), jnp.inf)
