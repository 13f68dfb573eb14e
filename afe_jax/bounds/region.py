"""The confidence region that bounds are taken over, and what is found there."""

import math

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.pytree import record
from afe_jax._numerics.sums import sums

# A search keeps this share of the box inside it, as entropy and square roots have no finite
# gradient on the edge of a range.
MARGIN = 1e-4


@record
class Region:
    """The points anchor + d with −below ≤ d ≤ above and Σ(dᵢ/axesᵢ)² ≤ 1: a box ∩ an ellipsoid."""

    anchor: Array  # (n,)
    low: Array  # (n,) the box's corner, anchor − below
    high: Array  # (n,) anchor + above
    axes: Array  # (n,)
    slab_low: Array  # () μ also has slab_low ≤ slope·d ≤ slab_high; infinite before the first bet
    slab_high: Array  # ()
    fewest_samples: Array  # () of any arm that is not known exactly
    hints: Array | None  # where the last round's search ended
    finish: Numeric = math.inf  # () no half-width above this can end the run

    @property
    def below(self) -> Array:
        return self.anchor - self.low

    @property
    def above(self) -> Array:
        return self.high - self.anchor

    @property
    def reach(self) -> Array:
        return jnp.maximum(self.below, self.above)

    def span(self, direction: Array) -> tuple[Array, Array]:
        """Bounds on direction·d over the region."""
        ends = times(direction, -self.below), times(direction, self.above)
        least, most, squares = sums(
            jnp.minimum(*ends), jnp.maximum(*ends), times(direction, self.axes) ** 2
        )
        radius = jnp.where(squares > 1e-300, jnp.sqrt(squares), jnp.inf)
        return jnp.maximum(least, -radius), jnp.minimum(most, radius)

    def slab(self, slope: Array) -> tuple[Array, Array]:
        """Bounds on slope·d over the part of the region that lies in the slab."""
        least, most = self.span(slope)
        return jnp.clip(self.slab_low, least, most), jnp.clip(self.slab_high, least, most)

    def support(self, least: Array, most: Array) -> Array:
        """An upper bound on v·d over the region, for all v with least ≤ v ≤ most."""
        rise, fall = jnp.maximum(most, 0), jnp.maximum(-least, 0)
        on_box, squares = sums(
            jnp.maximum(times(rise, self.above), times(fall, self.below)),
            times(jnp.maximum(rise, fall), self.axes) ** 2,
        )
        on_ellipsoid = jnp.sqrt(squares)
        # The norm can underflow to 0, which the box's sum does not.
        return jnp.where(on_ellipsoid > 1e-150, jnp.minimum(on_box, on_ellipsoid), on_box)


@record
class Remainder:
    """The range of f over a region and its slab, and what f adds there to the linear part.

    slab_low + low ≤ f − f(anchor) ≤ slab_high + high. The range of
    h(y) = f(y) − f(anchor) − slope·(y − anchor) will do for that.
    """

    low: Array  # () infinite where f is unbounded
    high: Array  # ()
    f_low: Array  # ()
    f_high: Array  # ()
    contribution: Array  # (n,) roughly each arm's part in the range, up to a common factor
    hints: Array | None = None  # for the next round, shaped like Bounds.start_hints


def coarsen(height: Array) -> Array:
    """Round up to 8 bits. An iteration magnifies rounding, which differs between compilations."""
    return reduce_precision(height * (1 + jnp.sign(height) * 2.0**-8), 11, 8)


def from_heights(value: Array, heights: Array, contribution: Array) -> Remainder:
    """`heights` bound how far h falls and rises, and then f, from its `value` at the anchor."""
    fall, rise, f_fall, f_rise = jnp.where(heights < jnp.inf, coarsen(heights), jnp.inf)
    ends = {"f_low": value - f_fall, "f_high": value + f_rise}
    return Remainder(low=-fall, high=rise, contribution=contribution, **ends)
