"""A tighter enclosure of a quotient of two scalars that move together.

The plain rule lets a numerator A rise while the denominator B falls, even if both are weighted
sums of the same y. Here the gradient of r = A/B is formed at y itself, as (∇A − r∇B)/B, where the
common part cancels, and r is narrowed by the mean-value theorem.
"""

import jax
import jax.numpy as jnp

from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range


@jax.jit
def enclose_quotient(
    box: Range, top: Range, bottom: Range, top_slope: Range, bottom_slope: Range
) -> tuple[Range, Range]:
    """The quotient's range, and its slope in the box."""
    inverse = ia.reciprocal(bottom)
    radius = ia.multiply(ia.point(0.5), ia.subtract(ia.point(box.hi), ia.point(box.lo)))

    def slope(ratio: Range) -> Range:
        return ia.multiply(ia.subtract(top_slope, ia.multiply(ratio, bottom_slope)), inverse)

    def at_centre(x: Range, x_slope: Range) -> Range:
        # Towards some corner x moves at least this far, and still it stays within its range.
        reach = _dot(ia.magnitude(x_slope), radius).lo
        return ia.add(x, Range(reach, -reach))

    central = ia.multiply(at_centre(top, top_slope), ia.reciprocal(at_centre(bottom, bottom_slope)))
    narrow = ia.add(central, _dot(slope(central), Range(-radius.hi, radius.hi)))
    plain = ia.defined_where(ia.is_defined(top) & ia.is_defined(inverse), ia.multiply(top, inverse))
    both = ia.intersect(plain, narrow)
    usable = ia.is_defined(plain) & ia.is_defined(narrow) & jnp.isfinite(radius.hi).all()
    value = ia.choose(usable, both, plain)
    return value, slope(value)


def _dot(x: Range, y: Range) -> Range:
    return ia.sum_to_shape(ia.multiply(x, y), ())
