"""The table of rules, keyed by primitive name, and three ways to add to it.

- `@rewrite` expresses a primitive by others. It needs no thought about rounding.
- `@elementwise` gives the range of an elementwise primitive and of its partial derivatives.
- `@rule` gives the ranges of any primitive's outputs, and a pullback for slopes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from afe_jax.bounds.interval.arithmetic import (
    Range,
    as_interval,
    defined_where,
    is_defined,
    multiply,
    sum_to_shape,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# From one slope per output to one per operand, with None where the operand is a constant.
Pullback = Callable[..., Sequence[Range | None]]
Enclosure = tuple[Sequence[Any], Pullback]

# The range, then a partial derivative's range per operand. These are computed only if needed.
Slope = Callable[[], Range] | int
Elementwise = tuple[Range, *tuple[Slope, ...]]

Rewrites = dict[str, Callable[..., Callable[..., Any] | None]]

RULES: dict[str, Callable[..., Enclosure]] = {}
ELEMENTWISE: set[str] = set()
REWRITES: Rewrites = {}


@dataclass(frozen=True)
class Operation:
    """An equation as a rule sees it. `enclose` is the walker, for rules with a jaxpr inside."""

    equation: JaxprEqn
    enclose: Any = None

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def input_types(self) -> list[Any]:
        return [atom.aval for atom in self.equation.invars]

    @property
    def output_types(self) -> list[Any]:
        return [variable.aval for variable in self.equation.outvars]

    def bind(self, *operands: Any) -> Any:
        return self.equation.primitive.bind(*operands, **self.params)


def rule(*names: str) -> Callable[[Function], Function]:
    """Register `function(operation, *operands) -> (outputs, pullback)`."""

    def register(function: Function) -> Function:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def rewrite(*names: str) -> Callable[[Function], Function]:
    """Register `function(operation, *whether each operand varies) -> an equivalent JAX function`.

    It may return None, to leave the operation to the rule of the same name.
    """

    def register(function: Function) -> Function:
        REWRITES.update(dict.fromkeys(names, function))
        return function

    return register


def elementwise(*names: str) -> Callable[[Function], Function]:
    """Register `function(operation, *intervals) -> (range, *slopes)`.

    A slope is +1, −1 or a function that returns an interval. Broadcasting and undefined operands
    are dealt with here.
    """

    def register(function: Function) -> Function:
        ELEMENTWISE.update(names)

        @rule(*names)
        def elementwise_rule(operation: Operation, *operands: Any) -> Enclosure:
            intervals = [as_interval(x) for x in operands]
            value, *slopes = function(operation, *intervals)
            defined = reduce(jnp.logical_and, map(is_defined, intervals))
            return [defined_where(defined, value)], chain_rule(operands, slopes)

        return function

    return register


def chain_rule(operands: Sequence[Any], slopes: Sequence[Slope]) -> Pullback:
    """The pullback of an elementwise operation."""

    def times(outer: Range, slope: Slope) -> Range:
        if isinstance(slope, int):
            return {1: outer, -1: Range(-outer.hi, -outer.lo)}[slope]
        return multiply(outer, slope())

    return lambda outer: [
        sum_to_shape(times(outer, slope), x.lo.shape) if isinstance(x, Range) else None
        for x, slope in zip(operands, slopes, strict=True)
    ]
