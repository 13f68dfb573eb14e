"""The least and the greatest value that f can take over a box, such as the declared range."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import sum_error
from afe_jax._jaxpr.traced import trace
from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.sums import sums
from afe_jax.bounds.denominator import denominator
from afe_jax.bounds.interval.enclosures import enclose_value


def value_range(
    f: Objective, low: Array, high: Array, enclose: bool = False
) -> tuple[Array, Array]:
    """Bounds on one output of f over low ≤ y ≤ high, wherever it is defined.

    They are exact, but rounded outward, if f is affine, or a ratio of affine functions whose
    denominator keeps its sign. Any other f is unbounded, unless `enclose` asks for interval
    arithmetic, which is slow to compile.
    """
    low, high = jnp.ravel(low), jnp.ravel(high)
    if f.structure.affine:
        corners = jnp.stack(_corners(f.gradient(low), low, high))
        values, errors = jax.vmap(lambda y: (f(y), f.rounding_error(y)))(corners)
        return values[0] - errors[0], values[1] + errors[1]
    if f.structure.ratio:
        return _ratio_range(f, low, high)
    found = enclose_value(f, low, high) if enclose else None
    return (jnp.float64(-jnp.inf), jnp.float64(jnp.inf)) if found is None else (found.lo, found.hi)


def affine_range(slope: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """The range of slope·y, rounded outward. The box may be infinite."""
    falls, rises = (times(slope, corner).ravel() for corner in _corners(slope, low, high))
    error = sum_error(slope.size)
    return sums(falls - error * jnp.abs(falls), rises + error * jnp.abs(rises))


def _corners(slope: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Where slope·y is least, and where it is greatest."""
    return jnp.where(slope > 0, low, high), jnp.where(slope > 0, high, low)


def numerator(f: Objective) -> Objective:
    """The affine N of a ratio f = N/D, for the D that `denominator` gives."""
    inverse = trace(lambda g, y: 1 / g(y), f.traced, jax.ShapeDtypeStruct((f.size,), float))
    return denominator(replace(f, traced=inverse))


def _ratio_range(f: Objective, low: Array, high: Array) -> tuple[Array, Array]:
    """A ratio's extremes are at corners of the box, and sorting finds the few that can hold them.

    Start where D is least. Moving a coordinate to its other end adds to both N and D, and the
    greatest N/D takes those moves whose own ratio is above it: some first few, in that order.
    """
    top, bottom, middle = numerator(f), denominator(f), low / 2 + high / 2
    size, v = bottom.value_and_gradient(middle)
    sign, u = jnp.sign(size), top.gradient(middle)
    start = jnp.where(sign * v < 0, high, low)
    step = jnp.where(sign * v < 0, low - high, high - low)
    first_top, first_bottom = sign * top(start), sign * bottom(start)
    rises, growths = sign * u * step, sign * v * step
    is_zero = first_bottom == 0  # as recall's is with no positives. Only N's sign matters there.
    top_error, bottom_error = (
        jnp.where(is_zero, 0, part.rounding_error(start)) for part in (top, bottom)
    )

    def greatest(side: Array) -> Array:
        # Moves that add nothing to D come first if they help, and last if not.
        order = jnp.argsort(-side * rises / jnp.abs(growths))
        rise, growth = side * rises[order], growths[order]

        def after_each(first: Array, moves: Array) -> Array:
            return jnp.cumsum(jnp.append(first, moves))

        error = sum_error(f.size)
        tops = after_each(side * first_top + top_error, rise + error * jnp.abs(rise))
        bottoms = jnp.abs(after_each(first_bottom, growth))
        bottoms = bottoms * (1 - error * jnp.sign(tops)) - bottom_error * jnp.sign(tops)
        return jnp.where(tops == 0, jnp.where(bottoms > 0, 0, -jnp.inf), tops / bottoms).max()

    fall, rise = jax.vmap(greatest)(jnp.array([-1.0, 1.0]))
    is_clear = (first_bottom >= bottom_error) & (size != 0) & jnp.isfinite(rises + growths).all()
    is_clear &= ~jnp.isnan(fall) & ~jnp.isnan(rise)
    return jnp.where(is_clear, -fall, -jnp.inf), jnp.where(is_clear, rise, jnp.inf)
