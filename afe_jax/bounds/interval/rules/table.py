"""The table of rules, keyed by primitive name, and three ways to add to it.

- `@rewrite` expresses a primitive by others. It needs no thought about rounding.
- `@elementwise` gives the range of an elementwise primitive and of its partial derivatives.
- `@rule` gives the ranges of any primitive's outputs, and a pullback for slopes.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax.numpy as jnp

from afe_jax._jaxpr.steps import Jaxpr, Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value

F = TypeVar("F")
Formula = Callable[..., Any]  # a JAX function of arrays

Slopes = Sequence[Any]  # a Range for each value that depends on y, and None for the others
Pullback = Callable[..., Slopes]  # from one slope per output to one per operand
Enclosure = tuple[Sequence[Value], Pullback]
Walked = tuple[list[Value], Callable[[Slopes], Slopes]]
Enclose = Callable[[Jaxpr, Sequence[Value]], Walked]  # the walker, for a rule with a jaxpr inside

# The range, then a partial derivative's range per operand. These are computed only if needed.
Slope = Callable[[], Range] | int
Elementwise = tuple[Range, *tuple[Slope, ...]]

Rewrites = dict[str, Callable[..., Formula | None]]

RULES: dict[str, Callable[..., Enclosure]] = {}
ELEMENTWISE: set[str] = set()
REWRITES: Rewrites = {}


def _enter(table: dict[str, F], names: Sequence[str], function: F) -> F:
    table.update(dict.fromkeys(names, function))
    return function


def rule(*names: str) -> Callable[[Callable[..., Enclosure]], object]:
    """Register `function(step, *operands) -> (outputs, pullback)`."""
    return partial(_enter, RULES, names)


def rewrite(*names: str) -> Callable[[Callable[..., Formula | None]], object]:
    """Register `function(step, *whether each operand varies) -> an equivalent JAX function`.

    It may return None, to leave the step to the rule of the same name.
    """
    return partial(_enter, REWRITES, names)


def elementwise(*names: str) -> Callable[[Callable[..., Elementwise]], object]:
    """Register `function(step, *intervals) -> (range, *slopes)`.

    A slope is +1, −1 or a function that returns an interval. Broadcasting and undefined operands
    are dealt with here.
    """
    ELEMENTWISE.update(names)
    return lambda function: rule(*names)(partial(_elementwise, function))


def _elementwise(function: Callable[..., Elementwise], step: Step, *operands: Value) -> Enclosure:
    intervals = [ia.as_interval(x) for x in operands]
    value, *slopes = function(step, *intervals)
    defined = reduce(jnp.logical_and, map(ia.is_defined, intervals))
    return [ia.defined_where(defined, value)], chain_rule(operands, slopes)


def chain_rule(operands: Sequence[Value], slopes: Sequence[Slope]) -> Pullback:
    """The pullback of an elementwise operation."""

    def times(outer: Range, slope: Slope) -> Range:
        if isinstance(slope, int):
            return {1: outer, -1: ia.negate(outer)}[slope]
        return ia.multiply(outer, slope())

    return lambda outer: [
        ia.sum_to_shape(times(outer, slope), x.lo.shape) if isinstance(x, Range) else None
        for x, slope in zip(operands, slopes, strict=True)
    ]
