"""What the algorithms need from a way of bounding f over a box."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function, Objective, bind
from afe_jax._inputs.units import Units
from afe_jax._jaxpr.traced import behaviour, is_built_in, trace
from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.pytree import Node, updated
from afe_jax.bounds.region import Region, Remainder

SHELLS = 4


class Bounds(Node):
    """A way to bound ∇f over a box. Subclass it and write `gradient_range`.

    Attributes:
        encloses: True if the range provably holds every gradient in the box, and is infinite
            wherever f may jump. Only then can a result for a nonlinear f be `certified`.
    """

    encloses: ClassVar[bool] = False

    def gradient_range(
        self, f: Function, low: ArrayLike, high: ArrayLike, *args: object
    ) -> tuple[Array, Array]:
        """The signed elementwise (min, max) of ∇f(y, *args) over low ≤ y ≤ high."""
        low, high = checks.as_float("low", low), checks.as_float("high", high)
        if low.ndim != 1 or low.size == 0 or low.shape != high.shape:
            raise ValueError(
                f"low and high must both have shape (n,), but have {low.shape} and {high.shape}."
            )
        if not checks.is_traced(high):
            checks.require("low", low, lambda low: low <= high, "a number no greater than high")
        f = bind(f, low.size, args)
        if f.index is None and not f.outputs.is_scalar:
            raise ValueError(
                f"gradient_range needs an f that returns one number, but f returns "
                f"{f.outputs.describe()}. Pick one output, as in lambda y: f(y)[0]."
            )
        least, most = self._over_box(f, low, high)
        return least, most

    def _over_box(self, f: Objective, low: Array, high: Array) -> tuple[Array, Array]:
        """A built-in class writes this, for arguments that have been checked."""
        name = type(self).__name__
        raise NotImplementedError(f"{name} must define gradient_range(f, low, high, *args).")

    def is_valid(self) -> Numeric:
        return True

    def proves(self, f: Objective) -> bool:
        """Whether `remainder` is an enclosure for this f."""
        return self.encloses

    def start_hints(self, f: Objective) -> Array | None:
        """What `remainder` carries from round to round, before the first."""
        return None

    def as_of_now(self, f: Objective) -> Self:
        """A copy for one run, which matches compiled code only if its own code does."""
        if is_built_in(type(self).gradient_range):
            return self
        corner = jax.ShapeDtypeStruct((f.size,), float)
        f = f if f.outputs.is_scalar else f.output(np.array(0))
        traced = trace(lambda x, *box: x[0].gradient_range(x[1], *box), (self, f), corner, corner)
        return updated(self, _behaviour=behaviour(traced))

    def in_units(self, units: Units) -> Self:
        """The same bounds, for an f whose argument and value are rescaled."""
        if not is_built_in(type(self).gradient_range):
            raise ValueError(
                "Your own Bounds need samples and values of f between 1e-60 and 1e60 in size. "
                "Measure them in other units, or leave out bounds=."
            )
        return self

    def is_separable(self, f: Objective) -> bool:
        return f.structure.separable

    def remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        shells = jnp.arange(1, SHELLS + 1) / SHELLS
        ranges = over_shells(partial(self.gradient_range, f), region, shells)
        return mean_value_remainder(f, region, slope, *ranges)


def over_shells(bound: Callable[..., Any], region: Region, shells: Array) -> Any:
    """Apply `bound(low, high)` to the box shrunk about the anchor by each factor in `shells`."""

    def on_shell(t: Array) -> Any:
        low = jnp.where(t == 1, region.low, region.anchor - times(t, region.below))
        high = jnp.where(t == 1, region.high, region.anchor + times(t, region.above))
        return bound(low, high)

    return jax.vmap(on_shell)(shells)


def mean_value_remainder(
    f: Objective, region: Region, slope: Array, least: Array, most: Array
) -> Remainder:
    """Bound h(anchor + d) = ∫₀¹ (∇f(anchor + t·d) − slope)·d dt from each shell's range of ∇f.

    On each piece of [0, 1] the gradient lies in its range over the shell at that piece's end,
    which gives nearly half the width of the plain mean-value form.
    """
    least, most = least.mean(axis=0), most.mean(axis=0)
    value = f(region.anchor)
    return Remainder(
        low=-region.support(slope - most, slope - least),
        high=region.support(least - slope, most - slope),
        f_low=value - region.support(-most, -least),
        f_high=value + region.support(least, most),
        contribution=times(most - least, region.reach),
    )


def unbounded_where_nan(least: Array, most: Array) -> tuple[Array, Array]:
    unknown = jnp.isnan(least) | jnp.isnan(most)
    return jnp.where(unknown, -jnp.inf, least), jnp.where(unknown, jnp.inf, most)
