"""Cancels common factors, which shows that F1, as 2pr/(p + r), is a ratio of affine functions.

Each value is held as a product of powers of factors. A sum of fractions is put over a common
denominator, and its numerator is a new factor. The result equals f wherever f is defined.
"""

import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._jaxpr.fingerprint import parameters
from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES, ELEMENTWISE, Step, every_step, type_of
from afe_jax._jaxpr.traced import Traced, trace
from afe_jax._jaxpr.walker import Walker

_Powers = dict[int, int]  # by the number of a factor, its exponent
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "integer_pow", "convert_element_type"}
_MOST_QUOTIENTS = 64


def cancelled(f: Traced, y: jax.ShapeDtypeStruct) -> Traced | None:
    """None, with no tracing, if f is no candidate for a ratio."""
    names = [x.name for x in every_step(f.program.jaxpr) if x.outvars and x.dtype == np.float64]
    is_plain = not set(names) & (ELEMENTWISE - _ARITHMETIC | CUSTOM_DERIVATIVES)
    if f.program.jaxpr.effects or not (is_plain and 2 <= names.count("div") <= _MOST_QUOTIENTS):
        return None

    def evaluate(f: Traced, y: jax.Array) -> jax.Array:
        walker = _Factors()
        (output,) = f.walk(walker, walker.factor("y", y))
        return jnp.broadcast_to(walker.product(output), type_of(f.program.jaxpr.outvars[0]).shape)

    return trace(evaluate, f, y)


class _Factors(Walker[_Powers]):
    def __init__(self) -> None:
        self.numbers: dict[Hashable, int] = {}
        self.arrays: dict[int, jax.Array] = {}

    def factor(self, key: Hashable, array: jax.Array) -> _Powers:
        """Two arrays have the same key only if they are computed alike."""
        number = self.numbers.setdefault(key, len(self.numbers))
        self.arrays.setdefault(number, array)
        return {number: 1}

    def product(self, powers: _Powers) -> jax.Array:
        top, bottom = (
            [self.arrays[i] for i, k in powers.items() for _ in range(sign * k)] for sign in (1, -1)
        )
        value = math.prod(top[1:], start=top[0]) if top else jnp.ones(())
        return value / math.prod(bottom[1:], start=bottom[0]) if bottom else value

    def constant(self, value: jax.Array) -> _Powers:
        if isinstance(value, jax.Array) or np.ndim(value):
            return self.factor(id(value), value)
        return self.factor((jax.typeof(value), repr(np.asarray(value).item())), value)

    def default(self, step: Step, operands: list[_Powers]) -> list[_Powers]:
        is_real = all(aval.dtype == np.float64 for aval in step.in_types + step.out_types)
        if is_real and step.name in ("mul", "div"):
            powers = _times(operands[0], operands[1], 1 if step.name == "mul" else -1)
            if all(abs(k) <= 2 for k in powers.values()):  # or repeated squaring would never end
                return [powers]
        common: _Powers = {}
        if (
            is_real
            and step.name in ("add", "sub")
            and any(k < 0 for x in operands for k in x.values())
        ):
            a, b = operands
            common = {i: min(a.get(i, 0), b.get(i, 0)) for i in a | b}
            operands = [_times(x, common, -1) for x in operands]
            arrays = jnp.broadcast_arrays(*map(self.product, operands))
        else:
            pairs = zip(map(self.product, operands), step.in_types, strict=True)
            arrays = [
                x if np.shape(x) == t.shape else jnp.broadcast_to(x, t.shape) for x, t in pairs
            ]
        key = step.name, parameters(step), *step.in_types, *(frozenset(x.items()) for x in operands)
        return [
            _times(self.factor((key, i), x), common, 1) for i, x in enumerate(step.bind(*arrays))
        ]


def _times(a: _Powers, b: _Powers, exponent: int) -> _Powers:
    powers = {i: a.get(i, 0) + exponent * b.get(i, 0) for i in a | b}
    return {i: k for i, k in powers.items() if k}
