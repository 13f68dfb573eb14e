"""Primitives that only wrap a jaxpr. The walker steps inside, and ignores any custom derivative.

JAX writes a few smooth functions with branches, which would look like kinks or jumps from inside.
They get rules of their own, and are recognised by their bodies, since a name proves nothing.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

# The parameter that holds each primitive's body.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


def body_of(equation: JaxprEqn) -> Any:
    return equation.params[CALLS[equation.primitive.name]]


def rule_name(equation: JaxprEqn) -> str:
    """The primitive's name, or that of the JAX function which this call is proved to be."""
    if equation.primitive.name == "custom_jvp_call":
        body = body_of(equation)
        name = body.jaxpr.debug_info.func_name
        for known in _known_functions():
            if known in name and _reference_body(known, tuple(body.in_avals)) == str(body):
                return known
    return equation.primitive.name


def _known_functions() -> dict[str, Callable[..., Any]]:
    from jax.scipy.special import xlogy  # Slow to import, so not at the top.

    return {"logaddexp": jnp.logaddexp, "xlogy": xlogy}


@lru_cache(maxsize=256)
def _reference_body(name: str, avals: tuple[Any, ...]) -> str | None:
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        jaxpr = jax.make_jaxpr(_known_functions()[name])(*shapes)
    except (TypeError, ValueError):  # JAX's function does not take such arguments.
        return None
    while calls := [e for e in jaxpr.eqns if e.primitive.name in CALLS]:
        jaxpr = body_of(calls[0])
        if calls[0].primitive.name == "custom_jvp_call":
            return str(jaxpr)
    return None
