"""The array types that the package passes around, and arithmetic on coordinates.

An array over the arms has shape (n,). One over the coordinates of μ has shape (n,) if a sample is
one number, and (n, d) if it has d values. The helpers here hide that difference.
"""

from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

# Concrete input stays in NumPy, where checking it compiles nothing and works under a caller's jit.
Array: TypeAlias = jax.Array | np.ndarray
Numeric: TypeAlias = Array | np.number | np.bool_ | float
Flag: TypeAlias = Array | np.bool_ | bool  # what & and | take


@jax.jit  # so that its many uses are traced and lowered once
def times(a: Numeric, b: Numeric) -> jax.Array:
    """a·b with 0·∞ = 0."""
    return jnp.where((a == 0) | (b == 0), 0.0, a * b)


def along(per_arm: Array, like: Array) -> Array:
    """`per_arm`, shaped to broadcast against an array whose first axis is the arms."""
    return per_arm.reshape(per_arm.shape + (1,) * (like.ndim - per_arm.ndim))


def over_values(coordinates: Array) -> Array:
    """Each arm's sum over its values."""
    return coordinates if coordinates.ndim == 1 else coordinates.sum(axis=1)


def any_value(coordinates: Array) -> Array:
    return coordinates if coordinates.ndim == 1 else cast(Array, coordinates.any(axis=1))


def outer(a: Array, b: Array) -> Array:
    """Each arm's matrix of products."""
    return a * b if a.ndim == 1 else a[:, :, None] * b[:, None, :]


def diagonal(matrices: Array) -> Array:
    return matrices if matrices.ndim == 1 else matrices.diagonal(axis1=1, axis2=2)


def square_root(covariances: Array) -> jax.Array:
    """Each arm's Cholesky factor, of a matrix that may be singular. NaN if it is no covariance."""
    identity = jnp.eye(covariances.shape[-1])[None]
    return jnp.linalg.cholesky(covariances * (1 + 1e-8 * identity) + 1e-300 * identity)


def quadratic_form(matrices: Array, vectors: Array) -> Array:
    """Each arm's vᵀCv, rounded up: where paired values cancel, so do the terms of this sum."""
    if vectors.ndim == 1:
        return matrices * vectors * vectors
    if vectors.shape[1] == 1:  # a product of tiny matrices is many times slower
        return quadratic_form(matrices[:, 0, 0], vectors[:, 0])
    form = jnp.einsum("ij,ijk,ik->i", vectors, matrices, vectors, precision="highest")
    return jnp.maximum(form, 0) + 1e-14 * over_values(diagonal(matrices) * vectors * vectors)
