"""Run a flat jaxpr on intervals, and keep a tape from which to enclose its slopes.

Between any two points of the box, each operation's output changes by some slope times the change
in its inputs. The rules enclose those slopes, and the tape multiplies them together.

A value that depends on y is a Range, and any other is a plain array. If `a is b`, the two are
equal at every y.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from afe_jax._jaxpr.steps import MOVES, Jaxpr, Step
from afe_jax._jaxpr.walker import Walker, varying_in_scan
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError, located_at
from afe_jax.bounds.interval.pieces import find_pieces
from afe_jax.bounds.interval.quotients import enclose_quotient
from afe_jax.bounds.interval.rules import RULES
from afe_jax.bounds.interval.rules.dtypes import check_types, fit_dtype
from afe_jax.bounds.interval.rules.table import Enclosure, Pullback, Slopes, Walked, rule

_Values = list[Value]
_Carried = tuple[Slopes, Slopes]  # at a scan's constants, and at its carry


def enclose(jaxpr: Jaxpr, inputs: Sequence[Value], tight_quotients: int = 0) -> Walked:
    """The jaxpr's outputs, and a map from slopes at its outputs to slopes at its inputs.

    If the only input is a box, the first `tight_quotients` scalar divisions get a tighter
    enclosure, each at the cost of two more backward passes.
    """
    walker = _Intervals([Range(*x) if isinstance(x, Range) else x for x in inputs], tight_quotients)
    outputs = walker.walk(jaxpr, walker.inputs)
    return outputs, partial(walker.pull_back, outputs)


class _Intervals(Walker[Value]):
    """`tape` has each step's operands, results and pullback. A Range's id names its variable."""

    def __init__(self, inputs: Sequence[Value], tight_quotients: int) -> None:
        self.inputs, self.tight_quotients = inputs, tight_quotients
        self.tape: list[tuple[Sequence[Value], Sequence[Value], Pullback]] = []
        self.computed: dict[Hashable, Sequence[Value]] = {}

    def apply(self, step: Step, operands: list[Value]) -> Sequence[Value]:
        if not any(isinstance(x, Range) for x in operands):
            return step.bind(*operands)
        if pieces := find_pieces(step, self):
            return self.function_of(pieces.x, *pieces.enclose(enclose))
        # Sharing repeated work also reveals that y[0] * y[0] is a square.
        if (key := _identity(step, operands)) not in self.computed or step.effects:
            with located_at(step):
                self.computed[key] = self.by_rule(step, operands)
        return self.computed[key]

    def by_rule(self, step: Step, operands: list[Value]) -> Sequence[Value]:
        if step.name not in RULES:
            raise UnsupportedPrimitiveError(step.name)
        check_types(step)
        varying = [x for x in operands if isinstance(x, Range)]
        is_quotient = step.name == "div" and len(varying) == 2 and step.dtype == jnp.float64
        if is_quotient and not step.shape and self.tight_quotients:
            self.tight_quotients -= 1
            (box,) = self.inputs
            slopes = [self.pull_back([x], [ia.point(1.0)])[0] for x in varying]
            return self.function_of(box, *enclose_quotient(box, *varying, *slopes))

        results, pullback = RULES[step.name](step, *operands)
        keep = Range._make if step.name in MOVES else ia.stored
        results = [
            keep(fit_dtype(x, aval.dtype)) if isinstance(x, Range) else x
            for x, aval in zip(results, step.out_types, strict=True)
        ]
        self.tape.append((operands, results, pullback))
        return results

    def function_of(self, x: Value, value: Range, slope: Range) -> list[Value]:
        """Record a result as a function of x alone, past the steps between them."""
        value, slope = ia.stored(value), ia.stored(slope)
        self.tape.append(([x], [value], lambda outer: [ia.multiply(outer, slope)]))
        return [value]

    def pull_back(self, outputs: Sequence[Value], output_slopes: Slopes) -> Slopes:
        """The slope at each input, or None where the input is a plain array."""
        slopes: dict[int, Range] = {}

        def accumulate(values: Sequence[Value], terms: Slopes) -> None:
            for x, term in zip(values, terms, strict=True):
                if isinstance(x, Range) and term is not None:
                    slopes[id(x)] = ia.add(slopes[id(x)], term) if id(x) in slopes else term

        def slope_at(x: Value) -> Range | None:
            if not isinstance(x, Range):
                return None
            return ia.stored(slopes[id(x)]) if id(x) in slopes else ia.point(jnp.zeros_like(x.lo))

        accumulate(outputs, output_slopes)
        for operands, results, pullback in reversed(self.tape):
            if any(id(x) in slopes for x in results):
                accumulate(operands, pullback(*map(slope_at, results)))
        return [slope_at(x) for x in self.inputs]


@rule("scan")
def _scan(step: Step, *operands: Value) -> Enclosure:
    """One scan of intervals forwards, and one of slopes backwards. Each walks the body."""
    body, length, reverse = (step.params[name] for name in ("jaxpr", "length", "reverse"))
    constants, start, inputs = step.split_scan(operands)
    _, varies, _ = varying_in_scan(step, [isinstance(x, Range) for x in operands])
    carried = len(start)

    def as_carry(values: _Values) -> _Values:
        return [ia.as_interval(x) if v else x for x, v in zip(values, varies, strict=True)]

    def forward(carry: _Values, x: _Values) -> tuple[_Values, tuple[_Values, _Values]]:
        results, _ = enclose(body, [*constants, *carry, *x])
        return as_carry(results[:carried]), (carry, results[carried:])

    end, stacked = lax.scan(forward, as_carry(start), inputs, length, reverse)
    history, outputs = stacked

    def backward(
        slopes: _Carried, saved: tuple[_Values, _Values, Slopes]
    ) -> tuple[_Carried, Slopes]:
        (totals, at_carry), (carry, x, at_outputs) = slopes, saved
        _, pull_back = enclose(body, [*constants, *carry, *x])
        terms, at_carry, at_x = step.split_scan(pull_back([*at_carry, *at_outputs]))
        totals = [None if a is None else ia.add(a, b) for a, b in zip(totals, terms, strict=True)]
        return (totals, at_carry), at_x

    def pullback(*outer: Range | None) -> Slopes:
        zeros = [
            ia.point(jnp.zeros_like(x.lo)) if isinstance(x, Range) else None for x in constants
        ]
        first: _Carried = zeros, list(outer[:carried])
        saved = history, inputs, list(outer[carried:])
        (at_constants, at_start), at_inputs = lax.scan(backward, first, saved, length, not reverse)
        return [*at_constants, *at_start, *at_inputs]

    return [*end, *outputs], pullback


def _identity(step: Step, operands: Sequence[Value]) -> Hashable:
    """Equal for two steps that surely give the same results."""
    arguments: list[Hashable] = list(map(id, operands))
    for place, (atom, aval) in enumerate(zip(step.invars, step.in_types, strict=True)):
        if isinstance(atom, Literal) and not aval.shape and aval.dtype == jnp.float64:
            arguments[place] = float(atom.val).hex()
    return step.name, *arguments, tuple(step.params.items())
