"""The user's own way to share a round among the arms: fixed weights, or a rule.

The proofs hold for any shares that depend only on past samples, so a rule can cost samples but
never coverage.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks, labels
from afe_jax._inputs.units import Units
from afe_jax._jaxpr.traced import trace, without_jit
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.pytree import Node, copy_arrays

Allocation = str | ArrayLike | Callable[[Array, Array, Array], ArrayLike]
LEAST_SHARE = 0.02  # of an equal share. Every arm gets this much, so that every run ends.


class Weights(Node):
    """Fixed weights, which are called as a `Rule` is."""

    name = "weights"

    def __init__(self, weights: object, n: int, arm_labels: Any) -> None:
        weights = labels.match("allocation", weights, arm_labels, n)
        self.weights = checks.as_array("allocation", weights, checks.nonnegative)
        if self.weights.shape != (n,):
            raise ValueError(
                'allocation must be "adaptive", "uniform", a rule, or a weight for each of the '
                f"{n} arms, but has shape {self.weights.shape}."
            )
        checks.require("The sum of allocation", self.weights.sum(), checks.positive, "positive")

    def __call__(self, gradient: Array, deviation: Array, counts: Array) -> Array:
        return _as_shares(self.weights)

    def is_valid(self) -> Flag:
        return checks.nonnegative(self.weights).all() & self.weights.any()


class Rule(Node):
    """`rule(gradient, deviation, counts)` as it is now. The user's code sees the user's units."""

    name = "rule"

    def __init__(self, rule: Callable[..., Any], n: int, units: Units) -> None:
        def weights(rule: Callable[..., Any], *per_arm: Array) -> Array:
            value = checks.as_float("The weights of a rule", without_jit(rule)(*per_arm))
            if value.shape != (n,):
                raise ValueError(f"The rule must return shape ({n},), but gave {value.shape}.")
            return value

        try:
            traced = trace(weights, rule, *[jax.ShapeDtypeStruct((n,), float)] * 3)
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(
                "afe_jax calls allocation(gradient, deviation, counts) on traced arrays of shape "
                f"({n},), and expects a weight for each arm. Write it with jax.numpy, and with "
                "jnp.where in place of `if`."
            )
            raise
        self.traced, self.units = copy_arrays(traced), units

    def __call__(self, gradient: Array, deviation: Array, counts: Array) -> Array:
        gradient = self.units.as_value(self.units.of_samples(gradient))
        return _as_shares(self.traced(gradient, self.units.as_samples(deviation), counts))

    def is_valid(self) -> Flag:
        return True


def _as_shares(weights: Array) -> Array:
    """Positive shares that sum to 1. A negative weight or a NaN counts as 0."""
    weights = jnp.where(weights > 0, jnp.minimum(weights, 1e300), 0)
    shares = jnp.fmax(weights / weights.sum(), LEAST_SHARE / weights.size)
    return shares / shares.sum()
