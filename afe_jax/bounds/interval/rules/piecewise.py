"""Kinks, steps, comparisons and choices.

A kink's slope is the hull of its one-sided slopes. A step's slope is zero if its output is the
same all over the box, and undefined otherwise. A boolean is an interval within [0, 1].
"""

from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.dtypes import is_discrete
from afe_jax.bounds.interval.rules.table import (
    Elementwise,
    Enclosure,
    chain_rule,
    elementwise,
    rule,
)


def indicator(surely: Array, possibly: Array) -> Range:
    return Range(surely.astype(jnp.float64), possibly.astype(jnp.float64))


def jump_slope(value: Range) -> Range:
    return ia.point(jnp.where(value.lo == value.hi, 0.0, jnp.nan))


def staircase(value: Range, operands: int = 1) -> Elementwise:
    return value, *[partial(jump_slope, value)] * operands


def truncate(x: Array) -> Array:
    return jnp.where(x < 0, jnp.ceil(x), jnp.floor(x))


@elementwise("abs")
def _abs(_: Step, x: Range) -> Elementwise:
    return ia.magnitude(x), lambda: Range(
        jnp.where(x.lo > 0, 1.0, -1.0), jnp.where(x.hi < 0, -1.0, 1.0)
    )


def _exceeds(x: Range, y: Range) -> Range:
    """The slope of max(x, y) in x. A tie may go either way."""
    return indicator(x.lo > y.hi, x.hi >= y.lo)


@elementwise("max", "min")
def _extreme(step: Step, x: Range, y: Range) -> Elementwise:
    pick, (a, b) = (jnp.maximum, (x, y)) if step.name == "max" else (jnp.minimum, (y, x))
    return Range(*map(pick, x, y)), lambda: _exceeds(a, b), lambda: _exceeds(b, a)


@elementwise("floor", "ceil", "round", "sign")
def _rounding(step: Step, x: Range) -> Elementwise:
    return staircase(Range(*(step.bind(end)[0] for end in x)))


@elementwise("convert_element_type")
def _convert(step: Step, x: Range) -> Elementwise:
    source, target = step.in_types[0].dtype, step.dtype
    if target == jnp.bool_:
        return staircase(indicator(~ia.holds_zero(x), ~ia.is_zero(x)))
    if is_discrete(target):
        return staircase(Range(*map(truncate, x)))
    if target == jnp.float64 or source == jnp.bool_:
        return x, 1
    # Rounding to a narrower float is a fine staircase. XLA may also skip it, so allow for both.
    limits = jnp.finfo(target)
    slack = ia.magnitude(x).hi * float(limits.eps) + float(limits.tiny)
    fits = ia.magnitude(x).hi <= float(limits.max)
    value = ia.defined_where(fits, Range(x.lo - slack, x.hi + slack))
    return value, lambda: jump_slope(x)


def _less(x: Range, y: Range) -> Range:
    return indicator(x.hi < y.lo, x.lo < y.hi)


def _equal(x: Range, y: Range) -> Range:
    if x is y:  # As in isnan.
        return ia.point(jnp.ones_like(x.lo))
    return indicator((x.lo == y.hi) & (x.hi == y.lo), (x.lo <= y.hi) & (y.lo <= x.hi))


def _not(x: Range) -> Range:
    return Range(1 - x.hi, 1 - x.lo)


def _is_finite(x: Range) -> Range:
    return indicator(lax.is_finite(x.lo) & lax.is_finite(x.hi), ia.is_defined(x))


PREDICATES: dict[str, Callable[..., Range]] = {
    "lt": _less,
    "gt": lambda x, y: _less(y, x),
    "le": lambda x, y: _not(_less(y, x)),
    "ge": lambda x, y: _not(_less(x, y)),
    "eq": _equal,
    "ne": lambda x, y: _not(_equal(x, y)),
    "is_finite": _is_finite,
    "not": _not,
    "and": lambda x, y: Range(*map(jnp.minimum, x, y)),
    "or": lambda x, y: Range(*map(jnp.maximum, x, y)),
    "xor": lambda x, y: _not(_equal(x, y)),
}


@elementwise(*PREDICATES)
def _predicate(step: Step, *operands: Range) -> Elementwise:
    if step.dtype != jnp.bool_:
        raise UnsupportedPrimitiveError(step.name, "on the bits of an integer")
    return staircase(PREDICATES[step.name](*operands), len(operands))


@rule("select_n")
def _select(_: Step, *operands: Value) -> Enclosure:
    """The hull of the cases that may be taken. The others may even be undefined."""
    which, *cases = map(ia.as_interval, operands)
    clamped = ia.clip(which, 0, len(cases) - 1)
    possible = [(clamped.lo <= k) & (k <= clamped.hi) for k in range(len(cases))]
    pairs = list(zip(possible, cases, strict=True))
    lo = reduce(jnp.minimum, [jnp.where(taken, case.lo, jnp.inf) for taken, case in pairs])
    hi = reduce(jnp.maximum, [jnp.where(taken, case.hi, -jnp.inf) for taken, case in pairs])
    defined = reduce(jnp.logical_and, [~taken | ia.is_defined(case) for taken, case in pairs])
    slopes = [partial(indicator, taken & (which.lo == which.hi), taken) for taken in possible]
    value = ia.defined_where(defined & ia.is_defined(which), Range(lo, hi))
    return [value], chain_rule(operands, [partial(jump_slope, which), *slopes])


@rule("afe_middle")
def _middle(_: Step, x: Range) -> Enclosure:
    middle = ia.centre(x)
    constant = ia.point(jnp.where(jnp.isfinite(middle), middle, 0.0))
    return [ia.defined_where(ia.is_defined(x), constant)], lambda _: [None]
