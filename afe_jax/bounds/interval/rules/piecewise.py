"""Kinks, steps, comparisons and choices.

A kink's slope is the hull of its one-sided slopes. A step's slope is zero if its output is the
same all over the box, and undefined otherwise. A boolean is an interval within [0, 1].
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.dtypes import is_discrete
from afe_jax.bounds.interval.rules.table import (
    Elementwise,
    Enclosure,
    Operation,
    chain_rule,
    elementwise,
    rule,
)


def indicator(surely: Array, possibly: Array) -> Range:
    return Range(surely.astype(jnp.float64), possibly.astype(jnp.float64))


def jump_slope(value: Range) -> Range:
    return ia.point(jnp.where(value.lo == value.hi, 0.0, jnp.nan))


def step(value: Range, operands: int = 1) -> Elementwise:
    return value, *[partial(jump_slope, value)] * operands


def truncate(x: Array) -> Array:
    return jnp.where(x < 0, jnp.ceil(x), jnp.floor(x))


@elementwise("abs")
def _abs(_: Operation, x: Range) -> Elementwise:
    return ia.magnitude(x), lambda: Range(
        jnp.where(x.lo > 0, 1.0, -1.0), jnp.where(x.hi < 0, -1.0, 1.0)
    )


def _exceeds(x: Range, y: Range) -> Range:
    """The slope of max(x, y) in x. A tie may go either way."""
    return indicator(x.lo > y.hi, x.hi >= y.lo)


@elementwise("max")
def _max(_: Operation, x: Range, y: Range) -> Elementwise:
    return Range(*map(jnp.maximum, x, y)), lambda: _exceeds(x, y), lambda: _exceeds(y, x)


@elementwise("min")
def _min(_: Operation, x: Range, y: Range) -> Elementwise:
    return Range(*map(jnp.minimum, x, y)), lambda: _exceeds(y, x), lambda: _exceeds(x, y)


@elementwise("floor", "ceil", "round", "sign")
def _staircase(operation: Operation, x: Range) -> Elementwise:
    return step(Range(*map(operation.bind, x)))


@elementwise("convert_element_type")
def _convert(operation: Operation, x: Range) -> Elementwise:
    source, target = operation.input_types[0].dtype, operation.output_types[0].dtype
    if target == jnp.bool_:
        return step(indicator(~ia.holds_zero(x), ~ia.is_zero(x)))
    if is_discrete(target):
        return step(Range(*map(truncate, x)))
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
def _predicate(operation: Operation, *operands: Range) -> Elementwise:
    if operation.output_types[0].dtype != jnp.bool_:
        raise UnsupportedPrimitiveError(operation.name, "on the bits of an integer")
    return step(PREDICATES[operation.name](*operands), len(operands))


@rule("select_n")
def _select(_: Operation, *operands: Any) -> Enclosure:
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
def _middle(_: Operation, x: Range) -> Enclosure:
    middle = x.lo / 2 + x.hi / 2
    constant = ia.point(jnp.where(jnp.isfinite(middle), middle, 0.0))
    return [ia.defined_where(ia.is_defined(x), constant)], lambda _: [None]
