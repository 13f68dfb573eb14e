"""Refuses a sampler whose randomness does not come from its key, as tracing would freeze it."""

import contextlib
import functools
import itertools
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterator

import numpy as np

from afe_jax._caveats import Caveat, explain
from afe_jax._jaxpr.callers import warn
from afe_jax._jaxpr.fingerprint import outline, primitives
from afe_jax._jaxpr.steps import graph_of
from afe_jax._jaxpr.traced import Traced, trace
from afe_jax._jaxpr.walker import Dependence

_Generator = np.random.Generator | np.random.RandomState | random.Random
_GLOBAL_GENERATORS = (np.random.mtrand._rand, random._inst)  # type: ignore[attr-defined]
_CALLBACKS = {"pure_callback", "io_callback"}
_DEPTH, _BREADTH = 4, 64  # of the search for generators
_KEYLESS_TRACES = 32  # a rare event from a hidden generator can look the same many times over


def trace_sampler(
    name: str, function: Callable[..., object], owner: object, *inputs: object
) -> tuple[Traced, Caveat]:
    """Trace `function(owner, key, ...)`, again and again to see that it stays the same.

    The caveat is set if a generator moved meanwhile, and another thread may have moved it.
    """
    nearby = list(_reachable(owner, _DEPTH, set()))
    generators = [x for x in (*_GLOBAL_GENERATORS, *nearby) if isinstance(x, _Generator)]
    first = trace(function, owner, *inputs)
    jaxpr, states = first.program.jaxpr, list(map(_state, generators))
    key = jaxpr.invars[len(first.data)]
    uses_key = any(atom is key for step in graph_of(jaxpr).steps for atom in step.invars)
    if not uses_key and "random_bits" in primitives(jaxpr):
        raise TypeError(
            f"{name} draws from a fixed key, so every sample would be the same. Draw from the key "
            "that it is given."
        )
    repeats = 1 if uses_key or not any(map(_mentions_randomness, nearby)) else _KEYLESS_TRACES
    others = (trace(function, owner, *inputs) for _ in range(repeats))
    expected = outline(jaxpr, first.constants)
    is_steady = all(outline(x.program.jaxpr, x.constants) == expected for x in others)
    has_moved = list(map(_state, generators)) != states
    if not is_steady or (has_moved and len(sys._current_frames()) == 1):
        raise TypeError(
            f"{name} changes from call to call without its key, as when it draws from NumPy or "
            "`random`. JAX would freeze one draw into a constant. Draw with jax.random from the "
            "key, or use afe.oracles.Callback for plain Python."
        )
    if has_moved:
        warn(explain(Caveat.MAY_BE_FROZEN, "")[0], RuntimeWarning)
    return first, Caveat(Caveat.MAY_BE_FROZEN * has_moved)


def shares_a_callback(traced: Traced) -> bool:
    """Whether a host callback depends on no input, so that vmap would call it only once."""
    inputs = len(traced.program.jaxpr.invars) - len(traced.data)
    traced.walk(found := Dependence(), *[True] * inputs)
    names = ({step.name}.union(*map(primitives, step.inner)) for step in found.fixed)
    return any(_CALLBACKS & group for group in names)


def _mentions_randomness(item: object) -> bool:
    names = item.__code__.co_names if isinstance(item, types.FunctionType) else ()
    return any("random" in name or "rng" in name or name == "rvs" for name in names)


def _state(generator: _Generator) -> object:
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()


def _reachable(value: object, depth: int, visited: set[int]) -> Iterator[object]:
    if id(value) in visited or isinstance(value, types.ModuleType | type):
        return
    visited.add(id(value))
    yield value
    if depth:
        for neighbour in itertools.islice(_neighbours(value), _BREADTH):
            yield from _reachable(neighbour, depth - 1, visited)


def _neighbours(value: object) -> Iterator[object]:
    if isinstance(value, types.FunctionType):
        if not (value.__module__ or "").startswith(("jax.", "afe_jax.", "numpy.")):
            yield from _closed_over(value)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, dict):
        yield from value.values()
    elif isinstance(value, list | tuple):
        yield from value
    elif not isinstance(value, _Generator):
        yield getattr(value, "__self__", None)  # a generator's method
        yield from getattr(value, "__dict__", {}).values()
        yield from (vars(type(value)).get(name) for name in ("draw", "__call__"))


def _closed_over(function: types.FunctionType) -> Iterator[object]:
    yield from (function.__globals__.get(name) for name in function.__code__.co_names)
    yield from function.__defaults__ or ()
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            yield cell.cell_contents
