"""The range of a ratio of affine functions over a region and its slab, in closed form.

With a = ∇f and b = ∇D/D at the anchor, f(anchor + d) − f(anchor) = a·d / (1 + b·d). The slope is
a mean of earlier gradients, which all lie in the plane of a and b. So f depends on d through two
numbers: slope·d, which the slab bounds closely, and one more, which the region bounds.

For any α, γ and κ, write b = γ·slope + w and a = α·slope + κ·w + e. With S = slope·d, W = w·d and
E = e·d, the change in f is (αS + κW + E)/(1 + γS + W). If that denominator is positive at the four
corners of (S, W), the change is monotone in S, W and E, so its extremes are at corners. If not, D
may vanish, and the range is infinite.
"""

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.sums import sums
from afe_jax.bounds.denominator import denominator
from afe_jax.bounds.region import Region, Remainder

_ROUNDING = 2.0**-40  # relative, of a gradient and of a sum over the coordinates
_PARALLEL = 1e-16  # the squared sine of an angle that counts as none


def ratio_remainder(f: Objective, region: Region, slope: Array) -> Remainder:
    bottom = denominator(f)
    value, a = f.value_and_gradient(region.anchor)
    size, b = bottom.value_and_gradient(region.anchor)
    b, error = b / size, _ROUNDING + 2 * bottom.rounding_error(region.anchor) / jnp.abs(size)

    # Any coefficients give true bounds. Least squares leaves the least for the region to bound.
    scale = jnp.minimum(region.reach, region.axes)
    scaled_a, scaled_b, scaled_slope = (times(v, scale) for v in (a, b, slope))
    ss, sa, sb, bb = sums(
        scaled_slope**2, scaled_slope * scaled_a, scaled_slope * scaled_b, scaled_b**2
    )
    a_along, b_along = (jnp.where(ss > 0, x / ss, 0) for x in (sa, sb))
    across = scaled_b - b_along * scaled_slope
    cc, ca = sums(across**2, across * (scaled_a - a_along * scaled_slope))
    a_across = jnp.where(cc > _PARALLEL * bb, ca / cc, 0)

    rest = a - a_along * slope - a_across * (b - b_along * slope)
    slack = error * (jnp.abs(a) + (jnp.abs(value) + jnp.abs(a_across)) * jnp.abs(b))
    slack += _ROUNDING * (jnp.abs(a_along) + jnp.abs(a_across * b_along)) * jnp.abs(slope)
    rest_low = -region.support(-rest - slack, -rest + slack)
    rest_high = region.support(rest - slack, rest + slack)
    slab_low, slab_high = region.slab(slope)

    def extremes(taken: Array) -> tuple[Array, Array]:
        """With b·d = taken·(slope·d) + w, a ratio's extremes are at corners of a rectangle."""
        s = jnp.stack([slab_low, slab_high])[:, None]
        w = jnp.stack(region.span(b - taken * slope))[None, :]
        top = (a_along + a_across * (taken - b_along)) * s + a_across * w
        share = 1 + taken * s + w  # D ÷ D(anchor)
        pad = error * (1 + jnp.abs(taken * s) + jnp.abs(w))
        least, most = (
            x / (share + side * jnp.sign(x) * pad)
            for x, side in ((top + rest_low, 1), (top + rest_high, -1))
        )
        is_clear = ((share > 2 * pad) & ~jnp.isnan(least) & ~jnp.isnan(most)).all()
        return jnp.where(is_clear, least.min(), -jnp.inf), jnp.where(is_clear, most.max(), jnp.inf)

    lows, highs = jax.vmap(extremes)(jnp.stack([0, b_along]))
    low, high = jnp.fmax(jnp.nanmax(lows), -jnp.inf), jnp.fmin(jnp.nanmin(highs), jnp.inf)
    return Remainder(
        low=jnp.fmax(low - slab_low, -jnp.inf),
        high=jnp.fmin(high - slab_high, jnp.inf),
        f_low=value + low,
        f_high=value + high,
        contribution=jnp.abs(jnp.where(cc > _PARALLEL * bb, across, scaled_b)),
    )
