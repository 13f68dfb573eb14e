"""One output of f as a ratio of affine functions, and its candidate values as t in [−1, 1]."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import FLOAT64_ERROR
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import record
from afe_jax.bounds.denominator import denominator
from afe_jax.bounds.value_range import numerator, value_range

T = TypeVar("T")

_MANY = 10_000  # coordinates, beyond which the knots take turns, to save memory
_FAR = 64  # times f's own scale: an end of its range beyond this is treated as infinite


@record
class Form:
    """f = center + scale·U/V, with U and V ≥ 0 affine in the scaled means.

    Candidate t stands for U/V = t/β. β is 1, but falls to 0 toward an infinite end of f's range.
    So f is at most that candidate exactly when βU − tV ≤ 0.
    """

    top: Array  # (n, d) U's slope
    top_offset: Array  # ()
    bottom: Array | None  # (n, d) V's slope; None if f is affine
    bottom_offset: Array  # ()
    center: Array  # ()
    scale: Array  # ()
    is_open: Array  # (2,) whether each end is infinite
    ends: Array  # (2,) of f's range
    least_rounding: Array  # () the pad on each end of an interval
    is_coarse: Array  # () whether f rounds far more than float64 must
    is_valid: Array  # () whether V cannot be negative

    def shrink(self, t: Array) -> Array:
        """β."""
        return 1 - jnp.abs(t) * jnp.where(t < 0, self.is_open[0], self.is_open[1])

    def slopes(self, t: Array) -> Array:
        """Of βU − tV."""
        return self.top if self.bottom is None else self.shrink(t) * self.top - t * self.bottom

    def over(self, knots: Array, function: Callable[[Array], T]) -> T:
        """`function` of the slopes at each knot, along a last axis."""

        def at(t: Array) -> T:
            return function(self.slopes(t))

        if self.bottom is None:
            return jax.tree.map(lambda x: jnp.stack([x] * knots.size, axis=-1), at(knots[0]))
        each = jax.lax.map(at, knots) if self.top.size > _MANY else jax.vmap(at)(knots)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), each)

    def excess(self, t: Array, means: Array) -> Array:
        """βU − tV."""
        top, bottom = self.parts(means)
        return self.shrink(t) * top - t * bottom

    def parts(self, means: Array) -> tuple[Array, Array]:
        """U and V."""
        bottom = 0 if self.bottom is None else jnp.sum(self.bottom * means)
        return self.top_offset + jnp.sum(self.top * means), self.bottom_offset + bottom

    def value_at(self, t: Array) -> Array:
        return self.center + self.scale * t / self.shrink(t)

    def place_of(self, value: Array) -> Array:
        """The inverse of `value_at`."""
        x = jnp.clip((value - self.center) / self.scale, -1e100, 1e100)
        return x / (2 - self.shrink(x))


def find_form(f: Objective, low: Array, high: Array) -> Form:
    """`low` and `high` have shape (n, d)."""
    span, middle = high - low, (low + high) / 2

    def scaled(part: Objective) -> tuple[Array, Array]:
        offset, slope = part.value_and_gradient(low)
        return offset, slope * span

    v0: Array
    v: Array
    if f.structure.affine:
        (u0, u), v0, v = scaled(f), jnp.float64(1), jnp.zeros_like(span)
    else:
        (u0, u), (v0, v) = scaled(numerator(f)), scaled(denominator(f))
    sign = jnp.sign(v0 + v.sum() / 2)
    size = sign * v0 + jnp.maximum(sign * v, 0).sum()  # the greatest |V|
    u0, u, v0, v = (x * sign / size for x in (u0, u, v0, v))

    ends = jnp.stack(value_range(f, low, high))
    typical = (u0 + u.sum() / 2) / (v0 + v.sum() / 2)
    reach = jnp.abs(u - typical * v).sum()
    is_open = ~(jnp.abs(ends - typical) <= _FAR * reach) & (not f.structure.affine)
    least, most = jnp.where(is_open, typical + jnp.array([-reach, reach]), ends)
    center, scale = (least + most) / 2, jnp.where(most > least, (most - least) / 2, 1)

    # The means that the bets use are running averages, each of which rounds a few hundred times.
    steepness = jnp.abs(u - typical * v) / jnp.where(span > 0, span, 1)
    magnitude = jnp.sum(steepness * (jnp.abs(low) + jnp.abs(high))) + jnp.abs(center) + scale
    rounding = f.rounding_error(middle)
    return Form(
        top=(u - center * v) / scale,
        top_offset=(u0 - center * v0) / scale,
        bottom=None if f.structure.affine else v,
        bottom_offset=v0,
        center=center,
        scale=scale,
        is_open=is_open,
        ends=ends,
        least_rounding=2 * rounding + 64 * FLOAT64_ERROR * magnitude,
        is_coarse=rounding > 1e4 * FLOAT64_ERROR * magnitude,
        is_valid=(v0 + jnp.minimum(v, 0).sum() >= -1e-12) & jnp.isfinite(u0 + reach + scale),
    )
