"""`lax.scan`: one scan of intervals forwards, and one of slopes backwards."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.jaxprs import count_fixed_and_carried
from afe_jax.bounds.interval.rules.table import Enclosure, Operation, rule


@rule("scan")
def _scan(operation: Operation, *operands: Any) -> Enclosure:
    params = operation.params
    fixed, carried = count_fixed_and_carried(params)
    constants, inputs = list(operands[:fixed]), list(operands[fixed + carried :])

    def run_body(carry: list[Any], x: list[Any]) -> tuple[list[Any], Any]:
        return operation.enclose(params["jaxpr"], [*constants, *carry, *x])

    # A carry that starts as a constant may come to depend on y. A counter never does.
    start = list(operands[fixed : fixed + carried])
    one_input = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    while not all(isinstance(x, Range) for x in start):
        after = jax.eval_shape(lambda c, x: run_body(c, x)[0][:carried], start, one_input)
        widened = _intervals_like(start, after)
        if list(map(type, widened)) == list(map(type, start)):
            break
        start = widened

    def forward(carry: list[Any], x: list[Any]) -> tuple[list[Any], Any]:
        results, _ = run_body(carry, x)
        return _intervals_like(results[:carried], carry), (carry, results[carried:])

    length, reverse = params["length"], params["reverse"]
    end, (history, outputs) = lax.scan(forward, start, inputs, length, reverse)

    def backward(slopes: Any, saved: Any) -> tuple[Any, list[Any]]:
        (at_constants, at_carry), (carry, x, at_outputs) = slopes, saved
        _, pull_back = run_body(carry, x)
        new = pull_back([*at_carry, *at_outputs])
        at_constants = [
            None if total is None else ia.add(total, term)
            for total, term in zip(at_constants, new[:fixed], strict=True)
        ]
        return (at_constants, new[fixed : fixed + carried]), new[fixed + carried :]

    def pullback(*outer: Range | None) -> list[Range | None]:
        zeros = [
            ia.point(jnp.zeros_like(x.lo)) if isinstance(x, Range) else None for x in constants
        ]
        saved = history, inputs, list(outer[carried:])
        (at_constants, at_start), at_inputs = lax.scan(
            backward, (zeros, list(outer[:carried])), saved, length, not reverse
        )
        return [*at_constants, *at_start, *at_inputs]

    return [*end, *outputs], pullback


def _intervals_like(values: Sequence[Any], models: Sequence[Any]) -> list[Any]:
    return [
        ia.as_interval(x) if isinstance(model, Range) else x
        for x, model in zip(values, models, strict=True)
    ]
