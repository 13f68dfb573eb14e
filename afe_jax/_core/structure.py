"""Reads from a jaxpr whether f is affine, quadratic or separable. When in doubt, it is not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core
from jax.ref import AbstractRef

from afe_jax._core.rounding import working_dtype


class Structure(NamedTuple):
    """How the entries of an array depend on μ."""

    affine: bool
    quadratic: bool  # a polynomial of degree 2 at most
    separable: bool  # each entry is a sum of functions of one coordinate
    aligned: bool  # as large as μ, and entry i in row-major order depends on μᵢ alone
    ratio: bool = False  # each entry is a ratio of affine functions


_GENERAL = Structure(affine=False, quadratic=False, separable=False, aligned=False)
_CONSTANT = None

_LINEAR_ELEMENTWISE = {"add", "add_any", "sub", "neg", "copy", "copy_p", "pvary"}
_LINEAR = _LINEAR_ELEMENTWISE | {
    "broadcast_in_dim", "concatenate", "cumsum", "pad", "reduce_sum", "reshape", "rev", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack",
}  # fmt: skip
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
    identity = Structure(affine=True, quadratic=True, separable=True, aligned=True)
    (output,) = _walk(jaxpr, [*[_CONSTANT] * (len(jaxpr.invars) - 1), identity])
    return identity if output is _CONSTANT else output


def _walk(jaxpr: Any, inputs: Sequence[Structure | None]) -> list[Structure | None]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Structure | None:
        return _CONSTANT if isinstance(atom, core.Literal) else known.get(atom, _CONSTANT)

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if any(isinstance(atom.aval, AbstractRef) for atom in eqn.invars):
            outputs: list[Any] = [_GENERAL] * len(eqn.outvars)  # μ may have been written to it
        elif not any(operands) or not eqn.outvars:
            continue
        elif eqn.primitive.name in ("jit", "pjit"):
            outputs = _walk(eqn.params["jaxpr"].jaxpr, operands)
        elif eqn.primitive.name == "custom_jvp_call":
            # A custom derivative may differ from the value's own slope, so it is never affine.
            inner = _walk(eqn.params["call_jaxpr"].jaxpr, operands)
            outputs = [(out or _GENERAL)._replace(affine=False, quadratic=False) for out in inner]
        else:
            outputs = [_apply(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def applies_function(eqn: Any) -> bool:
    """Whether a scatter comes from `x.at[i].apply(function)`."""
    update = eqn.params["update_jaxpr"] if eqn.primitive.name == "scatter" else None
    return update is not None and update.outvars[0] is not update.invars[1]


def _apply(eqn: Any, operands: Sequence[Structure | None]) -> Structure:
    name = eqn.primitive.name
    varying = {place: operand for place, operand in enumerate(operands) if operand}
    all_aligned = all(operand.aligned for operand in varying.values())
    shape = eqn.outvars[0].aval.shape
    aligned = all_aligned and (
        (name in _ELEMENTWISE and all(eqn.invars[place].aval.shape == shape for place in varying))
        or (name == "reshape" and eqn.params["dimensions"] is None)
    )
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
        or (name == "integer_pow" and eqn.params["y"] == 1)
        or (name == "convert_element_type" and eqn.params["new_dtype"] == np.float64)
    )
    inner_product = name == "dot_general" and len(varying) == 2 and all_aligned and shape == ()
    inner_product = inner_product and eqn.invars[0].aval.ndim == 1
    of_affine = all(operand.affine for operand in varying.values())
    second_degree = name in (*_PRODUCTS, "square") or (
        name == "integer_pow" and eqn.params["y"] == 2
    )
    return Structure(
        affine=linear and of_affine,
        quadratic=(second_degree and of_affine)
        or (linear and all(operand.quadratic for operand in varying.values())),
        separable=aligned
        or inner_product
        or (linear and all(operand.separable for operand in varying.values())),
        aligned=aligned,
    )
