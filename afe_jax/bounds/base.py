"""What the algorithms need from a way of bounding f over a box."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from afe_jax import _checks
from afe_jax._checks import Array
from afe_jax._objective import Function, Objective, bind
from afe_jax._pytree import Node
from afe_jax.bounds.region import Region, Remainder, times

_SHELLS = 4


class Bounds(Node):
    """A way to bound ∇f over a box. Subclass it and write `gradient_range`.

    Attributes:
        encloses: True if the range provably holds every gradient in the box, and is infinite
            wherever f may jump. Only then can a result for a nonlinear f be `certified`.
    """

    encloses: ClassVar[bool] = False

    def gradient_range(self, f: Function, low: Any, high: Any, *args: Any) -> tuple[Array, Array]:
        """The signed elementwise (min, max) of ∇f(y, *args) over low ≤ y ≤ high."""
        raise NotImplementedError(f"{type(self).__name__} must define gradient_range.")

    def _is_valid(self) -> Array:
        return True

    def _is_separable(self, f: Objective) -> bool:
        return f.structure.separable

    def _remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        """Bound h(anchor + d) = ∫₀¹ (∇f(anchor + t·d) − slope)·d dt.

        On each piece of [0, 1] the gradient lies in its range over the box shrunk to that
        piece's end, which gives nearly half the width of the plain mean-value form.
        """

        def shell(t: Array) -> tuple[Array, Array]:
            low = region.low + times(1 - t, region.below)
            high = region.high - times(1 - t, region.above)
            return self.gradient_range(f, low, high)

        least, most = jax.vmap(shell)(jnp.arange(1, _SHELLS + 1) / _SHELLS)
        least, most = least.mean(axis=0), most.mean(axis=0)
        value = f(region.anchor)
        return Remainder(
            low=-region.support(slope - most, slope - least),
            high=region.support(least - slope, most - slope),
            f_low=value - region.support(-most, -least),
            f_high=value + region.support(least, most),
            blame=times(most - least, region.reach),
        )


def as_box(f: Function, low: Any, high: Any, args: Any) -> tuple[Objective, Array, Array]:
    """Check the arguments of `gradient_range`."""
    low, high = _checks.as_float("low", low), _checks.as_float("high", high)
    if low.ndim != 1 or low.size == 0 or low.shape != high.shape:
        raise ValueError(
            f"low and high must both have shape (n,), but have {low.shape} and {high.shape}."
        )
    if not _checks.is_traced(high):
        _checks.require("low", low, lambda low: low <= high, "a number no greater than high")
    return bind(f, low.size, args), low, high


def unbounded_where_nan(least: Array, most: Array) -> tuple[Array, Array]:
    unknown = jnp.isnan(least) | jnp.isnan(most)
    return jnp.where(unknown, -jnp.inf, least), jnp.where(unknown, jnp.inf, most)
