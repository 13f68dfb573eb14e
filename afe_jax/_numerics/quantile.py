"""The normal quantile."""

import jax
from jax.scipy.special import ndtri

from afe_jax._numerics.arrays import Numeric


@jax.jit  # JAX's formula is hundreds of operations, so trace it once
def z_score(tail: Numeric) -> jax.Array:
    """The z that a standard normal variable exceeds with probability `tail`."""
    return -ndtri(tail)
