"""Normal and chi-square draws."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.samplers.elementary import log_ratio, polynomial, sin_pi
from afe_jax._numerics.samplers.rejection import by_rejection
from afe_jax._numerics.samplers.streams import Purpose, element_seeds, uniform


def _box_muller(seeds: Array) -> Array:
    radius = jnp.sqrt(2 * log_ratio(jnp.ones(seeds.shape), uniform(seeds, 0)))
    return radius * sin_pi(uniform(seeds, 1) - 0.5)


@functools.partial(jax.jit, static_argnums=1)
def normal(key: Array, shape: tuple[int, ...]) -> Array:
    return computed_once(_box_muller(element_seeds(key, Purpose.NORMAL, shape)))


@jax.jit
def chisquare(key: Array, freedom: Array) -> Array:
    """χ² draws for whole degrees of freedom; 0 where these are 0."""
    by_gamma = (freedom >= 2) & (freedom < jnp.inf)
    seeds = element_seeds(key, Purpose.CHISQUARE, freedom.shape)
    gamma = _gamma(seeds, by_gamma, freedom / 2)
    return computed_once(jnp.where(by_gamma, 2 * gamma, freedom * _box_muller(seeds) ** 2))


@by_rejection
def _gamma(seeds: Array, shape: Array) -> Array:
    """Marsaglia and Tsang, "A simple method for generating gamma variables" (2000)."""
    d, z = shape - 1 / 3, _box_muller(seeds)
    w = z / jnp.sqrt(9 * d)
    # Their z²/2 + d(1 − v + log v) is 3d times what is left of log(1 + w) after three terms.
    direct = log_ratio(jnp.maximum(1 + w, 1e-300), jnp.ones_like(w)) - w + w**2 / 2 - w**3 / 3
    series = w**4 * polynomial(w, [(-1) ** (k + 1) / k for k in range(4, 12)])
    log_acceptance = 3 * d * jnp.where(abs(w) < 0.01, series, direct)
    return jnp.where(uniform(seeds, 2) < jnp.exp(log_acceptance), d * (1 + w) ** 3, -1)
