"""Intervals of real numbers, and arithmetic on them that rounds outward.

An infinite end means "no bound", so 0 × [1, inf] is 0. A NaN end means "no statement": a value
that may be undefined, or a slope across a jump. It spreads until a `where` or an index drops it.

Rounding never moves an end across zero when the sign is known. That keeps sqrt(x²) defined, and
keeps the slope of an untaken branch exactly zero.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from afe_jax._numerics.arrays import times
from afe_jax._numerics.fusion import computed_once

EPSILON = 2.0**-52
LARGEST = 1.7976931348623157e308
UNDERFLOW = 2.0**-1000  # More than is lost when XLA flushes a subnormal result to zero.
BASIC_ERROR = 4 * EPSILON  # Of +, × and ÷, which IEEE 754 rounds correctly.
LIBRARY_ERROR = 4096 * EPSILON  # Of exp, sin and the like. XLA's worst, sinh, is off by 500 ulp.


class Range(NamedTuple):
    """Elementwise bounds, in float64 even where the value is an integer or a boolean."""

    lo: Array
    hi: Array


Value = Range | Array  # a plain array does not depend on y


def point(value: ArrayLike) -> Range:
    """The interval that holds one float."""
    value = jnp.asarray(value, jnp.float64)
    return Range(value, value)


def as_interval(value: Value) -> Range:
    """Turn a constant of any real dtype into an interval, and let an interval through."""
    if isinstance(value, Range):
        return value
    x = point(value)
    if jnp.issubdtype(jnp.result_type(value), jnp.integer):
        return choose(jnp.abs(x.lo) < 2.0**53, x, outward(*x))
    return x


def choose(condition: ArrayLike, x: Range, y: Range) -> Range:
    return Range(jnp.where(condition, x.lo, y.lo), jnp.where(condition, x.hi, y.hi))


@jax.jit
def stored(x: Range) -> Range:
    """x, as the end of an XLA kernel.

    Each end of a result reads both ends of each operand. XLA would fuse a chain of such steps into
    one kernel, and take a time to compile it that is exponential in the chain's length.
    """
    return Range(*map(computed_once, x))


def is_defined(x: Range) -> Array:
    return x.lo <= x.hi


def defined_where(condition: ArrayLike, x: Range) -> Range:
    return Range(jnp.where(condition, x.lo, jnp.nan), jnp.where(condition, x.hi, jnp.nan))


def is_zero(x: Range) -> Array:
    return (x.lo == 0) & (x.hi == 0)


def holds_zero(x: Range) -> Array:
    return (x.lo <= 0) & (x.hi >= 0)


def centre(x: Range) -> Array:
    return x.lo / 2 + x.hi / 2


def expand_dims(x: Range, axes: int | tuple[int, ...]) -> Range:
    return Range(jnp.expand_dims(x.lo, axes), jnp.expand_dims(x.hi, axes))


def round_down(x: Array, error: float = BASIC_ERROR) -> Array:
    """A lower bound on the number that x approximates to the given relative error."""
    x = jnp.where(x > LARGEST, LARGEST, x)
    return x - (jnp.abs(x) * error + UNDERFLOW)


def outward(lo: Array, hi: Array, error: float = BASIC_ERROR) -> Range:
    return Range(round_down(lo, error), -round_down(-hi, error))


def spanning(values: Sequence[Array]) -> Range:
    """The hull of some results of library functions, widened by their error."""
    return outward(reduce(jnp.minimum, values), reduce(jnp.maximum, values), LIBRARY_ERROR)


def keep_sign(x: Range, nonnegative: ArrayLike, nonpositive: ArrayLike = False) -> Range:
    """Undo rounding across zero where the sign is known."""
    return Range(
        jnp.where(nonnegative & (x.lo < 0), 0.0, x.lo),
        jnp.where(nonpositive & (x.hi > 0), 0.0, x.hi),
    )


def clip(x: Range, least: float, most: float) -> Range:
    return Range(jnp.clip(x.lo, least, most), jnp.clip(x.hi, least, most))


def hull(x: Range, y: Range) -> Range:
    return Range(jnp.minimum(x.lo, y.lo), jnp.maximum(x.hi, y.hi))


def intersect(x: Range, y: Range) -> Range:
    return Range(jnp.maximum(x.lo, y.lo), jnp.minimum(x.hi, y.hi))


def negate(x: Range) -> Range:
    return Range(-x.hi, -x.lo)


def magnitude(x: Range) -> Range:
    near, far = jnp.abs(x.lo), jnp.abs(x.hi)
    return Range(jnp.where(holds_zero(x), 0.0, jnp.minimum(near, far)), jnp.maximum(near, far))


def _add_down(a: Array, b: Array) -> Array:
    total = a + b
    # Adding zero and cancelling are exact, which lets 1 − y reach 0 and 1 without passing them.
    exact = (a == 0) | (b == 0) | (a == -b)
    bound = jnp.where(exact, total, round_down(total))
    return jnp.where((a > -b) & (bound < 0), 0.0, bound)


@jax.jit
def add(x: Range, y: Range) -> Range:
    return Range(_add_down(x.lo, y.lo), -_add_down(-x.hi, -y.hi))


def subtract(x: Range, y: Range) -> Range:
    return add(x, negate(y))


@jax.jit
def multiply(x: Range, y: Range) -> Range:
    """The product, in which an exact zero absorbs even an undefined factor."""
    a, b, c, d = (times(p, q) for p in x for q in y)
    product = outward(
        jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d)),
        jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d)),
    )
    same_sign = ((x.lo >= 0) & (y.lo >= 0)) | ((x.hi <= 0) & (y.hi <= 0))
    opposite_sign = ((x.lo >= 0) & (y.hi <= 0)) | ((x.hi <= 0) & (y.lo >= 0))
    product = keep_sign(product, same_sign, opposite_sign)
    product = defined_where(is_defined(x) & is_defined(y), product)
    return choose(is_zero(x) | is_zero(y), point(0.0), product)


@jax.jit
def reciprocal(x: Range) -> Range:
    inverse = keep_sign(outward(1 / x.hi, 1 / x.lo), x.lo > 0, x.hi < 0)
    return defined_where((x.lo > 0) | (x.hi < 0), inverse)


def increasing(
    function: Callable[[Array], Array],
    x: Range,
    root: float | None = None,
    error: float = LIBRARY_ERROR,
) -> Range:
    """The image under an increasing function, which changes sign at `root`."""
    image = outward(function(x.lo), function(x.hi), error)
    return image if root is None else keep_sign(image, x.lo >= root, x.hi <= root)


def bell(function: Callable[[Array], Array], x: Range) -> Range:
    """The image under a nonnegative function that decreases with |x|."""
    near, far = magnitude(x)
    return keep_sign(outward(function(far), function(near), LIBRARY_ERROR), True)


def power(x: Range, exponent: int) -> Range:
    if exponent < 0:
        return power(reciprocal(x), -exponent)
    if exponent == 0:
        return point(jnp.ones_like(x.lo))
    if exponent == 1:
        return x
    base = x if exponent % 2 else magnitude(x)
    return increasing(lambda t: t**exponent, base, root=0, error=exponent * BASIC_ERROR)


def sum_with(summation: Callable[..., Sequence[Array]], *operands: Range) -> list[Range]:
    """Apply a map whose outputs are sums in which no element of the operands occurs twice."""
    error = (sum(x.lo.size for x in operands) + 4) * EPSILON

    def lower_bounds(ends: list[Array]) -> list[Array]:
        # Sums without cancellation have a small relative error, in whatever order XLA adds.
        gains = summation(*(jnp.where(end < 0, 0.0, end) for end in ends))
        losses = summation(*(jnp.where(end > 0, 0.0, end) for end in ends))
        return [
            _add_down(jnp.where(gain > LARGEST, LARGEST, gain) * (1 - error), loss * (1 + error))
            for gain, loss in zip(gains, losses, strict=True)
        ]

    lows, highs = lower_bounds([x.lo for x in operands]), lower_bounds([-x.hi for x in operands])
    return [Range(lo, -hi) for lo, hi in zip(lows, highs, strict=True)]


def sum_over(x: Range, axes: int | tuple[int, ...]) -> Range:
    return sum_with(lambda end: [end.sum(axes)], x)[0]


def sum_to_shape(x: Range, shape: tuple[int, ...]) -> Range:
    """Undo a broadcast from `shape`, as the chain rule requires."""
    if x.lo.shape == shape:
        return x
    padded = shape or (1,) * x.lo.ndim
    axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
    return sum_with(lambda end: [end.sum(axes).reshape(shape)], x)[0]
