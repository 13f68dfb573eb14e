"""The gamma function's relatives, inverse error functions and angles."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.table import Elementwise, elementwise, rewrite

LGAMMA_LOWEST_AT, LGAMMA_LOWEST = 1.4616321449683623, -0.12148629053584961


def _between_ends(function: Callable[[Array], Array], x: Range) -> Range:
    """The image under a monotone function. One call for both ends halves the compiling."""
    return ia.spanning(list(function(jnp.stack(x))))


def _of_gamma_kind(x: Range, image: Range) -> Range:
    """For x > 0. Near their roots, these functions have a small error but not a relative one."""
    return ia.defined_where(x.lo > 0, ia.add(image, Range(*jnp.array([-1, 1]) * ia.LIBRARY_ERROR)))


def _digamma(x: Range) -> Range:
    return _of_gamma_kind(x, _between_ends(lax.digamma, x))


def _polygamma(order: Array, x: Range) -> Range:
    order, *ends = jnp.broadcast_arrays(order, *x)
    image = _between_ends(partial(lax.polygamma, jnp.stack([order, order])), Range(*ends))
    return _of_gamma_kind(x, image)


@elementwise("lgamma")
def _lgamma(_: Step, x: Range) -> Elementwise:
    ends = _between_ends(lax.lgamma, x)
    turns = (x.lo <= LGAMMA_LOWEST_AT) & (x.hi >= LGAMMA_LOWEST_AT)
    image = Range(jnp.where(turns, LGAMMA_LOWEST, ends.lo), ends.hi)
    return _of_gamma_kind(x, image), lambda: _digamma(x)


elementwise("digamma")(lambda _, x: (_digamma(x), lambda: _polygamma(jnp.ones(()), x)))
elementwise("polygamma")(lambda _, k, x: (_polygamma(k.lo, x), 1, lambda: _polygamma(k.lo + 1, x)))


@rewrite("polygamma")
def _fixed_order(step: Step, order_varies: bool, _: bool) -> None:
    if order_varies:
        raise UnsupportedPrimitiveError(step.name, "of an order that depends on mu")


def _gaussian_growth(z: Range, rate: float, factor: float) -> Range:
    """factor·exp(rate·z²)"""
    exponent = ia.multiply(ia.point(rate), ia.power(z, 2))
    return ia.increasing(lambda t: factor * lax.exp(t), exponent)


@elementwise("afe_ndtri")
def _ndtri(_: Step, p: Range) -> Elementwise:
    z = ia.defined_where((p.lo > 0) & (p.hi < 1), _between_ends(ndtri, p))
    return z, lambda: _gaussian_growth(z, 0.5, math.sqrt(math.tau))


@elementwise("erf_inv")
def _erfinv(_: Step, x: Range) -> Elementwise:
    def accurate(t: Array) -> Array:  # XLA's own loses digits near ±1.
        tail = -jnp.sign(t) * math.sqrt(0.5) * ndtri((1 - jnp.abs(t)) / 2)
        return jnp.where(jnp.abs(t) < 0.5, lax.erf_inv(t), tail)

    z = ia.defined_where((x.lo > -1) & (x.hi < 1), _between_ends(accurate, x))
    return z, lambda: _gaussian_growth(z, 1.0, math.sqrt(math.pi) / 2)


@elementwise("atan2")
def _angle(_: Step, y: Range, x: Range) -> Elementwise:
    """Off the negative axis, where it jumps, a box is seen between two of its corners."""
    image = ia.spanning([lax.atan2(a, b) for a in y for b in x])

    def over_square(top: Range) -> Range:
        return ia.multiply(top, ia.reciprocal(ia.add(ia.power(x, 2), ia.power(y, 2))))

    value = ia.defined_where((x.lo > 0) | ~ia.holds_zero(y), image)
    return value, lambda: over_square(x), lambda: over_square(ia.negate(y))
