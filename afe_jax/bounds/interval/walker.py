"""Run a flat jaxpr on intervals, and keep a tape from which to enclose its slopes.

Between any two points of the box, each operation's output changes by some slope times the change
in its inputs. The rules enclose those slopes, and the tape multiplies them together.

A value that depends on y is a Range, and any other is a plain array. If `a is b`, the two are
equal at every y.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from afe_jax._core.rounding import apply_equation
from afe_jax.bounds.interval.arithmetic import Range, multiply
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError, located_at
from afe_jax.bounds.interval.jaxprs import live_equations
from afe_jax.bounds.interval.pieces import Pieces
from afe_jax.bounds.interval.quotients import enclose_quotient
from afe_jax.bounds.interval.rules import RULES
from afe_jax.bounds.interval.rules.dtypes import check_types, fit_dtype
from afe_jax.bounds.interval.rules.table import Operation
from afe_jax.bounds.interval.tape import Tape


def enclose(
    jaxpr: ClosedJaxpr, inputs: Sequence[Any], tight_quotients: int = 0
) -> tuple[list[Any], Callable[[Sequence[Any]], list[Any]]]:
    """The jaxpr's outputs, and a map from slopes at its outputs to slopes at its inputs.

    If the only input is a box, the first `tight_quotients` scalar divisions get a tighter
    enclosure, each at the cost of two more backward passes.
    """
    tape = Tape([Range(*x) if isinstance(x, Range) else x for x in inputs])
    outputs = _Walker(tape, tight_quotients).walk(jaxpr, tape.inputs)
    return outputs, partial(tape.pull_back, outputs)


class _Walker:
    def __init__(self, tape: Tape, tight_quotients: int) -> None:
        self.tape = tape
        self.tight_quotients = tight_quotients

    def walk(self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        computed: dict[Hashable, list[Any]] = {}
        makers = {id(variable): e for e in jaxpr.eqns for variable in e.outvars}
        for equation in live_equations(jaxpr):
            operands = [read(atom) for atom in equation.invars]
            if not any(isinstance(x, Range) for x in operands):
                outputs = apply_equation(equation, operands)
            elif (
                _chooses_by_y(equation, operands)
                and (pieces := Pieces(equation, makers, read)).is_continuous()
            ):
                outputs = [self.join(pieces)]
            else:
                # Sharing repeated work also reveals that y[0] * y[0] is a square.
                key = _fingerprint(equation, operands)
                if key not in computed or equation.effects:
                    with located_at(equation.source_info.traceback):
                        computed[key] = self.apply(equation, operands)
                outputs = computed[key]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def join(self, pieces: Pieces) -> Range:
        value, slope = pieces.enclose(enclose)
        self.tape.record([pieces.x], [value], lambda outer: [multiply(outer, slope)])
        return value

    def apply(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        name, operation = equation.primitive.name, Operation(equation, enclose)
        if name not in RULES:
            raise UnsupportedPrimitiveError(name)
        check_types(operation)
        if name == "div" and self.tight_quotients and _are_real_scalars(operation, operands):
            self.tight_quotients -= 1
            return [enclose_quotient(operands[0], operands[1], self.tape)]

        outputs, pullback = RULES[name](operation, *operands)
        outputs = [
            Range(*fit_dtype(x, aval.dtype)) if isinstance(x, Range) else x
            for x, aval in zip(outputs, operation.output_types, strict=True)
        ]
        self.tape.record(operands, outputs, pullback)
        return outputs


def _chooses_by_y(equation: JaxprEqn, operands: Sequence[Any]) -> bool:
    return equation.primitive.name == "select_n" and isinstance(operands[0], Range)


def _fingerprint(equation: JaxprEqn, operands: Sequence[Any]) -> Hashable:
    arguments = tuple(
        float(x).hex() if _is_float_literal(atom) else id(x)
        for atom, x in zip(equation.invars, operands, strict=True)
    )
    return equation.primitive, arguments, tuple(equation.params.items())


def _is_float_literal(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, Literal) and not aval.shape and aval.dtype == jnp.float64


def _are_real_scalars(operation: Operation, operands: Sequence[Any]) -> bool:
    result = operation.output_types[0]
    varying = all(isinstance(x, Range) for x in operands)
    return varying and not result.shape and result.dtype == jnp.float64
