"""Run a flat jaxpr on intervals, and keep a tape from which to enclose its slopes.

Between any two points of the box, each operation's output changes by some slope times the change
in its inputs. The rules enclose those slopes, and the tape multiplies them together.

A value that depends on y is a Range, and any other is a plain array. If `a is b`, the two are
equal at every y.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import jax.numpy as jnp
from jax.extend.core import Literal

from afe_jax._jaxpr.steps import MOVES, Jaxpr, Step
from afe_jax._jaxpr.walker import Walker
from afe_jax.bounds.interval.arithmetic import Range, Value, multiply, stored
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError, located_at
from afe_jax.bounds.interval.pieces import find_pieces
from afe_jax.bounds.interval.quotients import enclose_quotient
from afe_jax.bounds.interval.rules import RULES
from afe_jax.bounds.interval.rules.dtypes import check_types, fit_dtype
from afe_jax.bounds.interval.rules.scan import enclose_scan
from afe_jax.bounds.interval.rules.table import Walked
from afe_jax.bounds.interval.tape import Tape


def enclose(jaxpr: Jaxpr, inputs: Sequence[Value], tight_quotients: int = 0) -> Walked:
    """The jaxpr's outputs, and a map from slopes at its outputs to slopes at its inputs.

    If the only input is a box, the first `tight_quotients` scalar divisions get a tighter
    enclosure, each at the cost of two more backward passes.
    """
    tape = Tape([Range(*x) if isinstance(x, Range) else x for x in inputs])
    outputs = _Intervals(tape, tight_quotients).walk(jaxpr, tape.inputs)
    return outputs, partial(tape.pull_back, outputs)


class _Intervals(Walker[Value]):
    def __init__(self, tape: Tape, tight_quotients: int) -> None:
        self.tape, self.tight_quotients = tape, tight_quotients
        self.computed: dict[Hashable, Sequence[Value]] = {}

    def apply(self, step: Step, operands: list[Value]) -> Sequence[Value]:
        if not any(isinstance(x, Range) for x in operands):
            return step.bind(*operands)
        if pieces := find_pieces(step, self):
            value, slope = map(stored, pieces.enclose(enclose))
            self.tape.record([pieces.x], [value], lambda outer: [multiply(outer, slope)])
            return [value]
        # Sharing repeated work also reveals that y[0] * y[0] is a square.
        if (key := _identity(step, operands)) not in self.computed or step.effects:
            with located_at(step):
                self.computed[key] = self.by_rule(step, operands)
        return self.computed[key]

    def by_rule(self, step: Step, operands: list[Value]) -> Sequence[Value]:
        rule = partial(enclose_scan, enclose) if step.name == "scan" else RULES.get(step.name)
        if rule is None:
            raise UnsupportedPrimitiveError(step.name)
        check_types(step)
        varying = [x for x in operands if isinstance(x, Range)]
        is_quotient = step.name == "div" and len(varying) == 2 and step.dtype == jnp.float64
        if is_quotient and not step.shape and self.tight_quotients:
            self.tight_quotients -= 1
            return [enclose_quotient(varying[0], varying[1], self.tape)]

        results, pullback = rule(step, *operands)
        keep = Range._make if step.name in MOVES else stored
        results = [
            keep(fit_dtype(x, aval.dtype)) if isinstance(x, Range) else x
            for x, aval in zip(results, step.out_types, strict=True)
        ]
        self.tape.record(operands, results, pullback)
        return results


def _identity(step: Step, operands: Sequence[Value]) -> Hashable:
    """Equal for two steps that surely give the same results."""
    arguments: list[Hashable] = list(map(id, operands))
    for place, (atom, aval) in enumerate(zip(step.invars, step.in_types, strict=True)):
        if isinstance(atom, Literal) and not aval.shape and aval.dtype == jnp.float64:
            arguments[place] = float(atom.val).hex()
    return step.name, *arguments, tuple(step.params.items())
