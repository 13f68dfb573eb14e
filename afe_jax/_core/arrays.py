"""The array type that the package passes around, and arithmetic with its edge cases settled."""

import jax
import jax.numpy as jnp
import numpy as np

# Concrete input stays in NumPy, where checking it compiles nothing and works under a caller's jit.
Array = jax.Array | np.ndarray
Numeric = Array | np.number | np.bool_ | float


def times(a: Numeric, b: Numeric) -> jax.Array:
    """a·b with 0·∞ = 0."""
    return jnp.where((a == 0) | (b == 0), 0.0, a * b)
