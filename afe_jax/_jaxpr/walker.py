"""The one loop that evaluates a jaxpr. An analysis subclasses `Walker`, and gives its rules."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import jax
from jax.extend.core import Literal

from afe_jax._jaxpr.steps import CALLS, Atom, Graph, Jaxpr, Step, graph_of, opened, reading
from afe_jax._numerics.pytree import updated

V = TypeVar("V")
Arrays = list[jax.Array]


class Walker(Generic[V]):
    """Runs a jaxpr on values of type V.

    A step goes to the method `on_call`, `on_scan` or `on_cond` if it is of that kind and the method
    exists, and else to `default`. Each jaxpr is walked by a shallow copy with its own `graph`.
    """

    skips_dead_steps = True
    graph: Graph
    _values: dict[Atom, V]

    def constant(self, value: jax.Array) -> V:
        return cast(V, value)

    def default(self, step: Step, operands: list[V]) -> Sequence[V]:
        raise NotImplementedError

    def on_call(self, step: Step, operands: list[V]) -> Sequence[V]:
        return self.walk(step.inner[0], operands)

    def apply(self, step: Step, operands: list[V]) -> Sequence[V]:
        kind = "call" if step.name in CALLS else step.name
        return getattr(self, f"on_{kind}", self.default)(step, operands)

    def read(self, atom: Atom) -> V:
        return self.constant(atom.val) if isinstance(atom, Literal) else self._values[atom]

    def walk(
        self, jaxpr: Jaxpr, inputs: Sequence[V], constants: Sequence[V] | None = None
    ) -> list[V]:
        """The jaxpr's outputs. By default its constants are those that it closes over."""
        with reading("a traced function"):
            if constants is None:
                constants = list(map(self.constant, getattr(jaxpr, "consts", ())))
            variables = *opened(jaxpr).constvars, *opened(jaxpr).invars
            values: dict[Atom, V] = dict(zip(variables, (*constants, *inputs), strict=True))
            scope = updated(self, graph=(graph := graph_of(jaxpr)), _values=values)
            for step in graph.live if self.skips_dead_steps else graph.steps:
                results = scope.apply(step, list(map(scope.read, step.invars)))
                values.update(zip(step.outvars, results, strict=True))
            return list(map(scope.read, graph.outvars))


class Dependence(Walker[bool]):
    """Finds which values depend on the marked inputs, and notes which steps do."""

    def __init__(self) -> None:
        self.varying: list[Step] = []
        self.fixed: list[Step] = []

    def constant(self, value: jax.Array) -> bool:
        return False

    def default(self, step: Step, operands: list[bool]) -> list[bool]:
        (self.varying if any(operands) else self.fixed).append(step)
        return [any(operands)] * len(step.outvars)


def varying_in_scan(scan: Step, varying: Sequence[bool]) -> tuple[list[bool], ...]:
    """`split_scan` for which inputs of the body vary. A carry may come to; a counter never does."""
    fixed, carry, rows = scan.split_scan(varying)
    while True:
        after = Dependence().walk(scan.params["jaxpr"], [*fixed, *carry, *rows])
        if (grown := list(map(max, carry, after))) == carry:
            return fixed, carry, rows
        carry = grown


class Tracked(NamedTuple):
    array: jax.Array
    varies: bool  # with the input


class Evaluator(Walker[Tracked]):
    """Computes the jaxpr with JAX. A subclass changes the steps that depend on the input."""

    def constant(self, value: jax.Array) -> Tracked:
        return Tracked(value, False)

    def apply(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        if any(x.varies for x in operands):
            return super().apply(step, operands)
        return Evaluator.default(self, step, operands)

    def default(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        varies = any(x.varies for x in operands)
        return [Tracked(x, varies) for x in step.bind(*(x.array for x in operands))]

    def on_scan(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        fixed, start, rows = step.split_scan([x.array for x in operands])
        in_fixed, in_carry, in_rows = varying_in_scan(step, [x.varies for x in operands])
        varies: list[bool] = []

        def body(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            inputs = map(Tracked, [*fixed, *carry, *row], [*in_fixed, *in_carry, *in_rows])
            results = self.walk(step.params["jaxpr"], list(inputs))
            varies[:] = [*in_carry, *(x.varies for x in results[len(carry) :])]
            arrays = [x.array for x in results]
            return arrays[: len(carry)], arrays[len(carry) :]

        end, stacked = jax.lax.scan(
            body, start, rows, step.params["length"], step.params["reverse"]
        )
        return list(map(Tracked, [*end, *stacked], varies))
