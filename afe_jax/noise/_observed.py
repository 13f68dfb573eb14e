"""What `guarantee="normal"` makes of a noise model: it trusts the samples' own variance."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, Flag, Numeric, along, over_values, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import sums, total
from afe_jax.noise.base import Noise
from afe_jax.noise.concentration import Evidence, Step
from afe_jax.noise.unknown_gaussian import find_ties

_FEW_EVENTS = 6  # a variance that rests on fewer is inflated by the fourth power of the shortfall
_SKEW = 1.6  # times z²/events: with skewed samples, a low estimate comes with a low variance
_LEAST_Z = 1.9  # in the allowance for unseen events, or at a large δ a few zeros would end a run
_LEAST_PAIRING = 0.75  # a pass/fail value may flip while its partner stays put
_POOLED_WEIGHT = 2  # in samples, with which the other arms inform the guess at one arm's variance
_MARGINS = 4  # in all, at least. With fewer, the slopes at a few rare arms are too steep.
_FEW_ARMS = 6  # so many noisy arms tell little of the others


class Observed(Noise):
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
        """Keep less of a margin from the edges if all arms are near them, or it would add up."""
        anchor = self.declared.anchor(seen, unseen_share)
        if (limits := self.limits()) is None:
            return anchor
        low, high = limits
        place = (seen.mean - low) / jnp.where(high > low, high - low, 1)
        inside, count = sums(seen.counts * jnp.minimum(place, 1 - place), seen.counts)
        share = jnp.fmax(2 * inside / count, min(_MARGINS / len(place), 1))[None]
        return seen.mean + jnp.where(seen.counts > 0, share, 1) * (anchor - seen.mean)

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
        low, high = batch.extremes or (guess + jnp.nan,) * 2
        low = jnp.where(jnp.isnan(low), batch.mean - guess, low)
        high = jnp.where(jnp.isnan(high), batch.mean + guess, high)
        return {
            "low": jnp.fmin(evidence["low"], jnp.where(batch.counts > 0, low, jnp.nan)),
            "high": jnp.fmax(evidence["high"], jnp.where(batch.counts > 0, high, jnp.nan)),
        }

    def penalty(self, step: Step) -> Array:
        """Half of what the batch adds to the sum of squares about the mean, times b²."""
        batch, earlier = step.batch, step.earlier
        offset = over_values(step.weight * (batch.mean - earlier.mean))
        between = batch.count * earlier.count / jnp.maximum(batch.count + earlier.count, 1)
        return (quadratic_form(batch.products, step.weight) + between * offset**2) / 2

    def unseen_variance(self, slope: Array, seen: Moments, evidence: Evidence, z: Array) -> Array:
        """z² samples at that end of the range, in all, and the one that each mean used up."""
        weight, low, high = times(slope, 1 / seen.counts), evidence["low"], evidence["high"]
        ends = times(weight, low - seen.mean), times(weight, high - seen.mean)
        pairing = _pairing(slope, seen, low, high, self.limits() is not None)
        fall, rise = (pairing * over_values(pick(*ends)) for pick in (jnp.minimum, jnp.maximum))
        shares = seen.count * (rise - fall) ** 2
        used_up = times(over_values(weight != 0), self.deviation(weight, seen, z, 0) ** 2)
        whole, below, above, both = sums(shares, shares * fall**2, shares * rise**2, used_up)
        if (inflation := self.variance_inflation(seen, evidence, z)) is not None:
            paired = along(quadratic_form(seen.products, weight), weight)
            both += times(inflation, jnp.minimum(weight**2 * seen.squares, paired)).sum()
        return times(jnp.maximum(z, _LEAST_Z) ** 2 / whole, jnp.stack([below, above])) + both

    def variance_inflation(self, seen: Moments, evidence: Evidence, z: Array) -> Array | None:
        """Events are (Σx)²/Σx², with x from the nearer extreme. A range makes this needless."""
        if self.limits() is not None:
            return None
        edge = jnp.minimum(seen.mean - evidence["low"], evidence["high"] - seen.mean)
        events = jnp.maximum(seen.counts * edge**2 / seen.variance, 1)
        skew = _SKEW * jnp.maximum(z**2, 4)
        inflation = skew / events + (jnp.maximum(skew / 2, _FEW_EVENTS) / events) ** 4
        return jnp.where(seen.variance > 0, inflation, 0)

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        """With a range, `imagined` far-off samples are spread over all the arms' samples."""
        squares = quadratic_form(seen.products, slope)
        if (limits := self.limits()) is None:
            return jnp.where(seen.count > 1, jnp.sqrt(squares / (seen.count - 1)), jnp.inf)
        count, (low, high) = jnp.maximum(seen.counts, 1), limits
        unit = jnp.where(high > low, high - low, 1)
        own = seen.squares / unit**2
        missed = _guess_variance(seen.counts, (seen.mean - low) / unit, own) - own / count
        missed = jnp.maximum(missed, 0) + imagined / (total(seen.count) + 1)
        missed = over_values((slope * (high - low)) ** 2 * missed)
        missed *= _pairing(slope, seen, low, high, True) ** 2
        return jnp.sqrt(squares / jnp.maximum(seen.count, 1) + missed)


def _guess_variance(count: Array, mean: Array, squares: Array) -> Array:
    """For samples in [0, 1]: the greatest variance at each arm's mean, times the share of that
    which its samples show. Both are shrunk toward those of all the arms."""
    mean = mean.clip(0, 1)
    widest = jnp.where(count > 1, count * mean * (1 - mean), 0)
    # The plan favours noisy arms. While those are few, they must not speak for the quiet ones.
    noisy = (squares > 0).sum(axis=0, keepdims=True)
    say = jnp.minimum(count, jnp.maximum(noisy / _FEW_ARMS, 1) * count.mean(axis=0, keepdims=True))
    samples, events, all_widest, all_squares = sums(say, say * mean, widest, squares)
    pooled = ((events + 1) / (samples + 2))[None]
    center = (count * mean + _POOLED_WEIGHT * pooled) / (count + _POOLED_WEIGHT)
    greatest = center * (1 - center)
    prior = _POOLED_WEIGHT * greatest
    share = jnp.where(all_widest > 1e-9, all_squares / all_widest, 1)[None]
    return greatest * (squares + prior * share) / (widest + prior)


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
