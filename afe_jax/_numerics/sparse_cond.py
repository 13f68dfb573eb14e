"""A costly branch that stays cheap under vmap, if few instances take it."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.lockstep import with_batch
from afe_jax._numerics.sums import total

T = TypeVar("T")
_CHUNKS = 8


def sparse_cond(case: Array, function: Callable[..., T], otherwise: T, *operands: object) -> T:
    """`function(case, *operands) if case > 0 else otherwise`. `function` may close over no tracer.

    Under vmap, `lax.cond` runs its branch for all instances. This gathers those that need it, in
    chunks of one `case`, so that a branch on that stays cheap too. The results must be floats,
    which are written back as one array.
    """
    function = jax.jit(function)  # so that the rule for vmap does not trace it again

    @custom_vmap
    def branch(case: Array, otherwise: T, operands: tuple[object, ...]) -> T:
        return jax.lax.cond(case > 0, lambda: function(case, *operands), lambda: otherwise)

    @branch.def_vmap
    def in_chunks(
        size: int, is_batched: Sequence[object], case: Array, otherwise: T, operands: object
    ) -> tuple[T, T]:
        cases, results = with_batch(size, (jnp.asarray(case), otherwise), tuple(is_batched[:2]))

        def of_instance(index: Array, case: Array) -> Array:
            def pick(x: Array, has_batch: bool) -> Array:
                return jnp.take(x, index, axis=0, mode="clip") if has_batch else x

            return ravel_pytree(function(case, *jax.tree.map(pick, operands, is_batched[2])))[0]

        def fill(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            waiting, rows = carry
            queue = jnp.argsort(-waiting)[: -(-size // _CHUNKS)]
            case = waiting[queue[0]]
            indices = jnp.where(waiting[queue] == case, queue, size)
            found = jax.vmap(of_instance, (0, None))(indices, case)
            return waiting.at[indices].set(0, mode="drop"), rows.at[indices].set(found, mode="drop")

        if size:
            unravel = ravel_pytree(jax.tree.map(lambda x: x[0], results))[1]
            start = cases, jax.vmap(lambda one: ravel_pytree(one)[0])(results)
            _, rows = jax.lax.while_loop(lambda carry: total(carry[0]) > 0, fill, start)
            results = jax.vmap(unravel)(rows)
        return results, jax.tree.map(lambda _: True, results)

    return branch(case, otherwise, operands)
