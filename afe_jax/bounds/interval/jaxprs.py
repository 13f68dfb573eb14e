"""Questions about a jaxpr that need no values."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from afe_jax._core.fingerprint import inner_jaxprs

# Primitives that only wrap a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
HARMLESS_EFFECTS = {"debug_callback", "debug_print"}


def body_of(equation: JaxprEqn) -> Any:
    return equation.params[CALLS[equation.primitive.name]]


def live_equations(jaxpr: Any) -> list[JaxprEqn]:
    needed = {id(atom) for atom in jaxpr.outvars}
    live = []
    for equation in reversed(jaxpr.eqns):
        has_effect = equation.effects and equation.primitive.name not in HARMLESS_EFFECTS
        if has_effect or any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(atom) for atom in equation.invars)
            live.append(equation)
    return live[::-1]


def count_fixed_and_carried(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many start its carry."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def varying_in_scan(params: dict[str, Any], varying: Sequence[bool]) -> list[bool]:
    """Which inputs of a scan's body vary. A carry may come to, but a counter never does."""
    fixed, carried = count_fixed_and_carried(params)
    inputs = list(varying)
    for _ in range(carried):
        before = list(inputs)
        for place, varies in enumerate(varying_outputs(params["jaxpr"], inputs)[:carried]):
            inputs[fixed + place] |= varies
        if inputs == before:
            break
    return inputs


def varying_outputs(closed: Any, varying: Sequence[bool]) -> list[bool]:
    jaxpr = getattr(closed, "jaxpr", closed)
    found = {id(variable) for variable, v in zip(jaxpr.invars, varying, strict=True) if v}
    for equation in jaxpr.eqns:
        inputs = [id(atom) in found for atom in equation.invars]
        outputs = [any(inputs)] * len(equation.outvars)
        if any(inputs) and equation.primitive.name in CALLS:
            outputs = varying_outputs(body_of(equation), inputs)
        found.update(id(x) for x, v in zip(equation.outvars, outputs, strict=True) if v)
    return [id(atom) in found for atom in jaxpr.outvars]


def count_elements(closed: Any) -> int:
    """How many numbers a run of the jaxpr computes."""
    return sum(
        sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        + equation.params.get("length", 1) * sum(map(count_elements, inner_jaxprs(equation)))
        for equation in live_equations(getattr(closed, "jaxpr", closed))
    )
