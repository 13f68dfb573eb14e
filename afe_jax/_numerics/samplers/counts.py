"""Binomial draws: by inversion for a small mean, else by transformed rejection."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from afe_jax._numerics.arrays import Array as AnyArray
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.samplers.elementary import log_ratio, polynomial
from afe_jax._numerics.samplers.rejection import by_rejection
from afe_jax._numerics.samplers.streams import Purpose, element_seeds, fold_in, to_uniform, uniform

_SMALL_MEAN = 10.0
# Below that mean, a greater count is rarer than the 2⁻⁵³ that a uniform draw resolves.
_INVERSION_TERMS = 48


@jax.jit
def binomial(key: Array, n: Array, p: Array) -> Array:
    """The successes in n trials, for n and p of one shape. NaN where either is invalid."""
    rarer = jnp.minimum(p, 1 - p)
    valid = (n >= 0) & (n <= 2.0**53) & (rarer >= 0)
    large = valid & (n * rarer >= _SMALL_MEAN)
    seeds = element_seeds(key, Purpose.BINOMIAL, n.shape)
    count = jnp.where(large, _btrs(seeds, large, n, rarer), _invert(to_uniform(seeds), n, rarer))
    return jnp.where(valid, computed_once(jnp.where(p > 0.5, n - count, count)), jnp.nan)


def multinomial(key: AnyArray, n: AnyArray, chances: AnyArray) -> Array:
    """The tallies of n trials. They and `chances` have a leading axis for the classes."""
    if len(chances) == 2:
        first = binomial(key, n, chances[0])
        return jnp.stack([first, n - first])

    def next_class(left: AnyArray, parts: tuple[AnyArray, ...]) -> tuple[AnyArray, Array]:
        index, chance, rest = parts
        count = binomial(fold_in(key, index), left, jnp.where(chance < rest, chance / rest, 1))
        return left - count, count

    rests = jax.lax.cumsum(jnp.asarray(chances), reverse=True)
    last, counts = jax.lax.scan(
        next_class, n, (jnp.arange(len(rests) - 1), chances[:-1], rests[:-1])
    )
    return jnp.concatenate([counts, last[None]])


def _invert(u: Array, n: Array, p: Array) -> Array:
    """The number of terms of the mass function that u outlasts."""
    mass, odds, count = jnp.exp(n * jnp.log1p(-p)), p / (1 - p), jnp.zeros(n.shape)
    growth = (n + 1) * odds
    for k in range(1, _INVERSION_TERMS + 1):  # unrolled, so that it is one pass over memory
        u -= mass
        count = jnp.where(u > 0, k, count)
        mass *= growth * (1 / k) - odds
    return jnp.minimum(count, n)


@by_rejection
def _btrs(seeds: Array, n: Array, p: Array) -> Array:
    """BTRS, from Hörmann, "The generation of binomial random variates" (1993)."""
    u, v = uniform(seeds, 0) - 0.5, uniform(seeds, 1)
    mean = jnp.maximum(n * p, _SMALL_MEAN)
    spread = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode, edge = jnp.floor(mean + p), 0.5 - abs(u)
    # Working in steps from the mode keeps the precision that a count near 1e14 would lose.
    step = jnp.floor((2 * a / edge + b) * u + (mean - mode + 0.5))
    k = mode + step
    hits, misses, mode_hits, mode_misses = k + 1, n - k + 1, mode + 1, n - mode + 1
    log_mass = (  # relative to the mode's
        (mode + 0.5) * log_ratio(mode_hits, hits)
        + (n - mode + 0.5) * log_ratio(mode_misses, misses)
        + step * log_ratio(p * misses, (1 - p) * hits)
        + (_stirling_series(mode_hits) - _stirling_error(hits))
        + (_stirling_series(mode_misses) - _stirling_error(misses))
    )
    accepted = v * (2.83 * b + 5.1) * spread * edge**2 <= jnp.exp(log_mass) * b * (a + b * edge**2)
    return jnp.where(accepted & (k <= n), k, -1)


def _stirling_series(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, to 1e-14 for x > 10."""
    inverse = 1 / x
    return inverse * polynomial(inverse**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def _stirling_error(x: Array) -> Array:
    """The same for any whole x ≥ 1."""
    error = _stirling_series(x)
    for small in range(1, 11):
        stirling = (small - 0.5) * math.log(small) - small + math.log(math.tau) / 2
        error = jnp.where(x == small, math.lgamma(small) - stirling, error)
    return error
