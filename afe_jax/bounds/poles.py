"""Tells whether f may have a pole, or a narrow peak, that a search has stepped over.

One forward pass of interval arithmetic can rule that out. But it may also raise a false alarm, and
some f have no rule. Then the values and slopes along a few segments decide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.pytree import select
from afe_jax._numerics.sums import sums, total
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.enclosures import enclose_value
from afe_jax.bounds.region import MARGIN, Region

# Roughness, as a share of the greatest change in f, that may be a pole. Where f is known to be
# bounded, more is needed to suspect a peak.
_POLE, _PEAK = 0.05, 0.25
# With fewer samples of an arm than these, a pole is suspected sooner: where the forward pass is
# infinite, and where f has no rule.
_FEW, _FEW_WITHOUT_RULE = 30, 1000
# Halving a segment divides its bend by 4 if f is smooth, by 2 at a kink, and by 1.4 at a cusp.
_HALVINGS, _FADED = 20, 0.01
_STEP = 1e4  # times the rounding: a range this wide, where a search found f flat, may hide a step


class Evidence(NamedTuple):
    """What segments show of f. Each field is the greatest over the segments."""

    change: Array
    convexity: Array  # how far one end lies above the other's tangent
    concavity: Array  # or below it
    residual: Array  # the error of the trapezoid rule, which is 0 for a quadratic
    spike: Array  # positive if the slopes at the ends cannot explain the change

    def merge(self, other: "Evidence") -> "Evidence":
        return jax.tree.map(jnp.maximum, self, other)

    def is_rough(self, share: Numeric, noise: Array) -> Array:
        """A cone bends one way, and a smooth saddle has no residual. A pole shows all three."""
        least = jnp.minimum(jnp.minimum(self.convexity, self.concavity), self.residual)
        return least > share * self.change + noise

    def has_spike(self, noise: Array) -> Array:
        return ~(self.spike <= noise)


def read_segment(slope_before: Array, slope_after: Array, change: Array) -> Evidence:
    """The slopes are per length of the segment."""
    first, second = change - slope_before, slope_after - change
    return Evidence(
        change=jnp.abs(change),
        convexity=jnp.maximum(first, second),
        concavity=-jnp.minimum(first, second),
        residual=jnp.abs(first - second) / 2,
        spike=spike(slope_before, slope_after, change),
    )


def spike(slope_before: Array, slope_after: Array, change: Array) -> Array:
    """Positive where a segment's change goes against the slopes at its ends.

    Rising at both ends and yet ending lower is what a ratio's pole does. Rising at first and then
    losing far more than the last slope explains is what a peak does.
    """
    way = jnp.sign(slope_before)
    return 1.25 * jnp.minimum(way * slope_after, 0) - way * change


def resolution(f: Objective) -> float:
    """Relative differences in f or its gradient that are smaller than this may be rounding."""
    return max(1e-13, 4 * f.precision)


def is_suspect(
    f: Objective,
    region: Region,
    box: tuple[Array, Array],
    values: Range | None,
    seen: Evidence,
    width: Array,
) -> Array:
    """Whether to drop a search that gave f this `width` in `box`, and a forward pass `values`."""
    anchor, fewest = region.anchor, region.fewest_samples
    _, gradient, noise = _at_center(f, anchor)
    has_spike = seen.has_spike(noise)
    if values is None:
        corners = jnp.stack([jnp.where(gradient > 0, *ends) for ends in (box, box[::-1])])
        is_odd = (has_spike | seen.is_rough(_POLE, noise)) & (fewest < _FEW_WITHOUT_RULE)
        return is_odd | _finds_pole(f, anchor, corners - anchor[None], noise)
    alarm = ~(values.hi - values.lo < jnp.inf)
    is_rough = seen.is_rough(jnp.where(alarm, _POLE, _PEAK), noise)
    may_step = (width <= noise) & (values.hi - values.lo > _STEP * noise)
    return has_spike | is_rough | may_step | (alarm & (fewest < _FEW))


def may_lie_in_box(f: Objective, low: Array, high: Array, places: Array) -> Array:
    """Judged on rays from the centre to `places` in the unit cube, and to the steepest corners."""
    low, high = jnp.asarray(low), jnp.asarray(high)
    center, reach = low / 2 + high / 2, (1 - MARGIN) * (high / 2 - low / 2)
    value, gradient, noise = _at_center(f, center)
    steepest = jnp.stack([jnp.sign(gradient), -jnp.sign(gradient)])
    steps = jnp.concatenate([2 * places - 1, steepest]) * reach[None]
    is_found = _finds_pole(f, center, steps, noise)
    if (enclosure := enclose_value(f, center - reach, center + reach)) is None:
        return is_found

    def read_ray(step: Array) -> Evidence:
        there, slope = f.value_and_gradient(center + step)
        before, after = sums(times(gradient, step), times(slope, step))
        return read_segment(before, after, there - value)

    evidence = jax.tree.map(jnp.max, jax.vmap(read_ray)(steps))
    alarm = ~(enclosure.hi - enclosure.lo < jnp.inf) & jnp.isfinite(reach).all()
    return alarm & (is_found | evidence.has_spike(noise) | evidence.is_rough(_POLE, noise))


def _at_center(f: Objective, y: Array) -> tuple[Array, Array, Array]:
    """f, its gradient, and the size below which a change in f may be rounding."""
    value, gradient = f.value_and_gradient(y)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    size = jnp.abs(value) + total(jnp.abs(gradient * y))
    return value, gradient, 4 * f.rounding_error(y) + resolution(f) * size


def _finds_pole(f: Objective, start: Array, steps: Array, noise: Array) -> Array:
    """Halve each ray again and again, towards where it bends. Only at a pole does that not fade."""

    def on_ray(step: Array) -> Array:
        def visit(place: Array) -> Array:
            value, gradient = f.value_and_gradient(start + place * step)
            return jnp.stack([place, value, total(times(gradient, step))])

        def bend(left: Array, right: Array) -> Array:
            length, change = right[0] - left[0], right[1] - left[1]
            return jnp.abs(change - length * left[2]) + jnp.abs(change - length * right[2])

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = carry
            middle = visit((left[0] + right[0]) / 2)
            goes_left = bend(left, middle) > bend(middle, right)
            return select(goes_left, (left, middle), (middle, right))

        def goes_on(carry: tuple[Array, Array]) -> Array:
            return (carry[1][0] - carry[0][0] > 2.0**-_HALVINGS) & (bend(*carry) > faded)

        ends = tuple(jax.vmap(visit)(jnp.array([0.0, 1.0])))
        faded = _FADED * bend(*ends) + noise
        left, right = jax.lax.while_loop(goes_on, halve, ends)
        # At a jump the bend stays too, but the slopes do not grow.
        is_steep = (right[0] - left[0]) * (jnp.abs(left[2]) + jnp.abs(right[2])) > faded
        return ((bend(left, right) > faded) & is_steep) | ~jnp.isfinite(left[1] + right[1])

    return jnp.any(jax.vmap(on_ray)(steps))
