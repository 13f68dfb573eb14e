"""What is assumed of one sample. Each parameter is one number or one per arm."""

from typing import Any

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.pytree import Node

__all__ = ["Bounded", "Noise", "SubGaussian", "UnknownGaussian"]


class SubGaussian(Node):
    """Noise with tails no heavier than a Gaussian's of standard deviation `scale`.

    That is, E exp(t(X − μ)) ≤ exp(t²·scale²/2) for all t. A scale of 0 means no noise.
    """

    def __init__(self, scale: Any = 1.0) -> None:
        self.scale = checks.as_per_arm("scale", scale, checks.nonnegative)

    def per_arm(self, n: int) -> "SubGaussian":
        return SubGaussian(checks.as_per_arm("scale", self.scale, n=n))

    def is_valid(self) -> Array:
        return checks.nonnegative(self.scale).all()


class Bounded(Node):
    """Samples that always lie in [low, high]. Their variance is learned as they arrive."""

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self.low = checks.as_per_arm("low", low)
        n = self.low.size if self.low.ndim else None
        self.high = checks.as_per_arm("high", high, n=n)
        checks.require("high - low", self.high - self.low, checks.nonnegative, "at least 0")

    def per_arm(self, n: int) -> "Bounded":
        return Bounded(checks.as_per_arm("low", self.low, n=n), self.high)

    def is_valid(self) -> Array:
        return checks.nonnegative(self.high - self.low).all()

    def excludes(self, value: Array) -> Array:
        return is_outside(value, self.low, self.high)


class UnknownGaussian(Node):
    """Gaussian noise whose standard deviation is unknown and may differ between arms."""

    def per_arm(self, n: int) -> "UnknownGaussian":
        return self

    def is_valid(self) -> Array:
        return True


Noise = SubGaussian | Bounded | UnknownGaussian


def is_outside(value: Array, low: Array, high: Array) -> Array:
    """Whether `value` is outside the range by more than rounding."""
    slack = 1e-12 * (high - low) + 1e-15 * (abs(low) + abs(high))
    return (value < low - slack) | (value > high + slack)


def for_arms(noise: Any, n: int) -> Any:
    """Check that `noise` is a noise model, and give it one parameter per arm."""
    if not isinstance(noise, Noise):
        raise TypeError(
            "noise must be afe.noise.SubGaussian(scale), afe.noise.Bounded(low, high) or "
            f"afe.noise.UnknownGaussian(), but got {noise!r:.80}."
        )
    return noise.per_arm(n)
