"""How far f can be from its linear part in a region, by enclosures over parts of the box."""

from dataclasses import replace
from operator import itemgetter

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, times
from afe_jax.bounds.base import SHELLS, mean_value_remainder, over_shells
from afe_jax.bounds.interval import envelopes
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.curvature import enclose_hessian
from afe_jax.bounds.interval.enclosures import Enclosures, enclose_function
from afe_jax.bounds.region import Region, Remainder

_CELLS = 24  # on each side of the anchor
_HESSIAN_SHELLS = 8


def separable_remainder(f: Objective, region: Region, slope: Array) -> Remainder:
    """A partial derivative depends on its own coordinate alone, so all are cut up at once."""
    anchor, shares = region.anchor[None], jnp.linspace(0, 1, _CELLS + 1)[:, None]
    edges = jnp.stack(
        [
            jnp.where(shares == 1, end[None], anchor + times(shares, end[None] - anchor))
            for end in (region.low, region.high)
        ]
    )
    low = jnp.concatenate([anchor, edges[0, 1:], edges[1, :-1], region.low[None]])
    high = jnp.concatenate([anchor, edges[0, :-1], edges[1, 1:], region.high[None]])
    found = jax.vmap(lambda low, high: enclose_function(f, low, high))(low, high)

    cells = Range(*(end[1:-1].reshape(2, _CELLS, -1) for end in found.gradient))
    envelope = envelopes.from_cells(edges - anchor[None], cells, slope)
    whole = mean_value_remainder(f, region, slope, *(end[-1:] for end in found.gradient))
    fine = envelopes.extremes(envelope, region, slope, f(region.anchor))
    return _with_values(_tighter(whole, fine), f(region.anchor), found)


def general_remainder(f: Objective, region: Region, slope: Array, curved: bool) -> Remainder:
    """By the gradient's range, and if `curved`, by Taylor's theorem too."""
    shells, value = jnp.arange(SHELLS + 1) / SHELLS, f(region.anchor)
    found = over_shells(lambda low, high: enclose_function(f, low, high), region, shells)
    remainder = mean_value_remainder(f, region, slope, *(end[1:] for end in found.gradient))
    if curved and (form := _taylor_form(f, region)) is not None:
        is_continuous = jnp.isfinite(remainder.high - remainder.low)
        gradient = Range(*(jnp.where(is_continuous, end[0], jnp.nan) for end in found.gradient))

        def bound(bend: Array) -> Remainder:
            envelope = envelopes.from_quadratic(region, gradient, bend, slope)
            return envelopes.extremes(envelope, region, slope, value)

        both = jax.vmap(bound)(envelopes.bound_by_diagonals(form, region))
        best = _tighter(*(jax.tree.map(itemgetter(i), both) for i in range(2)))
        contribution = (jnp.maximum(-form.lo, form.hi) @ region.reach) * region.reach
        remainder = _tighter(remainder, replace(best, contribution=contribution))
    return _within_range(_with_values(remainder, value, found), region, slope, value)


def _taylor_form(f: Objective, region: Region) -> Range | None:
    """The range of Q = ∫₀¹ (1 − t)·∇²f(anchor + t·d) dt, for which f gains ∇f(anchor)·d + dᵀQd."""
    shells = jnp.arange(_HESSIAN_SHELLS + 1) / _HESSIAN_SHELLS
    hessians = over_shells(lambda low, high: enclose_hessian(f, low, high), region, shells[1:])
    weights = -jnp.diff((1 - shells) ** 2)[:, None, None] / 2
    return None if hessians is None else Range(*((weights * end).sum(axis=0) for end in hessians))


def _tighter(a: Remainder, b: Remainder) -> Remainder:
    return Remainder(
        low=jnp.fmax(a.low, b.low),
        high=jnp.fmin(a.high, b.high),
        f_low=jnp.fmax(a.f_low, b.f_low),
        f_high=jnp.fmin(a.f_high, b.f_high),
        contribution=jnp.where(b.high - b.low < a.high - a.low, b.contribution, a.contribution),
    )


def _with_values(remainder: Remainder, value: Array, found: Enclosures) -> Remainder:
    """The first box is the anchor, which bounds the rounding in `value`. The last is the whole."""
    below, above = value - found.value.lo[0], found.value.hi[0] - value
    return replace(
        remainder,
        low=jnp.fmax(remainder.low - below, -jnp.inf),
        high=jnp.fmin(remainder.high + above, jnp.inf),
        f_low=jnp.fmax(remainder.f_low - below, found.value.lo[-1]),
        f_high=jnp.fmin(remainder.f_high + above, found.value.hi[-1]),
    )


def _within_range(remainder: Remainder, region: Region, slope: Array, value: Array) -> Remainder:
    """Cut the remainder to what f's own range allows, which in a wide box is far less.

    An infinite remainder stays so: a jump does not shrink with more samples, as a bend does.
    """
    least, most = region.span(slope)
    is_finite = jnp.isfinite(remainder.high - remainder.low)
    low = jnp.fmax(remainder.low, remainder.f_low - value - most)
    high = jnp.fmin(remainder.high, remainder.f_high - value - least)
    return replace(
        remainder,
        low=jnp.where(is_finite, low, remainder.low),
        high=jnp.where(is_finite, high, remainder.high),
    )
