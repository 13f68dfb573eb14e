"""Noise of a known range."""

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.parameters import as_parameter
from afe_jax._numerics.arrays import Array, Flag, Numeric, along, over_values, quadratic_form, times
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.moments import Moments
from afe_jax.noise.base import Noise, Parameter
from afe_jax.noise.concentration import Box, Evidence, Step, snap

_TERMS = 12


def psi(x: Array) -> Array:
    """−log(1 − x) − x, by an upper bound where the difference would cancel."""
    return jnp.where(x < 1e-3, x**2 * (0.5 + x / (3 * (1 - x))), -jnp.log1p(-x) - x)


def psi_over_square(x: Array) -> Array:
    """An upper bound on ψ(x)/x², within 1e-4 of it up to the cap. A logarithm costs far more."""
    series = 1 / (_TERMS * (1 - x))
    for k in range(_TERMS - 1, 1, -1):
        series = 1 / k + x * series
    return jnp.where(x < 1, series, jnp.inf)


class Bounded(Noise):
    """Samples that always lie in [low, high]. Their variance is learned as they arrive."""

    parameters = ("low", "high")
    holds_for_rows = allows_hinge = is_always_capped = True
    surcharge = 0.8

    def __init__(self, low: Parameter = 0.0, high: Parameter = 1.0) -> None:
        self.low, self.high = as_parameter("low", low), as_parameter("high", high)
        self.keep_given(low=low, high=high)
        shapes = {getattr(end, "shape", None) for end in (self.low, self.high)} - {()}
        if None not in shapes and len(shapes) < 2 and "_given" not in vars(self):
            self.check()

    @property
    def span(self) -> Array:
        return self.high - self.low

    @property
    def _unit(self) -> Array:
        """R, or 1 where it is 0, to divide by."""
        return jnp.where(self.high > self.low, self.span, 1)

    def is_valid(self) -> Flag:
        return checks.nonnegative(self.span).all()

    def check(self) -> None:
        checks.require("high - low", self.span, checks.nonnegative, "at least 0")

    def limits(self) -> tuple[Array, Array]:
        return self.low, self.high

    def is_noiseless(self) -> Array:
        return self.low == self.high

    def most_squares(self, arm: int, count: int, mean: Array) -> Array:
        """Reached when every sample is at an end of the range."""
        return count * np.maximum((mean - self.low[arm]) * (self.high[arm] - mean), 0)

    def start(self, seen: Moments) -> Evidence:
        return {"Q": jnp.zeros_like(seen.mean)}

    def observe(self, evidence: Evidence, batch: Moments, anchor: Array) -> Evidence:
        squares = batch.squares + batch.counts * (batch.mean - anchor) ** 2
        return {"Q": evidence["Q"] + squares / self._unit**2}

    def anchor(self, seen: Moments, unseen_share: Array) -> Array:
        """The means, half a sample away from the edges, where ∇f may be infinite."""
        margin = self.span * along(unseen_share, seen.mean) / (2 * seen.counts + 2)
        return computed_once(jnp.clip(seen.mean, self.low + margin, self.high - margin))

    def magnitude(self) -> Array:
        return self.span

    def penalty(self, step: Step) -> Array:
        b, batch = step.weight, step.batch
        reach = step.sharpness * self.reach(b, step.anchor, batch, {})
        offset = over_values(b * (batch.mean - step.anchor))
        squares = quadratic_form(batch.products, b) + batch.count * offset**2
        return psi_over_square(reach) * squares

    def reach(self, slope: Array, anchor: Array, seen: Moments, evidence: Evidence) -> Array:
        """The greatest |a·(X − c)|."""
        ends = times(slope, self.low - anchor), times(slope, self.high - anchor)
        rise, fall = over_values(jnp.maximum(*ends)), -over_values(jnp.minimum(*ends))
        return computed_once(jnp.maximum(rise, fall))

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        # A run of equal samples proves little, so imagine a share of one from the range's far end.
        unseen = imagined * over_values((slope * self.span) ** 2)
        squares = quadratic_form(seen.products, slope) + unseen
        return jnp.sqrt(squares / (seen.count + 4 * imagined))

    def sum_bound(self, seen: Moments, evidence: Evidence, level: Array) -> Array:
        odds = snap(jnp.sqrt(2 * level / evidence["Q"]), largest=4)
        t = odds / (1 + odds)
        return self.span * (level + psi(t) * evidence["Q"]) / t

    def variance_process(
        self, seen: Moments, evidence: Evidence, box: Box, level: Array
    ) -> tuple[Array, Array]:
        """Delyon's (Σ(X − μ)² + 2Nσ²)/3, at its greatest for μ in the box."""
        unit, t = self._unit, snap(jnp.sqrt(2 * level / evidence["Q"]), largest=2)
        from_samples = (t * evidence["Q"] + level) / -jnp.expm1(-t)
        middle = jnp.clip((self.low + self.high) / 2, box.low, box.high)
        from_range = seen.counts * (middle - self.low) * (self.high - middle) / unit**2
        observed = (seen.squares + seen.counts * box.radius**2) / unit**2
        return unit, (observed + 2 * jnp.minimum(from_samples, from_range)) / 3
