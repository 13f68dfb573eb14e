"""Run a jaxpr on intervals, and keep a tape from which to enclose its slopes.

Between any two points of the box, each operation's output changes by some slope times the change
in its inputs. The rules enclose those slopes, and the tape multiplies them together.

A value that depends on y is a Range, and any other is a plain array. If `a is b`, the two are
equal at every y.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from afe_jax.bounds.interval.arithmetic import Range, defined_where, is_defined, point
from afe_jax.bounds.interval.quotients import enclose_quotient
from afe_jax.bounds.interval.rules import REWRITES, RULES
from afe_jax.bounds.interval.rules.calls import CALLS, body_of, rule_name
from afe_jax.bounds.interval.rules.dtypes import check_types, fit_dtype
from afe_jax.bounds.interval.rules.table import Operation, UnsupportedPrimitiveError
from afe_jax.bounds.interval.shifts import is_cancelling_shift
from afe_jax.bounds.interval.tape import Tape

HARMLESS_EFFECTS = {"debug_callback", "debug_print"}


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

        equations = _live_equations(jaxpr)
        computed: dict[Hashable, list[Any]] = {}
        for position, equation in enumerate(equations):
            operands = [read(atom) for atom in equation.invars]
            if not any(isinstance(x, Range) for x in operands):
                outputs = _run(equation, operands)
            elif is_cancelling_shift(equations, position, jaxpr.outvars):
                outputs = [_midpoint(*self.apply(equation, operands))]
            else:
                # Sharing repeated work also reveals that y[0] * y[0] is a square.
                key = _fingerprint(equation, operands)
                if key not in computed or equation.effects:
                    computed[key] = self.apply(equation, operands)
                outputs = computed[key]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        name = rule_name(equation)
        operation = Operation(equation, enclose)
        if name in CALLS:
            return self.walk(body_of(equation), operands)
        if name not in RULES and name not in REWRITES:
            raise UnsupportedPrimitiveError(name)
        check_types(name, operation)
        if name in REWRITES and (rewritten := REWRITES[name](operation, *operands)) is not None:
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operation.input_types]
            return self.walk(jax.make_jaxpr(rewritten)(*shapes), operands)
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


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    needed = {id(atom) for atom in jaxpr.outvars}
    live = []
    for equation in reversed(jaxpr.eqns):
        has_effect = equation.effects and equation.primitive.name not in HARMLESS_EFFECTS
        if has_effect or any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(atom) for atom in equation.invars)
            live.append(equation)
    return live[::-1]


def _run(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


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


def _midpoint(x: Range) -> Range:
    middle = x.lo / 2 + x.hi / 2
    return defined_where(is_defined(x), point(jnp.where(jnp.isfinite(middle), middle, 0.0)))
