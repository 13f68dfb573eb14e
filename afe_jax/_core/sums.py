"""Several reductions over the arms in one pass.

XLA's CPU compiler turns each plain sum into two kernels, and compiling kernels is most of what a
first call costs. A reduction with several operands stays one kernel, and runs faster too.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._core.arrays import Array


def sums(*terms: Array, maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sum of each of `terms`, then the greatest entry of each of `maxima`, as floats."""
    return _reduce(terms, tuple(maxima))


def total(terms: Array) -> Array:
    return _reduce((terms, terms), ())[0]


@jax.jit
def _reduce(terms: tuple[Array, ...], maxima: tuple[Array, ...]) -> tuple[Array, ...]:
    operands = tuple(x.astype(float) for x in jnp.broadcast_arrays(*terms, *maxima))
    starts = (np.float64(0),) * len(terms) + (np.float64(-np.inf),) * len(maxima)
    operations = [jax.lax.add] * len(terms) + [jax.lax.max] * len(maxima)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(operations, left, right, strict=True))

    return jax.lax.reduce(operands, starts, combine, (0,))
