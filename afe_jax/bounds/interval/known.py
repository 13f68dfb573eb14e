"""JAX functions that are recognised in a jaxpr, and replaced by what they compute.

A name proves nothing, so a function is recognised by comparing its equations with JAX's own.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from afe_jax.bounds.interval import primitives
from afe_jax.bounds.interval.jaxprs import CALLS, body_of

Function = Callable[..., Any]


def _solve(a: Array, b: Array) -> Array:
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return primitives.solve(*(jnp.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b)))


def _ndtr(x: Array) -> Array:
    return lax.erfc(x * -math.sqrt(0.5)) / 2  # The product's margin covers the root's rounding.


def _interp(x: Array, knots: Array, heights: Array) -> Array:
    """A sum of ramps, which needs no index. Knots out of order make it undefined."""
    steps = jnp.diff(knots)
    climbed = jnp.clip((x.reshape(-1, 1) - knots[None, :-1]) / steps[None], 0, 1)
    start = jnp.where((steps > 1e-30).all(), heights[0], jnp.nan)
    return start + (climbed @ jnp.diff(heights)).reshape(x.shape)


def _broadcasting(function: Function) -> Function:
    return lambda *operands: function(*jnp.broadcast_arrays(*operands))


def _special(name: str) -> Function:
    return lambda *operands: getattr(primitives.special(), name)(*operands)


# By a part of its name: JAX's function, and its replacement.
KNOWN: dict[str, tuple[Function, Function]] = {
    "interp": (jnp.interp, _interp),
    "log_ndtr": (_special("log_ndtr"), lambda x: lax.log(_ndtr(x))),
    "logaddexp": (jnp.logaddexp, _broadcasting(primitives.logaddexp)),
    "ndtr": (_special("ndtr"), _ndtr),
    "ndtri": (_special("ndtri"), primitives.ndtri),
    "slogdet": (jnp.linalg.slogdet, lambda a: (primitives.det_sign(a), primitives.log_det(a))),
    "solve": (jnp.linalg.solve, _solve),
    "xlogy": (_special("xlogy"), _broadcasting(primitives.xlogy)),
}
# JAX 0.10 puts no call around these. Each is looked for only where this step of it is present.
UNWRAPPED = {"ndtr": "erfc", "ndtri": "polyval"}


def replace_call(equation: Any, varying: Sequence[bool]) -> Function | None:
    """What to compute in place of a call, if it is proved to be a known function."""
    body = body_of(equation)
    called, types = _name_of(body), tuple(atom.aval for atom in equation.invars)
    names = [name for name in KNOWN if name in called]
    if names == ["interp"] and not any(varying[:2]):
        return None  # It is linear in its heights.
    if not names or any(x.aval.dtype != np.float64 for x in equation.outvars):
        return None
    printed = str(body)
    for name, mapped in itertools.product(names, _mappings(types)):
        for precision in ("highest", None):
            if printed in _bodies(name, called, types, mapped, precision):
                replacement = _mapped(KNOWN[name][1], mapped)
                return lambda *xs: replacement(*(jnp.asarray(x, float) for x in xs))
    return None


def find_unwrapped(equations: Sequence[Any]) -> dict[int, tuple[Function, list[Any]]]:
    """By the id of an equation that ends a known function: a replacement, and its operands."""
    steps = {e.params.get("name", e.primitive.name) for e in equations if e.primitive.name == "jit"}
    steps |= {e.primitive.name for e in equations}
    makers = {id(variable): e for e in equations for variable in e.outvars}
    found = {}
    for name in (name for name, step in UNWRAPPED.items() if step in steps):
        for equation in (e for e in equations if e.primitive.name in ("mul", "jit")):
            types = (equation.outvars[0].aval,)
            for mapped in _mappings(types) if types[0].dtype == np.float64 else ():
                pattern = _reference(name, types, mapped, "highest")
                if operands := _match(pattern, equation.outvars[0], makers):
                    found[id(equation)] = _if_constants_agree(name, pattern.consts), operands
    return found


def _if_constants_agree(name: str, expected: Sequence[Any]) -> Function:
    """The coefficients in f's jaxpr are known only when it runs."""

    def replacement(x: Array, *constants: Array) -> Array:
        result = KNOWN[name][1](x)
        agree = [(a == b).all() for a, b in zip(constants, expected, strict=True)]
        return jnp.where(jnp.stack(agree).all(), result, jnp.nan) if agree else result

    return replacement


def _match(pattern: Any, result: Any, makers: dict[int, JaxprEqn]) -> list[Any] | None:
    """The atoms that stand for the pattern's input and constants, if it computes `result`."""
    own_makers = {id(variable): e for e in pattern.eqns for variable in e.outvars}
    bound: dict[int, Any] = {}

    def same(own: Any, atom: Any) -> bool:
        if (own.aval.shape, own.aval.dtype) != (atom.aval.shape, atom.aval.dtype):
            return False
        if isinstance(own, Literal):
            return isinstance(atom, Literal) and np.array_equal(own.val, atom.val, equal_nan=True)
        if id(own) in bound:
            return bound[id(own)] is atom
        bound[id(own)] = atom
        if id(own) not in own_makers:
            return True
        ours, theirs = own_makers[id(own)], makers.get(id(atom))
        return (
            theirs is not None
            and ours.primitive is theirs.primitive
            and len(ours.invars) == len(theirs.invars)
            and len(ours.outvars) == len(theirs.outvars) == 1
            and all(map(same, ours.invars, theirs.invars))
            and str(ours.params) == str(theirs.params)
        )

    if not same(pattern.jaxpr.outvars[0], result):
        return None
    return [bound[id(variable)] for variable in (*pattern.jaxpr.invars, *pattern.jaxpr.constvars)]


def _name_of(body: Any) -> str:
    return getattr(body, "jaxpr", body).debug_info.func_name


def _mappings(types: Sequence[Any]) -> Iterator[tuple[int | None, ...]]:
    """The ways in which a `vmap` may have been applied along first axes, starting with none."""
    if len(types) <= 3:
        yield from itertools.product(*([None, 0] if x.shape else [None] for x in types))


def _mapped(function: Function, axes: tuple[int | None, ...]) -> Function:
    return jax.vmap(function, axes) if 0 in axes else function


@lru_cache(maxsize=256)
def _reference(name: str, types: tuple[Any, ...], mapped: Any, precision: str | None) -> Any:
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]
    with jax.default_matmul_precision(precision):
        return jax.make_jaxpr(_mapped(KNOWN[name][0], mapped))(*shapes)


def _bodies(
    name: str, called: str, types: tuple[Any, ...], mapped: Any, precision: str | None
) -> Iterator[str]:
    """The printed bodies of the calls named `called` in which JAX wraps a known function."""
    try:
        jaxpr = _reference(name, types, mapped, precision)
    except (TypeError, ValueError):  # JAX's function does not take such arguments.
        return
    while calls := [e for e in jaxpr.eqns if e.primitive.name in CALLS]:
        jaxpr = body_of(calls[0])
        if _name_of(jaxpr) == called:
            yield str(jaxpr)
