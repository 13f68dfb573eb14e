"""Keeps XLA's CPU compiler from repeating work."""

import jax

from afe_jax._numerics.arrays import Array


def computed_once(x: Array) -> jax.Array:
    """x, stored in memory.

    XLA copies a chain of cheap operations, however long, into every kernel that uses its result,
    and a sum's kernel is not vectorised. It never copies a division. `optimization_barrier` says
    this directly, but has no such effect in JAX 0.10. An x that only one kernel uses is not stored.
    """
    return jax.lax.div(x, (x == 0).astype(x.dtype) + 1)


def decided_once(flag: Array) -> jax.Array:
    """The same, for a condition that chooses among many values."""
    return computed_once(flag.astype(float)) > 0
