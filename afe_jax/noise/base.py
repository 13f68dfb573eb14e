"""The base class of the noise models."""

import copy
from typing import Any, ClassVar, Self, TypeVar

import numpy.typing as npt

from afe_jax._inputs import checks
from afe_jax._inputs.frames import is_frame
from afe_jax._inputs.labels import Rows, first_column
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.names import in_order
from afe_jax._inputs.parameters import as_parameter, broadcast_parameter
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Static, updated
from afe_jax.noise.concentration import Concentration

Parameter = npt.ArrayLike | dict[str, "Parameter"]  # what broadcasts against μ
Labels = npt.NDArray | Rows | None  # of the arms
Model = TypeVar("Model", bound="Noise")


class Shaping(Concentration):
    """Puts a model's parameters in the shape, the order and the units that a run uses."""

    static: ClassVar[tuple[str, ...]] = ("_given",)
    parameters: ClassVar[tuple[str, ...]] = ()

    def check(self) -> None:
        """Raise if the parameters, now shaped like μ, do not fit together."""

    def is_valid(self) -> Flag:
        """The checks that traced parameters escaped."""
        return True

    def keep_given(self, **given: Parameter | None) -> None:
        """Remember pandas data and frames, which only the arms' labels can put in order."""
        labelled = {k: x for k, x in given.items() if is_frame(x) or first_column(x) is not None}
        if labelled:
            self._given = Static(copy.deepcopy(labelled))

    def sample_layout(self, like: Layout) -> Layout:
        """That of the example `like`, unless the model itself says what a sample is."""
        return like

    def with_named_columns(self, n: int, sample: Layout) -> tuple[Self, Layout]:
        """With its pandas data in the order of a sample's columns, whose names it may fix."""
        given = dict(vars(self).get("_given", Static({})).value)
        for name in given:
            given[name], sample = in_order(name, given[name], sample, n)
        return updated(self, _given=Static(given)) if given else self, sample

    def shaped(self, n: int, sample: Layout, labels: Labels = None) -> Self:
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


class Noise(Shaping):
    """What is assumed of one sample. To add a model, name its `parameters` and write `tail_scale`.

    That gives a σ, shaped like μ, with E exp(t(X − μ)) ≤ exp(t²σ²/2) for all t.
    docs/reference/architecture.md has an example. A model that is not sub-Gaussian replaces the
    bounds in `afe_jax/noise/concentration.py` instead, as `FiniteVariance` does.

    Attributes:
        parameters: the attributes that are in the samples' units. They are broadcast against μ.
        needs_squares: whether a batch must bring its sum of squares.
    """

    needs_squares: ClassVar[bool] = True

    def limits(self) -> tuple[Array, Array] | None:
        """The range that no sample leaves, if there is one."""
        return None

    def most_squares(self, arm: int, count: int, mean: Array) -> Array | None:
        """What to assume of a summary that leaves out the variance; None if it may not."""
        return None if self.needs_squares else 0 * mean


class KnownScale(Noise):
    """A model with one declared scale, which is 0 for no noise."""

    parameters = ("scale",)

    def __init__(self, scale: Parameter) -> None:
        self.scale = as_parameter("scale", scale, checks.nonnegative)
        self.keep_given(scale=scale)

    def is_valid(self) -> Flag:
        return checks.nonnegative(self.scale).all()

    def is_noiseless(self) -> Array:
        return self.scale == 0

    def magnitude(self) -> Array:
        return self.scale

    def scale_bound(self, seen: Moments, level: Array) -> Array:
        return self.scale


def excludes(limits: tuple[Any, Any], value: Array | float) -> Array:
    """Whether `value` is outside the range by more than rounding."""
    low, high = limits
    slack = 1e-12 * (high - low) + 1e-15 * (abs(low) + abs(high))
    return (value < low - slack) | (value > high + slack)


def for_arms(noise: Model, n: int, sample: Layout, labels: Labels = None) -> Model:
    """Check that `noise` is a noise model, and shape it like μ."""
    return as_noise(noise).shaped(n, sample, labels)


def as_noise(noise: Model | None) -> Model:
    if not isinstance(noise, Noise):
        raise TypeError(
            "noise must be a model from afe.noise, such as afe.noise.Bounded(low, high) or "
            f"afe.noise.SubGaussian(scale), but got {noise!r:.80}."
        )
    checks.require_x64()
    return noise
