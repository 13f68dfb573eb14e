"""Refuses a sampler whose randomness does not come from its key, as tracing would freeze it."""

import contextlib
import functools
import itertools
import pickle
import random
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from afe_jax._core.fingerprint import inner_jaxprs, opened, outline, primitives
from afe_jax._core.traced import Traced, trace

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CALLBACKS = {"pure_callback", "io_callback"}
_DEPTH, _BREADTH = 4, 64  # of the search for generators
_KEYLESS_TRACES = 32  # a rare event from a hidden generator can look the same many times over


def trace_sampler(name: str, function: Callable[..., Any], owner: Any, *inputs: Any) -> Traced:
    """Trace `function(owner, key, ...)`, again and again to see that it stays the same."""
    first = trace(function, owner, *inputs)
    jaxpr, nearby = first.program.jaxpr, list(_reachable(owner, _DEPTH, set()))
    generators = [item for item in nearby if isinstance(item, _GENERATORS)]
    key = jaxpr.invars[len(first.data)]
    uses_key = any(atom is key for eqn in jaxpr.eqns for atom in eqn.invars)
    if not uses_key and "random_bits" in primitives(jaxpr):
        raise TypeError(
            f"{name} draws from a fixed key, so every sample would be the same. Draw from the key "
            "that it is given."
        )
    states = _states(generators)
    repeats = 1 if uses_key or not any(map(_mentions_randomness, nearby)) else _KEYLESS_TRACES
    expected = _outline(first)
    is_steady = all(_outline(trace(function, owner, *inputs)) == expected for _ in range(repeats))
    if not is_steady or _states(generators) != states:
        raise TypeError(
            f"{name} changes from call to call without its key, as when it draws from NumPy or "
            "`random`. JAX would freeze one draw into a constant. Draw with jax.random from the "
            "key, or use afe.oracles.Callback for plain Python."
        )
    return first


def _outline(traced: Traced) -> Any:
    return outline(traced.program.jaxpr, traced.constants)


def shares_a_callback(traced: Traced) -> bool:
    """Whether a host callback depends on no input, so that vmap would call it only once."""
    jaxpr = traced.program.jaxpr
    varying = set(map(id, jaxpr.invars[len(traced.data) :]))
    for eqn in jaxpr.eqns:
        if any(id(atom) in varying for atom in eqn.invars):
            varying.update(map(id, eqn.outvars))
        elif _CALLBACKS & {eqn.primitive.name}.union(
            *(primitives(opened(inner)) for inner in inner_jaxprs(eqn))
        ):
            return True
    return False


def _mentions_randomness(item: Any) -> bool:
    names = item.__code__.co_names if isinstance(item, types.FunctionType) else ()
    return any("random" in name or "rng" in name or name == "rvs" for name in names)


def _states(generators: list[Any]) -> list[bytes]:
    states: list[Any] = [np.random.get_state(legacy=False), random.getstate()]
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            states.append(generator.bit_generator.state)
        elif isinstance(generator, np.random.RandomState):
            states.append(generator.get_state(legacy=False))
        elif not isinstance(generator, random.SystemRandom):
            states.append(generator.getstate())
    return [pickle.dumps(state) for state in states]


def _reachable(value: Any, depth: int, visited: set[int]) -> Iterator[Any]:
    if id(value) in visited or isinstance(value, types.ModuleType | type):
        return
    visited.add(id(value))
    yield value
    if depth:
        for neighbour in itertools.islice(_neighbours(value), _BREADTH):
            yield from _reachable(neighbour, depth - 1, visited)


def _neighbours(value: Any) -> Iterator[Any]:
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
    elif not isinstance(value, _GENERATORS):
        yield getattr(value, "__self__", None)  # a generator's method
        yield from getattr(value, "__dict__", {}).values()
        yield from (vars(type(value)).get(name) for name in ("draw", "__call__"))


def _closed_over(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__globals__.get(name) for name in function.__code__.co_names)
    yield from function.__defaults__ or ()
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            yield cell.cell_contents
