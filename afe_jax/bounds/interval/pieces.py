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
from jax.extend.core import JaxprEqn, Literal

from afe_jax._core.rounding import apply_equation
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.rules.table import ELEMENTWISE

_MOST_STEPS = 40
_ORDER = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_EXACT: dict[str, Callable[..., Any]] = {
    "abs": abs, "add": operator.add, "and": min, "div": lambda a, b: a / b if b else None,
    "max": max, "min": min, "mul": operator.mul, "neg": operator.neg, "not": operator.not_,
    "or": max, "square": lambda a: a * a, "sub": operator.sub,
    "exp": {0: 1}.get, "log": {1: 0}.get, "sqrt": {0: 0, 1: 1}.get,
    **dict.fromkeys(["expm1", "log1p", "sin", "tanh"], {0: 0}.get),
}  # fmt: skip


class Pieces:
    """The formulas behind one `select_n`. `makers` has the equation that gave each variable."""

    def __init__(self, select: Any, makers: dict[int, Any], read: Callable[[Any], Any]) -> None:
        self._result, self._makers, self._read = select.outvars[0], makers, read
        self.x = self._find_compared(select.invars[0])
        self._steps: dict[int, JaxprEqn] = {}
        self._tests: dict[int, Callable[[Fraction], bool]] = {}
        self._switches: set[Fraction] = set()

    def is_continuous(self) -> bool:
        if self.x is None or self._result.aval.dtype != np.float64:
            return False
        if not self._collect(self._makers[id(self._result)]) or not self._switches:
            return False
        probes = self._probes()
        for i, switch in enumerate(sorted(self._switches)):
            sides = (probes[i], switch, probes[i + 1])
            values = {self._exactly(self._result, switch, probe, {}) for probe in sides}
            if len(values) > 1 or None in values:
                return False
        return True

    def enclose(self, walk: Callable[..., Any]) -> tuple[Range, Range]:
        """The result's range and its slope in x. `walk` is the walker."""
        x, values, slopes = self.x, [], []
        ends = itertools.pairwise([-math.inf, *map(float, sorted(self._switches)), math.inf])
        for (start, end), probe in zip(ends, self._probes(), strict=True):
            formula = jax.make_jaxpr(partial(self._formula, probe))(x.lo)
            (value,), pull_back = walk(formula, [ia.clip(x, start, end)])
            (slope,) = pull_back([ia.point(jnp.ones_like(x.lo))])
            is_apart, nothing = (
                (x.hi < start) | (x.lo > end),
                Range(*jnp.array([math.inf, -math.inf])),
            )
            values.append(ia.choose(is_apart, nothing, ia.as_interval(value)))
            slopes.append(ia.choose(is_apart, nothing, slope))
        value, slope = (reduce(ia.hull, ranges) for ranges in (values, slopes))
        return ia.defined_where(ia.is_defined(x), value), slope

    def _find_compared(self, atom: Any) -> Any:
        equation, compared = self._makers.get(id(atom)), False
        while equation is not None and equation.primitive.name in (
            *_ORDER,
            "abs",
            "and",
            "or",
            "not",
        ):
            compared |= equation.primitive.name in _ORDER
            atom = next(a for a in equation.invars if isinstance(self._read(a), Range))
            equation = self._makers.get(id(atom))
        return self._read(atom) if compared and atom.aval.dtype == np.float64 else None

    def _collect(self, equation: Any) -> bool:
        """List the steps from x in order. False unless each entry depends on x's own alone."""
        name = equation.primitive.name
        if (
            name not in (*ELEMENTWISE, "select_n")
            or equation.outvars[0].aval.shape != self.x.lo.shape
        ):
            return False
        self._steps[id(equation)] = equation
        for atom in equation.invars:
            if isinstance(self._read(atom), Range) and self._read(atom) is not self.x:
                maker = self._makers.get(id(atom))
                if maker is None or len(self._steps) > _MOST_STEPS:
                    return False
                if id(maker) not in self._steps and not self._collect(maker):
                    return False
        self._steps[id(equation)] = self._steps.pop(id(equation))  # after its operands
        if name in _ORDER:
            self._note_switch(equation)
        return True

    def _note_switch(self, equation: Any) -> None:
        """For a comparison of x or |x| with a number."""

        def test(level: Fraction, is_size: bool, order: int, x: Fraction) -> bool:
            return _ORDER[equation.primitive.name](*(abs(x) if is_size else x, level)[::order])

        for order in (1, -1):
            atom, other = equation.invars[::order]
            maker = self._makers.get(id(atom))
            is_size = maker is not None and maker.primitive.name == "abs"
            inner = maker.invars[0] if maker is not None and is_size else atom
            if self._read(inner) is self.x and (level := self._constant(other)) is not None:
                self._switches |= {level, -level} if is_size else {level}
                self._tests[id(equation)] = partial(test, level, is_size, order)
                return

    def _probes(self) -> list[Fraction]:
        """A point inside each piece."""
        switches = sorted(self._switches)
        middles = ((a + b) / 2 for a, b in itertools.pairwise(switches))
        return [switches[0] - 1, *middles, switches[-1] + 1]

    def _constant(self, atom: Any) -> Fraction | None:
        """The value of a float64 that is written in f, and is the same in every entry."""
        if isinstance(atom, Literal):
            is_plain = not np.ndim(atom.val) and abs(float(atom.val)) < 2.0**53
            return Fraction(float(atom.val)) if is_plain else None
        maker = self._makers.get(id(atom))
        if maker is None or atom.aval.dtype != np.float64 or isinstance(self._read(atom), Range):
            return None
        operands = list(map(self._constant, maker.invars))
        if maker.primitive.name in ("broadcast_in_dim", "convert_element_type"):
            return operands[0]
        value = _apply_exactly(maker, operands)
        return value if value is not None and abs(value) < 2**53 and float(value) == value else None

    def _exactly(self, atom: Any, x: Fraction, probe: Fraction, known: dict[int, Any]) -> Any:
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

    def _formula(self, probe: Fraction, x: Any) -> Any:
        values: dict[int, Any] = {}

        def read(atom: Any) -> Any:
            if id(atom) in values:
                return values[id(atom)]
            return x if self._read(atom) is self.x else self._read(atom)

        for key, equation in self._steps.items():
            if key in self._tests:
                result = jnp.full(x.shape, self._tests[key](probe))
            else:
                (result,) = apply_equation(equation, list(map(read, equation.invars)))
            values[id(equation.outvars[0])] = result
        return values[id(self._result)]


def _apply_exactly(equation: Any, operands: list[Any]) -> Any:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if dtype != (np.bool_ if name in ("and", "or", "not") else np.float64):
        return None
    if name == "select_n":
        return operands[1 + operands[0]] if isinstance(operands[0], bool) else None
    if name == "mul" and 0 in operands:  # A factor with no value is caught by its enclosure.
        return Fraction(0)
    if None in operands:
        return None
    if name == "integer_pow" and 0 < equation.params["y"] < 100:
        return operands[0] ** equation.params["y"]
    value = _EXACT[name](*operands) if name in _EXACT else None
    return value if value is None or dtype == np.bool_ else Fraction(value)
