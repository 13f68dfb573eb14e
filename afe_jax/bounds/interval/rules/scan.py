"""`lax.scan`: one scan of intervals forwards, and one of slopes backwards."""

import jax.numpy as jnp
from jax import lax

from afe_jax._jaxpr.steps import Step
from afe_jax._jaxpr.walker import varying_in_scan
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.rules.table import Enclose, Enclosure, Slopes

Values = list[Value]
Carried = tuple[Slopes, Slopes]  # at the constants, and at the carry


def enclose_scan(enclose: Enclose, step: Step, *operands: Value) -> Enclosure:
    body, length, reverse = (step.params[name] for name in ("jaxpr", "length", "reverse"))
    constants, start, inputs = step.split_scan(operands)
    _, varies, _ = varying_in_scan(step, [isinstance(x, Range) for x in operands])
    carried = len(start)

    def as_carry(values: Values) -> Values:
        return [ia.as_interval(x) if v else x for x, v in zip(values, varies, strict=True)]

    def forward(carry: Values, x: Values) -> tuple[Values, tuple[Values, Values]]:
        results, _ = enclose(body, [*constants, *carry, *x])
        return as_carry(results[:carried]), (carry, results[carried:])

    end, stacked = lax.scan(forward, as_carry(start), inputs, length, reverse)
    history, outputs = stacked

    def backward(slopes: Carried, saved: tuple[Values, Values, Slopes]) -> tuple[Carried, Slopes]:
        (totals, at_carry), (carry, x, at_outputs) = slopes, saved
        _, pull_back = enclose(body, [*constants, *carry, *x])
        terms, at_carry, at_x = step.split_scan(pull_back([*at_carry, *at_outputs]))
        totals = [None if a is None else ia.add(a, b) for a, b in zip(totals, terms, strict=True)]
        return (totals, at_carry), at_x

    def pullback(*outer: Range | None) -> Slopes:
        zeros = [
            ia.point(jnp.zeros_like(x.lo)) if isinstance(x, Range) else None for x in constants
        ]
        first: Carried = zeros, list(outer[:carried])
        saved = history, inputs, list(outer[carried:])
        (at_constants, at_start), at_inputs = lax.scan(backward, first, saved, length, not reverse)
        return [*at_constants, *at_start, *at_inputs]

    return [*end, *outputs], pullback
