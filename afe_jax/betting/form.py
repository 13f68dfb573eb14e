"""One output of f as a ratio of affine functions, and its candidate values as t in [−1, 1]."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import FLOAT64_ERROR, sum_error
from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.pytree import record
from afe_jax._problem.sampling import Sampling
from afe_jax.bounds.denominator import denominator
from afe_jax.bounds.value_range import numerator, value_range

T = TypeVar("T")

_MANY = 10_000  # coordinates, beyond which the knots take turns, to save memory
_FAR = 64  # times f's own scale: an end of its range beyond this is treated as infinite
_COARSE = 300  # times the rounding that the means and our own sums bring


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
    least_rounding: Array  # () how far rounding can move f·V, and so the least pad on an end
    bottom_error: Array  # () how far it can move V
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

    def value(self, means: Array) -> Array:
        top, bottom = self.parts(means)
        return self.center + self.scale * top / jnp.maximum(bottom, 1e-100)

    def padded(self, ends: Array, bottom: Array) -> Array:
        """An interval, rounded outward for a V of at least `bottom`."""
        error = self.least_rounding + times(jnp.abs(ends), self.bottom_error)
        return ends + jnp.array([-1, 1]) * error / bottom

    def reach(self) -> Array:
        """(n,) how far each arm can move U and V."""
        return (jnp.abs(self.top) + (0 if self.bottom is None else jnp.abs(self.bottom))).sum(-1)

    def value_at(self, t: Array) -> Array:
        return self.center + self.scale * t / self.shrink(t)

    def place_of(self, value: Array) -> Array:
        """The inverse of `value_at`."""
        x = jnp.clip((value - self.center) / self.scale, -1e100, 1e100)
        return x / (2 - self.shrink(x))


def find_form(f: Objective, sampling: Sampling, low: Array, high: Array) -> Form:
    """`low` and `high` have shape (n, d)."""
    span, farthest = high - low, jnp.abs(low) + jnp.abs(high)
    # The means that the bets use are running averages, each of which rounds a few hundred times.
    mean_error = FLOAT64_ERROR * (64 * farthest + sampling.magnitude(farthest, 0 * span))

    def scaled(part: Objective) -> tuple[Array, Array, Array]:
        """Its offset and its slope, and the rounding inside it and in our own sums."""
        offset, slope = part.value_and_gradient(low)
        inside = jax.vmap(part.rounding_error)(jnp.stack([low, high])).sum()
        ours = jnp.sum(jnp.abs(slope) * (mean_error + sum_error(f.size) * span))
        return offset, slope * span, jnp.stack([inside, ours + FLOAT64_ERROR * jnp.abs(offset)])

    u0, u, u_errors = scaled(f if f.structure.affine else numerator(f))
    constant = jnp.ones(()), jnp.zeros_like(span), jnp.zeros(2)
    v0, v, v_errors = constant if f.structure.affine else scaled(denominator(f))
    sign = jnp.sign(v0 + v.sum() / 2)
    size = sign * v0 + jnp.maximum(sign * v, 0).sum()  # the greatest |V|
    u0, u, v0, v = (x * sign / size for x in (u0, u, v0, v))
    u_errors, v_errors = u_errors / size, v_errors / size

    ends = jnp.stack(value_range(f, low, high))
    typical = (u0 + u.sum() / 2) / (v0 + v.sum() / 2)
    reach = jnp.abs(u - typical * v).sum()
    is_open = ~(jnp.abs(ends - typical) <= _FAR * reach) & (not f.structure.affine)
    least, most = jnp.where(is_open, typical + jnp.array([-reach, reach]), ends)
    center = (least + most) / 2
    scale = jnp.where((reach > 0) & (most > least), (most - least) / 2, 1)

    shift_error = sum_error(f.size) * (jnp.abs(center) + scale)
    inside, ours = u_errors + jnp.abs(typical) * v_errors
    least_bottom = v0 + jnp.minimum(v, 0).sum()
    return Form(
        top=(u - center * v) / scale,
        top_offset=(u0 - center * v0) / scale,
        bottom=None if f.structure.affine else v,
        bottom_offset=v0,
        center=center,
        scale=scale,
        is_open=is_open,
        ends=ends,
        least_rounding=u_errors.sum() + shift_error,
        bottom_error=v_errors.sum(),
        is_coarse=inside > _COARSE * (ours + shift_error),
        is_valid=(least_bottom >= -v_errors.sum()) & jnp.isfinite(u0 + reach + scale),
    )
