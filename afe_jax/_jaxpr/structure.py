"""Reads from a jaxpr whether f is affine, quadratic, separable or a ratio. In doubt, it is not."""

from typing import NamedTuple

import jax
import numpy as np

from afe_jax._jaxpr.steps import (
    ELEMENTWISE,
    INDEX_OPERANDS,
    LINEAR_ELEMENTWISE,
    MOVES,
    PRODUCTS,
    Step,
)
from afe_jax._jaxpr.traced import Traced
from afe_jax._jaxpr.walker import Walker


class Structure(NamedTuple):
    """How each entry of an array depends on μ."""

    affine: bool = False
    quadratic: bool = False  # a polynomial of degree 2 at most
    separable: bool = False  # a sum of functions of one coordinate
    ratio: bool = False  # a ratio of affine functions
    reciprocal: bool = False  # such a ratio, with a constant numerator
    # A token, set if each entry depends on one coordinate alone. In two arrays with the same token,
    # the entries at the same row-major position depend on the same coordinate.
    source: object = None


IDENTITY = Structure(affine=True, quadratic=True, separable=True, ratio=True, source="μ")
CONSTANT = None
_GENERAL = Structure()
_LINEAR = LINEAR_ELEMENTWISE | MOVES | {"cumsum", "reduce_sum"}


def classify(f: Traced) -> Structure:
    """The structure of a function's one output."""
    (output,) = f.walk(Classifier(), IDENTITY)
    return (output or IDENTITY)._replace(source=None)


class Classifier(Walker[Structure | None]):
    def constant(self, value: jax.Array) -> None:
        return CONSTANT

    def apply(self, step: Step, operands: list[Structure | None]) -> list[Structure | None]:
        if step.uses_ref:
            return [_GENERAL] * len(step.outvars)  # μ may have been written to it
        if not any(operands) or not step.outvars:
            return [CONSTANT] * len(step.outvars)
        if step.name in ("jit", "pjit"):
            return self.walk(step.inner[0], operands)
        if step.name == "custom_jvp_call":
            # A custom derivative may differ from the value's own slope, so it has no closed form.
            inner = [out or _GENERAL for out in self.walk(step.inner[0], operands)]
            return [Structure(separable=out.separable, source=out.source) for out in inner]
        varying = {place: operand for place, operand in enumerate(operands) if operand}
        return [_apply(step, varying) for _ in step.outvars]


def _apply(step: Step, varying: dict[int, Structure]) -> Structure:
    name, operands = step.name, varying.values()
    if name in ("dot_general", "conv_general_dilated"):
        if step.dtype.kind in "iub" and step.working_dtype is not None:
            raise TypeError(
                "f has a product that is rounded to integers, and so has no gradient. Leave out "
                "its preferred_element_type."
            )
        if step.working_dtype != np.float64:
            return _GENERAL
    has_fixed_indices = varying.keys().isdisjoint(step.index_operands)
    linear = (
        name in _LINEAR
        or (name in PRODUCTS and len(varying) == 1)
        or (name == "div" and 1 not in varying)
        or (name in INDEX_OPERANDS and has_fixed_indices and not step.applies_function)
        or _is_power(step, 1)
        or (name == "convert_element_type" and step.params["new_dtype"] == np.float64)
    )
    moves, of_affine = linear and _only_moves(step), all(x.affine for x in operands)
    source = _find_source(step, varying, moves)
    inner_product = name == "dot_general" and step.shape == ()
    inner_product = inner_product and step.in_types[0].ndim == 1 and _share_source(varying)
    second_degree = name in (*PRODUCTS, "square") or _is_power(step, 2)
    ratio, reciprocal = _find_ratio(step, varying, linear, moves)
    return Structure(
        affine=linear and of_affine,
        quadratic=(second_degree and of_affine) or (linear and all(x.quadratic for x in operands)),
        separable=source is not None
        or inner_product
        or (linear and all(x.separable for x in operands)),
        ratio=ratio or (linear and of_affine),
        reciprocal=reciprocal,
        source=source,
    )


def _is_power(step: Step, exponent: int) -> bool:
    return step.name == "integer_pow" and step.params["y"] == exponent


def _only_moves(step: Step) -> bool:
    """Whether each entry of a linear step's result is a copy of an entry of an operand."""
    name = step.name
    if name == "gather":
        return step.params["fill_value"] is None or bool(np.isnan(step.params["fill_value"]))
    if name == "scatter":
        return step.params["unique_indices"]
    if name == "reduce_sum":
        return step.in_types[0].size == step.out_types[0].size
    return name in MOVES or name in ("dynamic_slice", "dynamic_update_slice", "select_n")


def _share_source(varying: dict[int, Structure]) -> bool:
    sources = {operand.source for operand in varying.values()}
    return len(sources) == 1 and None not in sources


def _find_source(step: Step, varying: dict[int, Structure], moves: bool) -> object:
    name, sources = step.name, [operand.source for operand in varying.values()]
    if name == "reshape" and step.params["dimensions"] is None:
        return sources[0]
    shapes = {step.in_types[place].shape for place in varying}
    if name in ELEMENTWISE and _share_source(varying) and len(shapes) == 1:
        return sources[0] if shapes == {step.shape} else object()
    return object() if moves and None not in sources else None


def _find_ratio(
    step: Step, varying: dict[int, Structure], linear: bool, moves: bool
) -> tuple[bool, bool]:
    """Whether a step's result is a ratio, and whether it is a reciprocal."""
    name, (first, *others) = step.name, varying.values()
    if not all(operand.ratio for operand in varying.values()):
        return False, False
    if moves:
        return True, first.reciprocal and len(step.invars) == 1
    if not others:
        if (name == "div" and 1 in varying) or _is_power(step, -1):
            return True, first.affine
        keeps = linear and name in ELEMENTWISE
        return keeps, keeps and first.reciprocal and name not in ("add", "add_any", "sub")
    second = others[0]
    if name == "mul":
        return (first.affine and second.reciprocal) or (first.reciprocal and second.affine), False
    return name == "div" and first.affine and second.affine, False
