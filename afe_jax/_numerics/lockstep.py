"""Loops that are quick to trace and to compile under vmap."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.custom_batching import custom_vmap

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import partition

T = TypeVar("T")


def lockstep(goes_on: Callable[[T], Array], step: Callable[[T], T], start: T, inputs: object) -> T:
    """`lax.while_loop` for a `step` that leaves a stopped state as it is, and reads `inputs`.

    Under vmap, all instances take every step until the last has stopped.
    """
    start = _one_each(start, partition(inputs)[0])
    return jax.lax.while_loop(lambda state: any_instance(goes_on(state)), jax.jit(step), start)


def repeat(step: Callable[[T], T], times: int, start: T, inputs: object) -> T:
    """Apply `step`, which reads `inputs`, so many times."""
    step, start = jax.jit(step), _one_each(start, partition(inputs)[0])
    return jax.lax.fori_loop(0, times, lambda _, x: step(x), start)


@custom_vmap
def _one_each(state: T, inputs: object) -> T:
    """A loop's first state, with a copy for each instance under a vmap over it or the `inputs`.

    JAX would otherwise trace the loop's body again and again, to find which leaves come to differ.
    """
    return state


@_one_each.def_vmap
def _(size: int, is_batched: Sequence[object], state: T, inputs: object) -> tuple[T, T]:
    state = _one_each(with_batch(size, state, is_batched[0]), inputs)
    return state, jax.tree.map(lambda _: True, state)


def with_batch(size: int, tree: T, is_batched: object) -> T:
    def of_leaf(x: Array, has_batch: bool) -> Array:
        return x if has_batch else jax.lax.broadcast(x, (size,))

    return jax.tree.map(of_leaf, tree, is_batched)


@custom_vmap
def any_instance(flag: Array) -> Array:
    """`flag`, or under vmap whether any instance has it, so that a branch on it stays a branch."""
    return flag


@any_instance.def_vmap
def _(size: int, is_batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_instance(flag.any()), False
