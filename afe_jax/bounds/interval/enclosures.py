"""The range of a scalar function, and of its gradient, over a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from afe_jax.bounds.interval.arithmetic import UNDERFLOW, Range, as_interval, is_defined, point
from afe_jax.bounds.interval.errors import USE_SEARCH
from afe_jax.bounds.interval.flatten import count_steps, flatten
from afe_jax.bounds.interval.walker import enclose

_TIGHT_QUOTIENTS = 4  # capped, so that compile time stays in proportion to the size of f
_MOST_STEPS = 400


class Enclosures(NamedTuple):
    value: Range  # () unbounded if f may be undefined in the box
    gradient: Range  # (n,) unbounded if f may jump, too


def enclose_function(f: Callable[[Array], Array], low: Array, high: Array) -> Enclosures:
    """For y and c in the box, f(y) − f(c) = g·(y − c) with g in `gradient`, across kinks too."""
    program = _flatten_unless_long(f, low)
    is_short = count_steps(program) <= _MOST_STEPS / _TIGHT_QUOTIENTS
    box = Range(_below_subnormal(low), -_below_subnormal(-high))
    (value,), pull_back = enclose(program, [box], _TIGHT_QUOTIENTS if is_short else 0)
    value, (slopes,) = as_interval(value), pull_back([point(1.0)])
    return Enclosures(
        _unbounded_unless(is_defined(value), value),
        _unbounded_unless(is_defined(value) & is_defined(slopes).all(), slopes),
    )


def enclose_value(f: Callable[[Array], Array], low: Array, high: Array) -> Range | None:
    """The range of f by one forward pass, infinite where f may have a pole or be undefined.

    None if f cannot be enclosed. The default search asks this of any f, so it never raises.
    """
    try:
        (value,), _ = enclose(_flatten_unless_long(f, low), [Range(low, high)])
    except Exception:  # Besides a missing rule, a rule may fail on a use that it did not foresee.
        return None
    value = as_interval(value)
    return _unbounded_unless(is_defined(value), value)


def _flatten_unless_long(f: Callable[[Array], Array], like: Array) -> ClosedJaxpr:
    program = flatten(f, like)
    if (steps := count_steps(program)) > _MOST_STEPS:
        raise ValueError(
            f"f has {steps:,} operations, but afe.bounds.Interval takes at most {_MOST_STEPS}, as "
            "more would take minutes to compile. Replace Python loops by array operations or "
            f"jax.lax.scan, or {USE_SEARCH}"
        )
    return program


def _below_subnormal(x: Array) -> Array:
    """XLA reads a subnormal as zero, even to compare it, so only its bits can tell it apart."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    size = bits & (2**63 - 1)
    return jnp.where((size > 0) & (size < 2**52), jnp.where(bits < 0, -UNDERFLOW, 0.0), x)


def _unbounded_unless(condition: Array, x: Range) -> Range:
    return Range(jnp.where(condition, x.lo, -jnp.inf), jnp.where(condition, x.hi, jnp.inf))
