"""A costly branch that stays cheap under vmap, if few instances take it."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from afe_jax._numerics.arrays import Array

T = TypeVar("T")
_CHUNKS = 8


def sparse_cond(is_needed: Array, function: Callable[..., T], otherwise: T, *operands: object) -> T:
    """`function(*operands) if is_needed else otherwise`. `function` may close over no tracer.

    Under vmap, `lax.cond` runs its branch for all instances. This gathers those that need it.
    The results must be floats, which are written back as one array.
    """
    function = jax.jit(function)  # so that the rule for vmap does not trace it again

    @custom_vmap
    def branch(is_needed: Array, otherwise: T, operands: tuple[object, ...]) -> T:
        return jax.lax.cond(is_needed, lambda: function(*operands), lambda: otherwise)

    @branch.def_vmap
    def in_chunks(
        size: int,
        is_batched: Sequence[object],
        is_needed: Array,
        otherwise: T,
        operands: tuple[object, ...],
    ) -> tuple[T, T]:
        def with_batch(x: Array, has_batch: bool) -> Array:
            return x if has_batch else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        needed, results = jax.tree.map(with_batch, [is_needed, otherwise], list(is_batched[:2]))
        chunk = -(-size // _CHUNKS)
        queue = jnp.sort(jnp.where(needed, jnp.arange(size), size))
        queue = jnp.pad(queue, (0, chunk * _CHUNKS - size), constant_values=size)

        def of_instance(index: Array) -> Array:
            def pick(x: Array, has_batch: bool) -> Array:
                return jnp.take(x, index, axis=0, mode="clip") if has_batch else x

            return ravel_pytree(function(*jax.tree.map(pick, operands, is_batched[2])))[0]

        def fill(turn: Array, rows: jax.Array) -> Array:
            indices = jax.lax.dynamic_slice_in_dim(queue, turn * chunk, chunk)
            return rows.at[indices].set(jax.vmap(of_instance)(indices), mode="drop")

        def with_rows(results: T) -> T:
            unravel = ravel_pytree(jax.tree.map(lambda x: x[0], results))[1]
            rows = jax.vmap(lambda one: ravel_pytree(one)[0])(results)
            return jax.vmap(unravel)(jax.lax.fori_loop(0, -(-needed.sum() // chunk), fill, rows))

        results = with_rows(results) if size else results
        return results, jax.tree.map(lambda _: True, results)

    return branch(is_needed, otherwise, operands)
