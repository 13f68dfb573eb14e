"""Interval arithmetic as a way of bounding f."""

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import jit_arrays
from afe_jax.bounds.base import Bounds
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.curvature import enclose_hessian
from afe_jax.bounds.interval.enclosures import enclose_function
from afe_jax.bounds.interval.remainders import general_remainder, separable_remainder
from afe_jax.bounds.quadratic import quadratic_remainder
from afe_jax.bounds.ratio import ratio_remainder
from afe_jax.bounds.region import Region, Remainder


class Interval(Bounds):
    """Encloses f and ∇f by interval arithmetic on f's jaxpr, so that a result is `certified`.

    Where f may jump or be undefined in the box, the range is (−inf, inf), and a run samples on
    until its box is clear of the trouble. An operation without a rule raises at trace time.

    Args:
        second_order: also enclose the Hessian of an f that is not separable. False compiles and
            runs sooner, and takes more samples.

    >>> least, most = Interval().gradient_range(lambda y: y @ y, [-1.0, 1.0], [2.0, 3.0])
    >>> print(least.round(6), most.round(6))
    [-2.  2.] [4. 6.]
    """

    encloses = True
    static = ("second_order",)

    def __init__(self, *, second_order: bool = True) -> None:
        self.second_order = bool(second_order)

    @jit_arrays
    def _over_box(self, f: Objective, low: jax.Array, high: jax.Array) -> Range:
        is_curved = self.second_order and not f.structure.separable
        hessian = enclose_hessian(f, low, high) if is_curved else None
        if hessian is None:
            return enclose_function(f, low, high).gradient

        # The plain form overstates in proportion to the box's width, and this one to its square.
        centre = jnp.clip(low / 2 + high / 2, low, high)
        ends = jnp.stack([low, centre]), jnp.stack([high, centre])
        found = jax.vmap(lambda *box: enclose_function(f, *box).gradient)(*ends)
        plain, at_centre = (Range(found.lo[i], found.hi[i]) for i in range(2))
        offset = ia.subtract(Range(low[None], high[None]), ia.point(centre[None]))
        narrow = ia.add(at_centre, ia.sum_over(ia.multiply(hessian, offset), 1))
        usable = ia.is_defined(narrow) & (low < high) & jnp.isfinite(plain.hi - plain.lo).all()
        return ia.choose(usable, ia.intersect(plain, narrow), plain)

    def remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        if f.structure.ratio:
            return ratio_remainder(f, region, slope)
        if f.structure.separable:
            bound = quadratic_remainder if f.structure.quadratic else separable_remainder
            return bound(f, region, slope)
        return general_remainder(f, region, slope, self.second_order)
