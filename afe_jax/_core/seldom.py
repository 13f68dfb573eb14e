"""A costly branch that stays cheap under vmap, if few instances take it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from afe_jax._core.arrays import Array

T = TypeVar("T")
_CHUNKS = 8


def seldom(is_needed: Array, function: Callable[..., T], otherwise: T, *operands: Any) -> T:
    """`function(*operands) if is_needed else otherwise`. `function` may close over no tracer.

    Under vmap, `lax.cond` runs its branch for all instances. This gathers those that need it.
    """

    @custom_vmap
    def branch(is_needed: Array, otherwise: T, operands: Any) -> T:
        return jax.lax.cond(is_needed, lambda: function(*operands), lambda: otherwise)

    @branch.def_vmap
    def in_chunks(size: int, is_batched: Any, is_needed: Array, otherwise: T, operands: Any) -> Any:
        def with_batch(x: Array, has_batch: bool) -> Array:
            return x if has_batch else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        needed, results = jax.tree.map(with_batch, [is_needed, otherwise], list(is_batched[:2]))
        chunk = -(-size // _CHUNKS)
        (queue,) = jnp.nonzero(needed, size=chunk * _CHUNKS, fill_value=size)

        def of_instance(index: Array) -> T:
            def pick(x: Array, has_batch: bool) -> Array:
                return jnp.take(x, index, axis=0, mode="clip") if has_batch else x

            return function(*jax.tree.map(pick, operands, is_batched[2]))

        def fill(turn: Array, results: T) -> T:
            indices = jax.lax.dynamic_slice_in_dim(queue, turn * chunk, chunk)
            found = jax.vmap(of_instance)(indices)
            return jax.tree.map(lambda x, y: x.at[indices].set(y, mode="drop"), results, found)

        if size:
            results = jax.lax.fori_loop(0, -(-needed.sum() // chunk), fill, results)
        return results, jax.tree.map(lambda _: True, results)

    return branch(is_needed, otherwise, operands)
