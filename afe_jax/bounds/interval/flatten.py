"""Trace f into a jaxpr that has no calls, and whose steps on y are primitives with rules.

Custom derivatives and `stop_gradient` are dropped on the way, so the derivative of the flat jaxpr
is that of the function which f computes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.extend.source_info_util import user_context

from afe_jax._core.rounding import apply_equation
from afe_jax.bounds.interval import jaxprs, known, primitives
from afe_jax.bounds.interval.errors import is_from_jax, located_at
from afe_jax.bounds.interval.rules import REWRITES
from afe_jax.bounds.interval.rules.dtypes import check_types
from afe_jax.bounds.interval.rules.table import Operation, Rewrites
from afe_jax.bounds.interval.shifts import is_cancelling_shift


class _Value(NamedTuple):
    array: Any
    varies: bool  # with y


def flatten(f: Callable[[Array], Array], like: Array, rewrites: Rewrites = REWRITES) -> ClosedJaxpr:
    traced, inliner = jax.make_jaxpr(lambda y: f(y))(like), _Inliner(rewrites)
    return jax.make_jaxpr(lambda y: inliner.inline(traced, [_Value(y, True)], None)[0].array)(like)


class _Inliner:
    def __init__(self, rewrites: Rewrites) -> None:
        self.rewrites = rewrites

    def inline(self, closed: Any, inputs: Sequence[_Value], caller: Any) -> list[_Value]:
        """`caller` is the traceback of the user's call, while inside one of JAX's functions."""
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = (_Value(x, False) for x in getattr(closed, "consts", ()))
        values = dict(zip(jaxpr.constvars, constants, strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        equations = jaxprs.live_equations(jaxpr)
        unwrapped = known.find_unwrapped(equations)
        for position, equation in enumerate(equations):
            operands = [read(atom) for atom in equation.invars]
            origin = caller or equation.source_info.traceback
            with user_context(origin), located_at(origin):
                if not any(x.varies for x in operands):
                    outputs = _run(equation, operands)
                elif id(equation) in unwrapped:
                    replacement, atoms = unwrapped[id(equation)]
                    outputs = self.call(replacement, [read(atom) for atom in atoms], origin)
                else:
                    outputs = self.expand(equation, operands, caller)
                    if is_cancelling_shift(equations, position, jaxpr.outvars):
                        outputs = [_Value(primitives.middle(outputs[0].array), True)]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def expand(self, equation: JaxprEqn, operands: Sequence[_Value], caller: Any) -> list[_Value]:
        name, origin = equation.primitive.name, caller or equation.source_info.traceback
        varying = [x.varies for x in operands]
        if name in jaxprs.CALLS:
            if replacement := known.replace_call(equation, varying):
                return self.call(replacement, operands, origin)
            body = jaxprs.body_of(equation)
            return self.inline(body, operands, origin if is_from_jax(body) else caller)
        if name == "scan" or name in self.rewrites:
            check_types(Operation(equation))
        if name == "scan":
            return self.scan(equation.params, operands, caller)
        if name in self.rewrites and (
            rewritten := self.rewrites[name](Operation(equation), *varying)
        ):
            # A branch of a cond is the user's own code, with lines of its own.
            return self.call(rewritten, operands, caller if name == "cond" else origin)
        return _run(equation, operands)

    def call(
        self, function: Callable[..., Any], operands: Sequence[_Value], caller: Any
    ) -> list[_Value]:
        types = [jax.typeof(x.array) for x in operands]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]
        return self.inline(jax.make_jaxpr(function)(*shapes), operands, caller)

    def scan(self, params: dict[str, Any], operands: Sequence[_Value], caller: Any) -> list[_Value]:
        fixed, carried = jaxprs.count_fixed_and_carried(params)
        varying = jaxprs.varying_in_scan(params, [x.varies for x in operands])
        arrays = [x.array for x in operands]
        varies: list[bool] = []

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            inputs = list(map(_Value, [*arrays[:fixed], *carry, *x], varying))
            outputs = self.inline(params["jaxpr"], inputs, caller)
            varies[:] = [*varying[fixed : fixed + carried], *(x.varies for x in outputs[carried:])]
            return [x.array for x in outputs[:carried]], [x.array for x in outputs[carried:]]

        start, inputs = arrays[fixed : fixed + carried], arrays[fixed + carried :]
        end, outputs = lax.scan(step, start, inputs, params["length"], params["reverse"])
        return list(map(_Value, [*end, *outputs], varies))


def _run(equation: JaxprEqn, operands: Sequence[_Value]) -> list[_Value]:
    varies = any(x.varies for x in operands)
    return [_Value(x, varies) for x in apply_equation(equation, [x.array for x in operands])]
