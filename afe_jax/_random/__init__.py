"""Exact samplers that stay on the device."""

import jax
import jax.numpy as jnp

__all__ = ["binomial", "chisquare", "fold_in", "normal"]


def normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.normal(key, shape, jnp.float64)


def binomial(key: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    return jax.random.binomial(key, n, p, dtype=jnp.float64)


def chisquare(key: jax.Array, df: jax.Array) -> jax.Array:
    draw = jax.random.chisquare(key, jnp.maximum(df, 1.0), dtype=jnp.float64)
    return jnp.where(df == 0, 0.0, draw)


def fold_in(key: jax.Array, data: jax.Array | int) -> jax.Array:
    return jax.random.fold_in(key, data)
