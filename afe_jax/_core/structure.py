"""Reads from a jaxpr whether f is affine, quadratic, separable or a ratio. In doubt, it is not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core
from jax.ref import AbstractRef

from afe_jax._core.rounding import working_dtype


class Structure(NamedTuple):
    """How each entry of an array depends on μ."""

    affine: bool = False
    quadratic: bool = False  # a polynomial of degree 2 at most
    separable: bool = False  # a sum of functions of one coordinate
    ratio: bool = False  # a ratio of affine functions
    reciprocal: bool = False  # such a ratio, with a constant numerator
    # Set if each entry depends on one coordinate alone. Arrays with the same source have the same
    # coordinates, in row-major order.
    source: object = None


IDENTITY = Structure(affine=True, quadratic=True, separable=True, ratio=True, source="μ")
CONSTANT = None
_GENERAL = Structure()

_LINEAR_ELEMENTWISE = {"add", "add_any", "sub", "neg", "copy", "copy_p", "pvary"}
_MOVES = {
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
}  # fmt: skip
_LINEAR = _LINEAR_ELEMENTWISE | _MOVES | {"cumsum", "reduce_sum"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# Linear while μ enters only through these operands.
_LINEAR_OPERANDS = {
    "div": {0}, "gather": {0}, "dynamic_slice": {0}, "dynamic_update_slice": {0, 1},
    "scatter": {0, 2}, "scatter-add": {0, 2}, "scatter_add": {0, 2}, "select_n": {1, 2},
}  # fmt: skip
_ELEMENTWISE = _LINEAR_ELEMENTWISE | {
    "abs", "acos", "acosh", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "clamp",
    "convert_element_type", "cos", "cosh", "div", "eq", "erf", "erfc", "exp", "exp2", "expm1",
    "ge", "gt", "integer_pow", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min",
    "mul", "ne", "not", "or", "pow", "rsqrt", "select_n", "sin", "sinh", "sqrt", "square", "tan",
    "tanh",
}  # fmt: skip


def classify(jaxpr: core.Jaxpr) -> Structure:
    """The structure of a jaxpr's one output in its last input."""
    (output,) = _walk(jaxpr, [*[CONSTANT] * (len(jaxpr.invars) - 1), IDENTITY])
    return (output or IDENTITY)._replace(source=None)


def _walk(jaxpr: Any, inputs: Sequence[Structure | None]) -> list[Structure | None]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Structure | None:
        return CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT)

    for eqn in jaxpr.eqns:
        outputs = classify_equation(eqn, [read(atom) for atom in eqn.invars])
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def classify_equation(eqn: Any, operands: Sequence[Structure | None]) -> list[Structure | None]:
    """The structure of each result of one step."""
    if any(isinstance(atom.aval, AbstractRef) for atom in eqn.invars):
        return [_GENERAL] * len(eqn.outvars)  # μ may have been written to it
    if not any(operands) or not eqn.outvars:
        return [CONSTANT] * len(eqn.outvars)
    if eqn.primitive.name in ("jit", "pjit"):
        return _walk(eqn.params["jaxpr"].jaxpr, operands)
    if eqn.primitive.name == "custom_jvp_call":
        # A custom derivative may differ from the value's own slope, so it has no closed form.
        inner = [out or _GENERAL for out in _walk(eqn.params["call_jaxpr"].jaxpr, operands)]
        return [Structure(separable=out.separable, source=out.source) for out in inner]
    varying = {place: operand for place, operand in enumerate(operands) if operand}
    return [_apply(eqn, varying) for _ in eqn.outvars]


def applies_function(eqn: Any) -> bool:
    """Whether a scatter comes from `x.at[i].apply(function)`."""
    update = eqn.params["update_jaxpr"] if eqn.primitive.name == "scatter" else None
    return update is not None and update.outvars[0] is not update.invars[1]


def _apply(eqn: Any, varying: dict[int, Structure]) -> Structure:
    name, operands = eqn.primitive.name, varying.values()
    if name in ("dot_general", "conv_general_dilated"):
        if eqn.outvars[0].aval.dtype.kind in "iub" and working_dtype(eqn) is not None:
            raise TypeError(
                "f has a product that is rounded to integers, and so has no gradient. Leave out "
                "its preferred_element_type."
            )
        if working_dtype(eqn) != np.float64:
            return _GENERAL
    linear = (
        name in _LINEAR
        or (name in _PRODUCTS and len(varying) == 1)
        or (varying.keys() <= _LINEAR_OPERANDS.get(name, set()) and not applies_function(eqn))
        or _is_power(eqn, 1)
        or (name == "convert_element_type" and eqn.params["new_dtype"] == np.float64)
    )
    moves, of_affine = linear and _only_moves(eqn), all(x.affine for x in operands)
    source = _find_source(eqn, varying, moves)
    inner_product = name == "dot_general" and eqn.outvars[0].aval.shape == ()
    inner_product = inner_product and eqn.invars[0].aval.ndim == 1 and _share_source(varying)
    second_degree = name in (*_PRODUCTS, "square") or _is_power(eqn, 2)
    ratio, reciprocal = _find_ratio(eqn, varying, linear, moves)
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


def _is_power(eqn: Any, exponent: int) -> bool:
    return eqn.primitive.name == "integer_pow" and eqn.params["y"] == exponent


def _only_moves(eqn: Any) -> bool:
    """Whether each entry of a linear step's result is a copy of an entry of an operand."""
    name = eqn.primitive.name
    if name == "gather":
        return eqn.params["fill_value"] is None or bool(np.isnan(eqn.params["fill_value"]))
    if name == "scatter":
        return eqn.params["unique_indices"]
    if name == "reduce_sum":
        return eqn.invars[0].aval.size == eqn.outvars[0].aval.size
    return name in _MOVES or name in ("dynamic_slice", "dynamic_update_slice", "select_n")


def _share_source(varying: dict[int, Structure]) -> bool:
    sources = {operand.source for operand in varying.values()}
    return len(sources) == 1 and None not in sources


def _find_source(eqn: Any, varying: dict[int, Structure], moves: bool) -> object:
    name, sources = eqn.primitive.name, [operand.source for operand in varying.values()]
    if name == "reshape" and eqn.params["dimensions"] is None:
        return sources[0]
    shapes = {eqn.invars[place].aval.shape for place in varying}
    if name in _ELEMENTWISE and _share_source(varying) and len(shapes) == 1:
        return sources[0] if shapes == {eqn.outvars[0].aval.shape} else object()
    return object() if moves and None not in sources else None


def _find_ratio(
    eqn: Any, varying: dict[int, Structure], linear: bool, moves: bool
) -> tuple[bool, bool]:
    """Whether a step's result is a ratio, and whether it is a reciprocal."""
    name, (first, *others) = eqn.primitive.name, varying.values()
    if not all(operand.ratio for operand in varying.values()):
        return False, False
    if moves:
        return True, first.reciprocal and len(eqn.invars) == 1
    if not others:
        if (name == "div" and 1 in varying) or _is_power(eqn, -1):
            return True, first.affine
        keeps = linear and name in _ELEMENTWISE
        return keeps, keeps and first.reciprocal and name not in ("add", "add_any", "sub")
    second = others[0]
    if name == "mul":
        return (first.affine and second.reciprocal) or (first.reciprocal and second.affine), False
    return name == "div" and first.affine and second.affine, False
