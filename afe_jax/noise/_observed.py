"""What `guarantee="normal"` makes of a noise model: it takes the samples' variance at its word."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Flag, Numeric, over_values, quadratic_form, times
from afe_jax._core.moments import Moments
from afe_jax.noise.base import Evidence, Noise, Step
from afe_jax.noise.unknown_gaussian import find_ties

_LEAST_PAIRING = 0.75  # a pass/fail value may flip while its partner stays put


class Observed(Noise):
    is_always_capped = True  # the guard grows with the greatest bR
    cap, surcharge = 0.45, 0.0

    def __init__(self, declared: Noise) -> None:
        self.declared = declared

    def is_valid(self) -> Flag:
        return self.declared.is_valid()

    def limits(self) -> tuple[Array, Array] | None:
        return self.declared.limits()

    def is_noiseless(self) -> Flag:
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
        return reach * _pairing(
            slope, seen, evidence["low"], evidence["high"], self.limits() is not None
        )

    def count_events(self, seen: Moments, evidence: Evidence) -> Array | None:
        """(Σx)²/Σx², with x measured from the nearer extreme. A range makes this needless."""
        if self.limits() is not None:
            return None
        edge = jnp.minimum(seen.mean - evidence["low"], evidence["high"] - seen.mean)
        events = jnp.maximum(seen.counts * edge**2 / seen.variance, 1)
        return jnp.where(seen.variance > 0, events, jnp.inf)

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        if (limits := self.limits()) is not None:
            far_off = imagined * _pairing(slope, seen, *limits, True) ** 2
            return self.declared.deviation(slope, seen, level, far_off)
        variance = quadratic_form(seen.products, slope) / (seen.count - 1)
        return jnp.where(seen.count > 1, jnp.sqrt(variance), jnp.inf)


def _pairing(slope: Array, seen: Moments, low: Array, high: Array, is_declared: bool) -> Numeric:
    """The share of a·X's spread that is left, as a sample's values partly cancel."""
    if slope.ndim == 1:
        return 1.0
    apart = over_values(jnp.abs(slope) * jnp.sqrt(seen.squares))
    pairing = jnp.sqrt(quadratic_form(seen.products, slope)) / apart
    # Values that have always moved as one may yet part: far, if they live at the range's ends.
    widest = (seen.mean - low) * (high - seen.mean)
    at_ends = jnp.where(widest > 0, seen.variance / widest, high > low)
    at_ends = jnp.where(slope != 0, at_ends, 0).max(axis=-1).clip(max=1)
    least = _LEAST_PAIRING * (jnp.sqrt(at_ends) if is_declared else at_ends)
    return jnp.where(pairing > 1e-6, jnp.clip(pairing, least, 1), 1)
