"""A `where` that changes formula without a jump, as in elu or Huber's loss.

If the choice and both formulas depend on one array x alone, and the formulas agree at each switch
in exact arithmetic, then the slope in x is the hull of the slopes on the pieces between switches.
"""

import itertools
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from afe_jax._jaxpr.steps import Atom, Step, type_of
from afe_jax._jaxpr.walker import Walker
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.rules.table import ELEMENTWISE, Enclose

Exact = Fraction | bool | None  # None if it is not known
_MOST_STEPS = 40
_ORDER = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_EXACT: dict[str, Callable[..., Fraction | int | None]] = {
    "abs": abs, "add": operator.add, "and": min, "div": lambda a, b: a / b if b else None,
    "max": max, "min": min, "mul": operator.mul, "neg": operator.neg, "not": operator.not_,
    "or": max, "square": lambda a: a * a, "sub": operator.sub,
    "exp": {0: 1}.get, "log": {1: 0}.get, "sqrt": {0: 0, 1: 1}.get,
    **dict.fromkeys(["expm1", "log1p", "sin", "tanh"], {0: 0}.get),
}  # fmt: skip


def find_pieces(step: Step, walker: Walker[Value]) -> "Pieces | None":
    """None unless the step chooses by y, and is proved to be continuous."""
    if step.name != "select_n" or step.dtype != np.float64:
        return None
    atom, is_compared = step.invars[0], False
    while isinstance(x := walker.read(atom), Range):
        maker = walker.graph.makers.get(id(atom))
        if maker is None or maker.name not in (*_ORDER, "abs", "and", "or", "not"):
            if not is_compared or type_of(atom).dtype != np.float64:
                return None
            return pieces if (pieces := Pieces(step, x, walker)).is_continuous() else None
        is_compared |= maker.name in _ORDER
        atom = next(a for a in maker.invars if isinstance(walker.read(a), Range))
    return None


