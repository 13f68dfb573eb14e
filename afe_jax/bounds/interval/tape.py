"""A record of interval operations, and the chain rule run backwards over it."""

from collections.abc import Sequence

import jax.numpy as jnp

from afe_jax.bounds.interval.arithmetic import Range, Value, add, point, stored
from afe_jax.bounds.interval.rules.table import Pullback, Slopes


class Tape:
    """The operations applied to `inputs` so far. A Range's identity names its variable."""

    def __init__(self, inputs: Sequence[Value]) -> None:
        self.inputs = inputs
        self._records: list[tuple[Sequence[Value], Sequence[Value], Pullback]] = []

    def record(
        self, operands: Sequence[Value], results: Sequence[Value], pullback: Pullback
    ) -> None:
        self._records.append((operands, results, pullback))

    def pull_back(self, outputs: Sequence[Value], output_slopes: Slopes) -> Slopes:
        """The slope at each input, or None where the input is a plain array."""
        slopes: dict[int, Range] = {}

        def accumulate(values: Sequence[Value], terms: Slopes) -> None:
            for x, term in zip(values, terms, strict=True):
                if isinstance(x, Range) and term is not None:
                    slopes[id(x)] = add(slopes[id(x)], term) if id(x) in slopes else term

        def slope_at(x: Value) -> Range | None:
            if not isinstance(x, Range):
                return None
            return stored(slopes[id(x)]) if id(x) in slopes else point(jnp.zeros_like(x.lo))

        accumulate(outputs, output_slopes)
        for operands, results, pullback in reversed(self._records):
            if any(id(x) in slopes for x in results):
                accumulate(operands, pullback(*map(slope_at, results)))
        return [slope_at(x) for x in self.inputs]
