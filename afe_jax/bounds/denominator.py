"""The denominator of an f whose outputs are ratios of affine functions, read from its jaxpr."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from afe_jax._core.arrays import Array
from afe_jax._core.objective import Objective
from afe_jax._core.rounding import apply_equation
from afe_jax._core.structure import CONSTANT, IDENTITY, Structure, classify_equation
from afe_jax._core.traced import Traced, trace


class _Value(NamedTuple):
    """The array top/bottom. Only a ratio that is not affine has a bottom."""

    structure: Structure | None
    top: Any
    bottom: Any = None

    def as_fraction(self) -> tuple[Any, Any]:
        return self.top, jnp.ones_like(self.top) if self.bottom is None else self.bottom


def denominator(f: Objective) -> Objective:
    """An affine D for each output, such that f·D is affine too."""

    def evaluate(traced: Traced, y: Array) -> Array:
        inputs = [*(_Value(CONSTANT, x) for x in traced.data), _Value(IDENTITY, y)]
        return _walk(traced.program.jaxpr, traced.constants, inputs)[0].as_fraction()[1]

    return replace(f, traced=trace(evaluate, f.traced, jax.ShapeDtypeStruct((f.size,), float)))


def _walk(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[_Value]) -> list[_Value]:
    values = {var: _Value(CONSTANT, x) for var, x in zip(jaxpr.constvars, constants, strict=True)}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(CONSTANT, atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Any, operands: list[_Value]) -> list[_Value]:
    structures = classify_equation(eqn, [x.structure for x in operands])
    if eqn.primitive.name in ("jit", "pjit") and any(x.structure for x in operands):
        return _walk(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, operands)
    if any(x and x.ratio and not x.affine for x in structures):
        parts = zip(structures, *_on_fractions(eqn, operands), strict=True)
        return [_Value(*part) for part in parts]
    if all(x and not x.ratio for x in structures):  # no output depends on this step
        return [_Value(x, None) for x in structures]
    results = apply_equation(eqn, [x.top for x in operands])
    return [_Value(*part) for part in zip(structures, results, strict=True)]


def _on_fractions(eqn: Any, operands: list[_Value]) -> tuple[list[Any], list[Any]]:
    """The tops and the bottoms of a step's results."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if name in ("add", "add_any", "sub", "mul", "div"):
        (a, b), (c, d) = (x.as_fraction() for x in operands)
        if name in ("mul", "div"):
            top, bottom = (a * c, b * d) if name == "mul" else (a * d, b * c)
        else:
            top, bottom = a * d - c * b if name == "sub" else a * d + c * b, b * d
        return [jnp.broadcast_to(top, shape)], [jnp.broadcast_to(bottom, shape)]
    if name == "neg":
        return [-operands[0].top], [operands[0].bottom]
    if name == "integer_pow":
        top, bottom = operands[0].as_fraction()[:: eqn.params["y"]]
        return [top], [bottom]
    # The rest only move entries about. Their operands that are not floats say where.
    pairs = [
        x.as_fraction() if atom.aval.dtype.kind == "f" else (x.top, x.top)
        for x, atom in zip(operands, eqn.invars, strict=True)
    ]
    tops, bottoms = zip(*pairs, strict=True)
    return apply_equation(eqn, tops), apply_equation(eqn, bottoms)
