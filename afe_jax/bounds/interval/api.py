"""Interval arithmetic as a way of bounding f."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function, Objective
from afe_jax._core.pytree import jit_arrays
from afe_jax.bounds.base import SHELLS, Bounds, as_box, mean_value_remainder, over_shells
from afe_jax.bounds.interval.enclosures import enclose_function
from afe_jax.bounds.region import Region, Remainder

_enclose = jit_arrays(enclose_function)


class Interval(Bounds):
    """Encloses f and ∇f by interval arithmetic on f's jaxpr, so that a result is `certified`.

    Where f may jump or be undefined in the box, the range is (−inf, inf), and a run samples on
    until its box is clear of the trouble. A primitive without a rule raises at trace time.

    >>> least, most = Interval().gradient_range(lambda y: y @ y, [-1.0, 1.0], [2.0, 3.0])
    >>> print(least.round(6), most.round(6))
    [-2.  2.] [4. 6.]
    """

    encloses = True

    def gradient_range(self, f: Function, low: Any, high: Any, *args: Any) -> tuple[Array, Array]:
        least, most = _enclose(*as_box(f, low, high, args)).gradient
        return least, most

    def remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        # The innermost shell is the anchor alone, which bounds the rounding in f(anchor).
        values, gradients = over_shells(
            lambda low, high: enclose_function(f, low, high), region, jnp.arange(SHELLS + 1)
        )
        value = f(region.anchor)
        found = mean_value_remainder(f, region, slope, gradients.lo[1:], gradients.hi[1:])
        below, above = value - values.lo[0], values.hi[0] - value
        return replace(
            found,
            low=found.low - below,
            high=found.high + above,
            f_low=jnp.fmax(found.f_low - below, values.lo[-1]),
            f_high=jnp.fmin(found.f_high + above, values.hi[-1]),
        )
