"""Exponentials, logarithms, trigonometric and hyperbolic functions, and their relatives."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.rules.table import Elementwise, elementwise

INF = math.inf


def _exp(x: Range) -> Range:
    return ia.keep_sign(ia.increasing(lax.exp, x), True)


def _cosh(x: Range) -> Range:
    return ia.increasing(lax.cosh, ia.magnitude(x))


def _log(x: Range) -> Range:
    return ia.increasing(lax.log, x, root=1)


def _logistic_slope(t: Array) -> Array:
    return lax.logistic(t) * lax.logistic(-t)


def _erf_slope(x: Range) -> Range:
    return ia.bell(lambda t: 2 / math.sqrt(math.pi) * lax.exp(-t * t), x)


def _one_minus_square(x: Range) -> Range:
    return ia.keep_sign(ia.subtract(ia.point(1.0), ia.power(x, 2)), True)


def _monotone_rule(
    name: str,
    function: Callable[[Array], Array],
    steepness: Callable[[Range], Range],
    root: float | None = 0.0,
    domain: Callable[[Range], Array] | None = None,
    image: tuple[float, float] | None = None,
    falls: bool = False,
) -> None:
    @elementwise(name)
    def monotone_rule(_: Step, x: Range) -> Elementwise:
        value = ia.increasing(function, Range(x.hi, x.lo) if falls else x, root)
        if image is not None:
            value = ia.clip(value, *image)
        if domain is not None:
            value = ia.defined_where(domain(x), value)
        return value, lambda: ia.negate(steepness(x)) if falls else steepness(x)


def _asin_slope(x: Range) -> Range:
    return ia.bell(lax.rsqrt, _one_minus_square(x))


def _within_one(x: Range) -> Array:
    return (x.lo >= -1) & (x.hi <= 1)


_monotone_rule("exp", lax.exp, _exp, root=None, image=(0, INF))
_monotone_rule("expm1", lax.expm1, _exp, image=(-1, INF))
_monotone_rule("log", lax.log, ia.reciprocal, root=1, domain=lambda x: x.lo > 0)
_monotone_rule(
    "log1p",
    lax.log1p,
    lambda x: ia.reciprocal(ia.add(ia.point(1.0), x)),
    domain=lambda x: x.lo > -1,
)
_monotone_rule("logistic", lax.logistic, partial(ia.bell, _logistic_slope), None, image=(0, 1))
_monotone_rule("erf", lax.erf, _erf_slope, image=(-1, 1))
_monotone_rule("sinh", lax.sinh, _cosh)
_monotone_rule(
    "tanh", lax.tanh, partial(ia.bell, lambda t: 4 * _logistic_slope(2 * t)), image=(-1, 1)
)
_monotone_rule("atan", lax.atan, partial(ia.bell, lambda t: 1 / (1 + t * t)))
_monotone_rule("asin", lax.asin, _asin_slope, domain=_within_one)
_monotone_rule("asinh", lax.asinh, partial(ia.bell, lambda t: 1 / jnp.hypot(1.0, t)))
_monotone_rule(
    "acosh",
    lax.acosh,
    lambda x: ia.bell(lambda t: lax.rsqrt(t - 1) * lax.rsqrt(t + 1), x),
    root=1,
    domain=lambda x: x.lo >= 1,
)
_monotone_rule(
    "atanh",
    lax.atanh,
    lambda x: ia.bell(lambda t: 1 / t, _one_minus_square(x)),
    domain=lambda x: (x.lo > -1) & (x.hi < 1),
)
_monotone_rule("acos", lax.acos, _asin_slope, None, _within_one, image=(0, INF), falls=True)
_monotone_rule("erfc", lax.erfc, _erf_slope, None, image=(0, 2), falls=True)


def _may_hold(x: Range, phase: float, period: float) -> Array:
    """Whether x may hold phase + k·period for some whole number k."""
    first, last = ((end - phase) / period for end in x)
    slack = 4 * ia.BASIC_ERROR * (1 + jnp.maximum(jnp.abs(first), jnp.abs(last)))
    return ~(jnp.ceil(first - slack) > last + slack)


def _wave(function: Callable[[Array], Array], crest: float, x: Range) -> Range:
    ends = ia.spanning([function(x.lo), function(x.hi)])
    lo = jnp.where(_may_hold(x, crest + math.pi, math.tau), -1.0, ends.lo)
    hi = jnp.where(_may_hold(x, crest, math.tau), 1.0, ends.hi)
    return ia.clip(Range(lo, hi), -1, 1)


_sin = partial(_wave, lax.sin, math.pi / 2)
_cos = partial(_wave, lax.cos, 0.0)
elementwise("sin")(lambda _, x: (_sin(x), lambda: _cos(x)))
elementwise("cos")(lambda _, x: (_cos(x), lambda: ia.negate(_sin(x))))
elementwise("cosh")(lambda _, x: (_cosh(x), lambda: ia.increasing(lax.sinh, x, root=0)))


@elementwise("tan")
def _tan(_: Step, x: Range) -> Elementwise:
    value = ia.defined_where(~_may_hold(x, math.pi / 2, math.pi), ia.increasing(lax.tan, x))
    return value, lambda: ia.add(ia.point(1.0), ia.power(value, 2))


@elementwise("afe_logaddexp")
def _logaddexp(_: Step, x: Range, y: Range) -> Elementwise:
    def at(a: Array, b: Array) -> Range:
        gap = ia.point(jnp.where(a == b, 0.0, a - b))
        return ia.add(ia.point(jnp.maximum(a, b)), ia.bell(lambda t: lax.log1p(lax.exp(-t)), gap))

    def share(a: Range, b: Range) -> Range:
        return ia.clip(ia.increasing(lax.logistic, ia.subtract(a, b)), 0, 1)

    value = Range(at(x.lo, y.lo).lo, at(x.hi, y.hi).hi)
    return value, lambda: share(x, y), lambda: share(y, x)


@elementwise("afe_xlogy")
def _xlogy(_: Step, x: Range, y: Range) -> Elementwise:
    if x is y:
        return _xlogx(x), lambda: _log(x), 1
    logarithm = ia.defined_where(y.lo > 0, _log(y))
    return ia.multiply(x, logarithm), lambda: logarithm, lambda: ia.multiply(x, ia.reciprocal(y))


def _xlogx(x: Range) -> Range:
    """Convex, zero at 0, and least at 1/e."""
    left, right = (jnp.where(end == 0, 0.0, end * lax.log(end)) for end in x)
    holds_minimum = (x.lo <= 1 / math.e) & (x.hi >= 1 / math.e)
    least = jnp.where(holds_minimum, -1 / math.e, jnp.minimum(left, right))
    value = ia.outward(least, jnp.maximum(left, right), ia.LIBRARY_ERROR)
    return ia.defined_where(x.lo >= 0, ia.keep_sign(value, x.lo >= 1, x.hi <= 1))
