"""The denominator of an f whose outputs are ratios of affine functions, read from its jaxpr."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.steps import Step
from afe_jax._jaxpr.structure import CONSTANT, IDENTITY, Classifier, Structure
from afe_jax._jaxpr.traced import Traced, trace
from afe_jax._jaxpr.walker import Walker


class _Value(NamedTuple):
    """The array top/bottom. Only a ratio that is not affine has a bottom."""

    structure: Structure | None
    top: jax.Array
    bottom: jax.Array | None = None

    def as_fraction(self) -> tuple[jax.Array, jax.Array]:
        return self.top, jnp.ones_like(self.top) if self.bottom is None else self.bottom


def denominator(f: Objective) -> Objective:
    """An affine D for each output, such that f·D is affine too."""

    def evaluate(traced: Traced, y: jax.Array) -> jax.Array:
        return traced.walk(_Fractions(), _Value(IDENTITY, y))[0].as_fraction()[1]

    return replace(f, traced=trace(evaluate, f.traced, jax.ShapeDtypeStruct((f.size,), float)))


class _Fractions(Walker[_Value]):
    def constant(self, value: jax.Array) -> _Value:
        return _Value(CONSTANT, value)

    def default(self, step: Step, operands: list[_Value]) -> Sequence[_Value]:
        structures = Classifier().apply(step, [x.structure for x in operands])
        if any(x and x.ratio and not x.affine for x in structures):
            return list(map(_Value, structures, *_on_fractions(step, operands)))
        if all(x and not x.ratio for x in structures):  # no output depends on this step
            return [_Value(x, operands[0].top) for x in structures]
        return list(map(_Value, structures, step.bind(*(x.top for x in operands))))


def _on_fractions(step: Step, operands: list[_Value]) -> tuple[list[jax.Array], ...]:
    """The tops and the bottoms of a step's results."""
    name, shape = step.name, step.shape
    if name in ("add", "add_any", "sub", "mul", "div"):
        (a, b), (c, d) = (x.as_fraction() for x in operands)
        if name in ("mul", "div"):
            top, bottom = (a * c, b * d) if name == "mul" else (a * d, b * c)
        else:
            top, bottom = a * d - c * b if name == "sub" else a * d + c * b, b * d
        return [jnp.broadcast_to(top, shape)], [jnp.broadcast_to(bottom, shape)]
    if name == "neg":
        return [-operands[0].top], [operands[0].as_fraction()[1]]
    if name == "integer_pow":
        return tuple([part] for part in operands[0].as_fraction()[:: step.params["y"]])
    # The rest only move entries about. Their operands that are not floats say where.
    pairs = [
        x.as_fraction() if aval.dtype.kind == "f" else (x.top, x.top)
        for x, aval in zip(operands, step.in_types, strict=True)
    ]
    tops, bottoms = zip(*pairs, strict=True)
    return step.bind(*tops), step.bind(*bottoms)
