"""Bounds from a known Lipschitz constant of the gradient."""

from typing import Self

import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Objective
from afe_jax._inputs.units import Units
from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.pytree import updated
from afe_jax.bounds.base import Bounds, unbounded_where_nan
from afe_jax.bounds.region import Region, Remainder


class Lipschitz(Bounds):
    """Encloses ∇f, given that ‖∇f(x) − ∇f(y)‖₂ ≤ L‖x − y‖₂. `L` is taken on trust.

    Each partial derivative is within L‖half-widths‖₂ of its value at the box's centre.

    >>> import jax.numpy as jnp
    >>> least, most = Lipschitz(2.0).gradient_range(lambda y: jnp.sum(y**2), [1.0], [3.0])
    >>> float(least[0]), float(most[0])
    (2.0, 6.0)
    """

    encloses = True

    def __init__(self, L: ArrayLike) -> None:
        self.L = checks.as_scalar("L", L, checks.nonnegative)

    def _over_box(self, f: Objective, low: Array, high: Array) -> tuple[Array, Array]:
        gradient = f.gradient(jnp.nan_to_num(jnp.add(low, high) / 2, posinf=0, neginf=0))
        drift = times(self.L, jnp.linalg.norm(jnp.subtract(high, low) / 2))
        return unbounded_where_nan(gradient - drift, gradient + drift)

    def is_valid(self) -> Array:
        return checks.nonnegative(self.L)

    def in_units(self, units: Units) -> Self:
        return updated(self, L=self.L * units.sample / units.value * units.sample)

    def remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        """f is within L‖d‖²/2 of its tangent plane at the anchor."""
        value, gradient = f.value_and_gradient(region.anchor)
        squared_reach = jnp.minimum(jnp.sum(region.reach**2), jnp.max(region.axes) ** 2)
        curve = times(self.L / 2, squared_reach)
        tilt = gradient - slope
        return Remainder(
            low=-region.support(-tilt, -tilt) - curve,
            high=region.support(tilt, tilt) + curve,
            f_low=value - region.support(-gradient, -gradient) - curve,
            f_high=value + region.support(gradient, gradient) + curve,
            contribution=region.reach**2,
        )
