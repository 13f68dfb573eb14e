"""A user's function as it is now: its jaxpr, with the arrays that it closes over.

JAX caches on a function's identity, and so misses a change in what the function reads. We trace
at every call, and let compiled code be found by what the trace holds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from afe_jax._jaxpr import caches
from afe_jax._jaxpr.fingerprint import Fingerprint, fingerprint
from afe_jax._jaxpr.source import calls_user_code
from afe_jax._jaxpr.walker import Walker
from afe_jax._numerics.pytree import is_array, partition

T = TypeVar("T")
V = TypeVar("V")
_JITTED: type = type(jax.jit(lambda: None))


@dataclasses.dataclass(frozen=True)
class Program:
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    key: Fingerprint
    output: jax.tree_util.PyTreeDef


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Call it like the function, but for `data`. New numbers in its arrays do not recompile."""

    constants: tuple[jax.Array, ...]
    data: tuple[jax.Array, ...]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: object) -> Any:
        arguments = (*self.data, *jax.tree.leaves(inputs))
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *arguments)
        return self.program.output.unflatten(outputs)

    def walk(self, walker: Walker[V], *inputs: V) -> list[V]:
        """The outputs that an analysis gives, with the data as constants."""
        data, constants = (list(map(walker.constant, x)) for x in (self.data, self.constants))
        return walker.walk(self.program.jaxpr, [*data, *inputs], constants)

    def also_keyed_by(self, key: Fingerprint) -> "Traced":
        program = dataclasses.replace(self.program, key=Fingerprint(self.program.key, key))
        return dataclasses.replace(self, program=program)


def trace(function: Callable[..., object], data: object, *inputs: object) -> Traced:
    """Trace `function(data, *inputs)`. Only the shapes of `inputs` matter."""
    arrays, rebuild = partition(data)

    def fresh(arrays: list[jax.Array], *inputs: object) -> object:
        return function(rebuild(arrays), *inputs)

    # A lower matmul precision that was set for the whole program would round float64 products.
    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(fresh, return_shape=True)(arrays, *inputs)
        # An inner jit, or the body of a loop, has a cache of its own. Getting past those also
        # traces all of jax.numpy's functions again, so we do it only where there are some.
        if calls_user_code(closed.jaxpr):
            with caches.bypassed():
                closed, output = jax.make_jaxpr(fresh, return_shape=True)(arrays, *inputs)
    constants: tuple[Any, ...] = tuple(
        x if is_array(x) or isinstance(x, jax.Ref) else np.asarray(x) for x in closed.consts
    )
    program = Program(closed.jaxpr, fingerprint(closed.jaxpr), jax.tree.structure(output))
    return Traced(constants, tuple(arrays), program)


def behaviour(traced: Traced) -> Fingerprint:
    """A key that also covers the values of the arrays that the function closes over."""
    return Fingerprint(traced.program.key, fingerprint(traced.program.jaxpr, traced.constants))


def is_built_in(function: object) -> bool:
    """Whether a function is this package's own, and so reads nothing that can change."""
    return getattr(function, "__module__", "").startswith("afe_jax.")


def without_jit(function: Callable[..., T]) -> Callable[..., T]:
    """The function inside `jax.jit`, whose own cache would hand back an old trace."""
    return getattr(function, "__wrapped__", function) if type(function) is _JITTED else function
