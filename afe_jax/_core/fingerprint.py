"""A key for a jaxpr that is equal only where the two compute the same thing."""

import hashlib
import numbers
import os
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from afe_jax._core.callers import PACKAGE
from afe_jax._core.pytree import Static

CALLS = frozenset({"jit", "pjit", "closed_call", "remat2", "checkpoint"})
# Rules that JAX traces only when it differentiates, so the jaxpr of a derivative must show them.
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})

_LIBRARIES = (os.path.dirname(jax.__path__[0]) + os.sep, PACKAGE)


class Fingerprint:
    """A nested tuple whose hash is computed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


class _Form(NamedTuple):
    equations: Fingerprint
    constants: list[Any]  # of inner jaxprs. They may change in place, so they are read each time.
    objects: list[Static]  # such as callbacks, of which each trace may make new ones
    primitives: frozenset[str]
    calls_user_code: bool


_forms: "weakref.WeakKeyDictionary[Any, _Form]" = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: core.Jaxpr, constants: Any = ()) -> Fingerprint:
    return Fingerprint(outline(jaxpr, constants), *_form(jaxpr).objects)


def outline(jaxpr: core.Jaxpr, constants: Any = ()) -> Fingerprint:
    """The steps and numbers alone, which two traces of a deterministic function share."""
    form = _form(jaxpr)
    return Fingerprint(form.equations, *map(_by_value, (*form.constants, *constants)))


def primitives(jaxpr: core.Jaxpr) -> frozenset[str]:
    """The names of the primitives in a jaxpr and in all that it calls."""
    return _form(jaxpr).primitives


def calls_user_code(jaxpr: core.Jaxpr) -> bool:
    """Whether it calls a function that JAX traced on its own, and that is not a library's."""
    return _form(jaxpr).calls_user_code


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def opened(jaxpr: Any) -> Any:
    """A jaxpr, from one that may be closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def count_scan_operands(params: dict[str, Any]) -> tuple[int, int]:
    """How many are constants, and how many are carried."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def _form(jaxpr: core.Jaxpr) -> _Form:
    if jaxpr in _forms:
        return _forms[jaxpr]
    places: dict[Any, int] = {}
    constants: list[Any] = []
    objects: list[Static] = []
    names: set[str] = set()
    from_user: list[bool] = []

    def define(variables: Any) -> Hashable:
        for variable in variables:
            places.setdefault(variable, len(places))
        return tuple(variable.aval for variable in variables)

    def refer(atom: Any) -> Hashable:
        return (atom.aval, _by_value(atom.val)) if isinstance(atom, core.Literal) else places[atom]

    def parameter(value: Any) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            inner = _form(opened(value))
            constants.extend((*inner.constants, *getattr(value, "consts", ())))
            objects.extend(inner.objects)
            from_user.append(inner.calls_user_code or _is_users(opened(value)))
            names.update(inner.primitives)
            return inner.equations
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _by_value(value)
        if isinstance(value, numbers.Number | str | None):
            return repr(value)  # NaN would not equal itself
        objects.append(Static(value))
        return type(value).__name__

    def parameters(eqn: Any) -> Hashable:
        keys = ["call_jaxpr"] if eqn.primitive.name in CUSTOM_DERIVATIVES else sorted(eqn.params)
        return tuple((key, parameter(eqn.params[key])) for key in keys)

    parts = [define(jaxpr.constvars), define(jaxpr.invars)]
    for eqn in jaxpr.eqns:
        names.add(eqn.primitive.name)
        operands = tuple(map(refer, eqn.invars))
        parts.append((eqn.primitive, operands, parameters(eqn), define(eqn.outvars)))
    equations = Fingerprint(*parts, tuple(map(refer, jaxpr.outvars)))
    _forms[jaxpr] = form = _Form(equations, constants, objects, frozenset(names), any(from_user))
    return form


def _is_users(jaxpr: Any) -> bool:
    source = jaxpr.debug_info.func_filename
    return source is not None and not source.startswith(_LIBRARIES)


def _by_value(constant: Any) -> Hashable:
    if isinstance(constant, jax.core.Tracer | jax.Ref):
        return Static(constant, by_identity=True)
    if isinstance(constant, jax.Array):
        if not constant.is_fully_addressable:
            return Static(constant, by_identity=True)
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    return (
        array.dtype.name,
        array.shape,
        hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest(),
    )
