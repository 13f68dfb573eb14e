"""A key for a jaxpr that is equal only where the two compute the same thing."""

import hashlib
import numbers
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.extend import core

from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES, Jaxpr, Step, per_jaxpr
from afe_jax._jaxpr.walker import Walker
from afe_jax._numerics.pytree import Static


class Fingerprint:
    """A nested tuple whose hash is computed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


class Summary(Walker[Hashable]):
    """What a jaxpr and all that it calls consist of. A value is named by the step that gives it."""

    skips_dead_steps = False
    key: Fingerprint

    def __init__(self) -> None:
        self.steps: list[Hashable] = []
        self.constants: list[object] = []  # of inner jaxprs. They may change, so are read anew.
        self.objects: list[Static] = []  # such as callbacks, of which each trace may make new ones
        self.primitives: set[str] = set()

    def constant(self, value: jax.Array) -> Hashable:
        return _by_value(value)

    def apply(self, step: Step, operands: list[Hashable]) -> list[Hashable]:
        names = ["call_jaxpr"] if step.name in CUSTOM_DERIVATIVES else sorted(step.params)
        params = [(name, self.parameter(step.params[name])) for name in names]
        self.primitives.add(step.name)
        self.steps.append(
            (step.equation.primitive, *operands, *params, *step.in_types, *step.out_types)
        )
        return [(len(self.steps), place) for place in range(len(step.outvars))]

    def parameter(self, value: object) -> Hashable:
        if isinstance(value, Jaxpr):
            inner = summarize(value)
            self.constants.extend((*inner.constants, *getattr(value, "consts", ())))
            self.objects.extend(inner.objects)
            self.primitives.update(inner.primitives)
            return inner.key
        if isinstance(value, tuple | list):
            return tuple(map(self.parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _by_value(value)
        if isinstance(value, numbers.Number | str | None):
            return repr(value)  # NaN would not equal itself
        self.objects.append(Static(value))
        return type(value).__name__


@per_jaxpr
def summarize(jaxpr: core.Jaxpr) -> Summary:
    summary, fixed = Summary(), len(jaxpr.constvars)
    types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    outputs = summary.walk(jaxpr, range(fixed, len(types)), range(fixed))
    summary.key = Fingerprint(fixed, tuple(types), *summary.steps, tuple(outputs))
    return summary


def outline(jaxpr: Jaxpr, constants: Sequence[object] = ()) -> Fingerprint:
    """The steps and numbers alone, which two traces of a deterministic function share."""
    summary = summarize(jaxpr)
    return Fingerprint(summary.key, *map(_by_value, (*summary.constants, *constants)))


def fingerprint(jaxpr: Jaxpr, constants: Sequence[object] = ()) -> Fingerprint:
    return Fingerprint(outline(jaxpr, constants), *summarize(jaxpr).objects)


def parameters(step: Step) -> Hashable:
    """Equal for two steps only if their parameters are."""
    summary = Summary()
    described = summary.parameter(sorted(step.params.items()))
    return described, *summary.objects, *map(_by_value, summary.constants)


def primitives(jaxpr: Jaxpr) -> set[str]:
    """The names of the primitives in a jaxpr and in all that it calls."""
    return summarize(jaxpr).primitives


def calls_outside_xla(jaxpr: Jaxpr) -> bool:
    """Python callbacks and LAPACK may not be safe to enter from several threads at once."""
    lapack = {x.name for x in vars(jax.lax.linalg).values() if isinstance(x, core.Primitive)}
    is_foreign = (x in lapack or x.endswith(("callback", "ffi_call")) for x in primitives(jaxpr))
    return bool(jaxpr.effects) or any(is_foreign)


def _by_value(constant: object) -> Hashable:
    if isinstance(constant, jax.core.Tracer | jax.Ref):
        return Static(constant, by_identity=True)
    if isinstance(constant, jax.Array):
        if not constant.is_fully_addressable:
            return Static(constant, by_identity=True)
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    return array.dtype.name, array.shape, hashlib.sha256(data).digest()