class Pieces:
    """The formulas in x behind one `select_n`."""

    def __init__(self, select: Step, x: Range, walker: Walker[Value]) -> None:
        self.x, self._result = x, select.outvars[0]
        self._makers, self._read = walker.graph.makers, walker.read
        self._steps: dict[int, Step] = {}
        self._tests: dict[int, Callable[[Fraction], bool]] = {}
        self._switches: set[Fraction] = set()

    def is_continuous(self) -> bool:
        if not self._collect(self._makers[id(self._result)]) or not self._switches:
            return False
        probes = self._probes()
        for i, switch in enumerate(sorted(self._switches)):
            sides = (probes[i], switch, probes[i + 1])
            values = {self._exactly(self._result, switch, probe, {}) for probe in sides}
            if len(values) > 1 or None in values:
                return False
        return True

    def enclose(self, walk: Enclose) -> tuple[Range, Range]:
        """The result's range and its slope in x. `walk` is the walker."""
        x, values, slopes, nothing = self.x, [], [], Range(*jnp.array([math.inf, -math.inf]))
        ends = itertools.pairwise([-math.inf, *map(float, sorted(self._switches)), math.inf])
        for (start, end), probe in zip(ends, self._probes(), strict=True):
            formula = jax.make_jaxpr(partial(self._formula, probe))(x.lo)
            (value,), pull_back = walk(formula, [ia.clip(x, start, end)])
            (slope,) = pull_back([ia.point(jnp.ones_like(x.lo))])
            is_apart = (x.hi < start) | (x.lo > end)
            values.append(ia.choose(is_apart, nothing, ia.as_interval(value)))
            slopes.append(ia.choose(is_apart, nothing, slope))
        value, slope = (reduce(ia.hull, ranges) for ranges in (values, slopes))
        return ia.defined_where(ia.is_defined(x), value), slope

    def _collect(self, step: Step) -> bool:
        """List the steps from x in order. False unless each entry depends on x's own alone."""
        if step.name not in (*ELEMENTWISE, "select_n") or step.shape != self.x.lo.shape:
            return False
        self._steps[id(step)] = step
        for atom in step.invars:
            if isinstance(self._read(atom), Range) and self._read(atom) is not self.x:
                maker = self._makers.get(id(atom))
                if maker is None or len(self._steps) > _MOST_STEPS:
                    return False
                if id(maker) not in self._steps and not self._collect(maker):
                    return False
        self._steps[id(step)] = self._steps.pop(id(step))  # after its operands
        if step.name in _ORDER:
            self._note_switch(step)
        return True

    def _note_switch(self, step: Step) -> None:
        """For a comparison of x or |x| with a number."""

        def test(level: Fraction, is_size: bool, order: int, x: Fraction) -> bool:
            return _ORDER[step.name](*(abs(x) if is_size else x, level)[::order])

        for order in (1, -1):
            atom, other = step.invars[::order]
            maker = self._makers.get(id(atom))
            is_size = maker is not None and maker.name == "abs"
            inner = maker.invars[0] if maker is not None and is_size else atom
            if self._read(inner) is self.x and (level := self._constant(other)) is not None:
                self._switches |= {level, -level} if is_size else {level}
                self._tests[id(step)] = partial(test, level, is_size, order)
                return

    def _probes(self) -> list[Fraction]:
        """A point inside each piece."""
        switches = sorted(self._switches)
        middles = ((a + b) / 2 for a, b in itertools.pairwise(switches))
        return [switches[0] - 1, *middles, switches[-1] + 1]

    def _constant(self, atom: Atom) -> Fraction | None:
        """The value of a float64 that is written in f, and is the same in every entry."""
        if isinstance(atom, Literal):
            is_plain = not np.ndim(atom.val) and abs(float(atom.val)) < 2.0**53
            return Fraction(float(atom.val)) if is_plain else None
        maker = self._makers.get(id(atom))
        if (
            maker is None
            or type_of(atom).dtype != np.float64
            or isinstance(self._read(atom), Range)
        ):
            return None
        operands = list(map(self._constant, maker.invars))
        if maker.name in ("broadcast_in_dim", "convert_element_type"):
            return operands[0]
        value = _apply_exactly(maker, operands)
        return value if value is not None and abs(value) < 2**53 and float(value) == value else None

    def _exactly(self, atom: Atom, x: Fraction, probe: Fraction, known: dict[int, Exact]) -> Exact:
        """The value at x of the formula that holds at `probe`, or None if it is not known."""
        maker = self._makers.get(id(atom))
        if id(maker) in self._tests:
            return self._tests[id(maker)](probe)
        if maker is None or id(maker) not in self._steps:
            return x if self._read(atom) is self.x else self._constant(atom)
        if id(atom) not in known:
            operands = [self._exactly(a, x, probe, known) for a in maker.invars]
            known[id(atom)] = _apply_exactly(maker, operands)
        return known[id(atom)]

    def _formula(self, probe: Fraction, x: jax.Array) -> jax.Array:
        values: dict[int, jax.Array] = {}

        def read(atom: Atom) -> Value:
            return values.get(id(atom), x if self._read(atom) is self.x else self._read(atom))

        for key, step in self._steps.items():
            if key in self._tests:
                result = jnp.full(x.shape, self._tests[key](probe))
            else:
                (result,) = step.bind(*map(read, step.invars))
            values[id(step.outvars[0])] = result
        return values[id(self._result)]


def _apply_exactly(step: Step, operands: list[Any]) -> Any:
    name, dtype = step.name, step.dtype
    if dtype != (np.bool_ if name in ("and", "or", "not") else np.float64):
        return None
    if name == "select_n":
        return operands[1 + operands[0]] if isinstance(operands[0], bool) else None
    if name == "mul" and 0 in operands:  # A factor with no value is caught by its enclosure.
        return Fraction(0)
    if None in operands:
        return None
    if name == "integer_pow" and 0 < step.params["y"] < 100:
        return operands[0] ** step.params["y"]
    value = _EXACT[name](*operands) if name in _EXACT else None
    return value if value is None or dtype == np.bool_ else Fraction(value)
