"""What the anytime algorithm needs from a noise model. Symbols follow docs/derivation.md."""

import copy
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core import checks
from afe_jax._core.arrays import Array, Flag, Numeric, over_values, quadratic_form, times
from afe_jax._core.labels import first_column
from afe_jax._core.layout import Layout
from afe_jax._core.moments import Moments
from afe_jax._core.parameters import broadcast_parameter
from afe_jax._core.pytree import Node, Static, updated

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
    box: Box | None  # after the batch, if the model needs the region


class Noise(Node):
    """The base class of the noise models. docs/architecture.md shows how to add one.

    Its defaults are right for noise that is sub-Gaussian with the scale that `scale_bound` gives.
    """

    static: ClassVar[tuple[str, ...]] = ("_given",)
    parameters: ClassVar[tuple[str, ...]] = ()  # attributes in the samples' units, shaped like μ

    needs_squares: ClassVar[bool] = True  # whether a batch must bring its sum of squares
    needs_region: ClassVar[bool] = False  # whether the penalty rests on the box's events
    holds_for_rows: ClassVar[bool] = False  # whether it stays true of a table's unseen rows
    has_proof: ClassVar[bool] = True
    allows_hinge: ClassVar[bool] = False  # whether `penalty` heeds `step.sharpness`

    # The plan keeps b·reach below `cap`: always, or else only under the hinge. It expects a sample
    # to be charged b²σ²/(2 − 2·surcharge·b·reach).
    is_always_capped: ClassVar[bool] = False
    cap: ClassVar[float] = 0.55
    surcharge: ClassVar[float] = 1.0

    # Checks

    def is_valid(self) -> Flag:
        """The checks that traced parameters escaped."""
        return True

    def check(self) -> None:
        """Raise if the parameters, now shaped like μ, do not fit together."""

    def limits(self) -> tuple[Array, Array] | None:
        """The range that no sample leaves, if there is one."""
        return None

    def is_noiseless(self) -> Flag:
        return False

    def finds_ties(self, moments: Moments) -> Array | None:
        """The coordinates whose equal samples go against the model, if any can."""
        return None

    def count_events(self, seen: Moments, evidence: Evidence) -> Array | None:
        """How many samples each variance really rests on, if it is taken at its word."""
        return None

    def most_squares(self, arm: int, count: int, mean: Array) -> Array | None:
        """What to assume of a summary that leaves out the variance; None if it may not."""
        return None if self.needs_squares else 0 * mean

    # Statistics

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
        raise NotImplementedError(f"{type(self).__name__} must define scale_bound.")

    def penalty(self, step: Step) -> Array:
        """Each arm's sum of π over the batch."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty.")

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
        return over_values(times(jnp.abs(slope), self.scale_bound(seen, level)))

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

    # Parameters

    def keep_given(self, **given: Any) -> None:
        """Remember pandas data, which only the arms' labels can put in order."""
        if labelled := {name: x for name, x in given.items() if first_column(x) is not None}:
            self._given = Static(copy.deepcopy(labelled))

    def shaped(self, n: int, sample: Layout, labels: Any = None) -> Self:
        """The model with every parameter shaped like μ."""
        given = vars(self).get("_given", Static({})).value
        values = {
            name: broadcast_parameter(name, given.get(name, vars(self)[name]), n, sample, labels)
            for name in self.parameters
        }
        shaped = updated(self, **values)
        vars(shaped).pop("_given", None)
        shaped.flat(n, sample).check()
        return shaped

    def flat(self, n: int, sample: Layout) -> Self:
        """A shaped model, with parameters in the flat form that the algorithms use."""
        flat = {name: sample.flatten(vars(self)[name], (n,)) for name in self.parameters}
        return updated(self, **flat)

    def in_units(self, unit: Array) -> Self:
        """A flat model, for samples that are divided by `unit`."""
        return updated(self, **{name: vars(self)[name] / unit for name in self.parameters})


def snap(x: Array, largest: int) -> Array:
    """The power of two nearest to x, on the grid that ends at 2**largest."""
    return reduce_precision(x.clip(2.0 ** (largest - GRID + 1), 2.0**largest), 11, 0)


def squares_about_mean(step: Step) -> Array:
    """Each arm's bound on Σ(b·(X − μ))² over the batch, given that μ is in the box."""
    b, batch, box = step.weight, step.batch, step.box
    assert box is not None
    offset = jnp.abs(over_values(times(b, batch.mean - box.center)))
    offset += over_values(times(jnp.abs(b), box.radius))
    return quadratic_form(batch.products, b) + times(batch.count, offset**2)


def excludes(limits: tuple[Any, Any], value: Any) -> Any:
    """Whether `value` is outside the range by more than rounding."""
    low, high = limits
    slack = 1e-12 * (high - low) + 1e-15 * (abs(low) + abs(high))
    return (value < low - slack) | (value > high + slack)


def for_arms(noise: Any, n: int, sample: Layout, labels: Any = None) -> Any:
    """Check that `noise` is a noise model, and shape it like μ."""
    return as_noise(noise).shaped(n, sample, labels)


def as_noise(noise: Any) -> Noise:
    if not isinstance(noise, Noise):
        raise TypeError(
            "noise must be a model from afe.noise, such as afe.noise.Bounded(low, high) or "
            f"afe.noise.SubGaussian(scale), but got {noise!r:.80}."
        )
    checks.require_x64()
    return noise
