"""Several reductions over the arms in one pass, and sums by index.

XLA's CPU compiler turns each plain sum into two kernels, and compiling kernels is most of what a
first call costs. A reduction with several operands stays one kernel, and runs faster too.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array, along

T = TypeVar("T")


def sums(*terms: Array, maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sum of each of `terms`, then the greatest entry of each of `maxima`, as floats."""
    return _reduce(terms, tuple(maxima))


def total(terms: Array) -> Array:
    return _reduce((terms, terms), ())[0]


def add_at(totals: T, index: Array, terms: object) -> T:
    """`totals.at[index].add(terms)` for each leaf. An index past the end is dropped.

    A GPU adds scattered floats in whatever order its threads arrive, so a run would not repeat.
    """
    return jax.lax.platform_dependent(totals, index, terms, cpu=_scatter, default=_add_in_order)


def _scatter(totals: T, index: Array, terms: T) -> T:
    return jax.tree.map(lambda x, y: x.at[index].add(y, mode="drop"), totals, terms)


def _add_in_order(totals: T, index: Array, terms: T) -> T:
    """A masked sum for each total, or for each term if those are fewer."""

    def add(totals: jax.Array, terms: jax.Array) -> jax.Array:
        places = jnp.arange(len(totals)) if len(totals) <= len(terms) else index
        found = jax.vmap(lambda at: jnp.where(along(index == at, terms), terms, 0).sum(0))(places)
        if len(totals) <= len(terms):
            return totals + found
        return totals.at[index].set(totals[index] + found, mode="drop")  # repeats write alike

    return jax.tree.map(add, totals, terms)


@jax.jit
def _reduce(terms: tuple[Array, ...], maxima: tuple[Array, ...]) -> tuple[Array, ...]:
    operands = tuple(x.astype(float) for x in jnp.broadcast_arrays(*terms, *maxima))
    starts = (np.float64(0),) * len(terms) + (np.float64(-np.inf),) * len(maxima)
    operations = [jax.lax.add] * len(terms) + [jax.lax.max] * len(maxima)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(operations, left, right, strict=True))

    return jax.lax.reduce(operands, starts, combine, (0,))
