"""What the anytime algorithm asks of a noise model. Symbols follow docs/theory/derivation.md."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._numerics.arrays import Array, Flag, Numeric, over_values, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Node

GRID = 32  # the powers of two over which each bound on an arm takes a union

Evidence = dict[str, Array]


class Box(NamedTuple):
    """Each coordinate of μ is within `radius` of `center`, and between `low` and `high`."""

    center: Array
    radius: Array
    low: Array
    high: Array


class Step(NamedTuple):
    """One batch, as one output's martingale sees it."""

    weight: Array  # b, signed, for each coordinate
    batch: Moments
    anchor: Array  # c, fixed before the batch
    sharpness: Array  # θ, which is 1 unless the model allows the hinge
    earlier: Moments  # of the samples before the batch
    box: Box | None = None  # after the batch, if the model needs the region


class Concentration(Node):
    """The bounds behind an interval. The defaults suit noise with a sub-Gaussian `tail_scale`."""

    needs_region: ClassVar[bool] = False  # whether the penalty rests on the box's events
    holds_for_rows: ClassVar[bool] = False  # whether it stays true of a table's unseen rows
    has_proof: ClassVar[bool] = True
    allows_hinge: ClassVar[bool] = False  # whether `penalty` heeds `step.sharpness`

    # The plan keeps b·reach below `cap`: always, or else only under the hinge. It expects a sample
    # to be charged b²σ²/(2 − 2·surcharge·b·reach).
    is_always_capped: ClassVar[bool] = False
    cap: ClassVar[float] = 0.55
    surcharge: ClassVar[float] = 1.0

    def tail_scale(self) -> Array:
        """A σ for each coordinate of μ, with E exp(t(X − μ)) ≤ exp(t²σ²/2) for all t."""
        raise NotImplementedError(
            f"{type(self).__name__} must define tail_scale(self), which returns the sub-Gaussian "
            "scale of a sample. If the noise has none, define scale_bound and penalty."
        )

    def is_noiseless(self) -> Flag:
        return False

    def finds_ties(self, moments: Moments) -> Array | None:
        """The coordinates whose equal samples go against the model, if any can."""
        return None

    def variance_inflation(self, seen: Moments, evidence: Evidence, z: Array) -> Array | None:
        """The share of each coordinate's variance that its samples may have missed, if any."""
        return None

    def unseen_variance(self, slope: Array, seen: Moments, evidence: Evidence, z: Array) -> Array:
        """What a sample variance may have missed of slope·means, below it and above it."""
        return jnp.zeros(2)

    def start(self, seen: Moments) -> Evidence:
        """The running sums that the model needs beside the moments."""
        return {}

    def observe(self, evidence: Evidence, batch: Moments, anchor: Array) -> Evidence:
        return evidence

    def anchor(self, seen: Moments, unseen_share: Array) -> Array:
        return seen.mean

    def magnitude(self) -> Numeric:
        """The declared size of a sample's error, or 0."""
        return 0.0

    # The linear part

    def scale_bound(self, seen: Moments, level: Array) -> Array:
        """A bound on each coordinate's σ, which may rest on 32 events at `level` each."""
        return self.tail_scale()

    def penalty(self, step: Step) -> Array:
        """Each arm's sum of π over the batch."""
        return step.batch.count * worst_scale(step.weight, self.tail_scale()) ** 2 / 2

    def defers_penalty(self, seen: Moments) -> bool:
        """Whether `penalty` gives the factor of σ², to be multiplied by the latest bound on it."""
        return False

    def reach(self, slope: Array, anchor: Array, seen: Moments, evidence: Evidence) -> Array:
        """Each arm's R, for a penalty that holds only while bR is below the cap."""
        return jnp.zeros(len(slope))

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        """The plan's guess at the standard deviation of a·X, as the penalty will charge it.

        `imagined` is the share of a far-off sample that a cautious guess allows for.
        """
        return worst_scale(slope, self.scale_bound(seen, level))

    # The region

    def sum_bound(self, seen: Moments, evidence: Evidence, level: Array) -> Array:
        """A bound on each coordinate's |S| = |Σ(X − μ)|, at all times."""
        t = snap(jnp.sqrt(2 * level / seen.counts), largest=3)
        return times(self.scale_bound(seen, level), (level + t**2 * seen.counts / 2) / t)

    def variance_process(
        self, seen: Moments, evidence: Evidence, box: Box, level: Array
    ) -> tuple[Array, Array]:
        """A unit for each coordinate, and a bound on the ellipsoid's V in that unit."""
        return self.scale_bound(seen, level), jnp.broadcast_to(seen.counts, seen.mean.shape)


def worst_scale(slope: Array, scale: Array) -> Array:
    """That of each arm's slope·X, however the values of X depend on each other."""
    return over_values(times(jnp.abs(slope), scale))


def snap(x: Array, largest: int) -> Array:
    """The power of two nearest to x, on the grid that ends at 2**largest."""
    return reduce_precision(x.clip(2.0 ** (largest - GRID + 1), 2.0**largest), 11, 0)


def squares_about_mean(step: Step) -> Array:
    """Each arm's bound on Σ(b·(X − μ))² over the batch, given that μ is in the box."""
    b, batch, box = step.weight, step.batch, step.box
    assert box is not None
    offset = jnp.abs(over_values(times(b, batch.mean - box.center))) + worst_scale(b, box.radius)
    return quadratic_form(batch.products, b) + times(batch.count, offset**2)
