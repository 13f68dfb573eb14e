"""Sample counts that theory predicts, from the gradient g = ∇f(μ) and the noise scales σ.

`scale` is one standard deviation or one per arm. Everything here works under jit and vmap.
"""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function, bind

__all__ = [
    "gain",
    "limit",
    "lower_bound",
    "optimal_allocation",
    "squared_norm_upper_bound",
    "upper_bound",
]


def gain(f: Function, mu: Any, scale: Any = 1.0, *, args: Any = ()) -> Array:
    """How many times more samples uniform allocation needs: n Σgᵢ²σᵢ² / (Σ|gᵢ|σᵢ)².

    It lies between 1 and n, and is 1 for a zero gradient.

    >>> float(gain(lambda mu: mu[0], [0.0, 0.0, 0.0, 0.0]))
    4.0
    """
    shares = optimal_allocation(f, mu, scale, args=args)
    return shares.size * jnp.sum(shares**2)


def optimal_allocation(
    f: Function, mu: Any, scale: Any = 1.0, *, args: Any = (), costs: Any = 1.0
) -> Array:
    """Each arm's best share of the samples, ∝ |gᵢ|σᵢ/√costᵢ; uniform for a zero gradient."""
    importance = _importance(f, mu, scale, args)
    weights = importance / _root_costs(costs, importance.size)
    return jnp.where(weights.sum() == 0, 1 / weights.size, weights / weights.sum())


def limit(
    f: Function,
    mu: Any,
    scale: Any,
    epsilon: Any,
    delta: Any = 0.01,
    *,
    args: Any = (),
    costs: Any = 1.0,
) -> Array:
    """(z₁₋δ/₂ Σ|gᵢ|σᵢ√costᵢ / ε)²: the samples, or cost, that a sampler knowing g and σ needs.

    >>> round(float(limit(lambda mu: mu[0], [0.0], 1.0, epsilon=0.1, delta=0.05)))
    384
    """
    epsilon, delta = _as_goal(epsilon, delta)
    importance = _importance(f, mu, scale, args)
    return (ndtri(delta / 2) * (importance @ _root_costs(costs, importance.size)) / epsilon) ** 2


def lower_bound(
    f: Function, mu: Any, scale: Any, epsilon: Any, delta: Any = 0.01, *, args: Any = ()
) -> Array:
    """Proposition 1: (Σ|gᵢ|σᵢ)² log(1/4δ) / ε², for linear f and Gaussian noise; 0 if δ ≥ ¼."""
    epsilon, delta = _as_goal(epsilon, delta)
    total = _importance(f, mu, scale, args).sum()
    return (total / epsilon) ** 2 * jnp.maximum(-jnp.log(4 * delta), 0)


def upper_bound(
    f: Function,
    mu: Any,
    scale: Any,
    epsilon: Any,
    delta: Any = 0.01,
    *,
    lipschitz: Any,
    args: Any = (),
) -> Array:
    """Theorem 1's bound on Algorithm 1: 85 n² L log(12n/δ)/ε + 360 (Σ|gᵢ|σᵢ)² log(6/δ)/ε².

    L is `lipschitz` times max σᵢ². The first term is at least 10n, as B₀ is at least n.
    """
    lipschitz = checks.as_scalar("lipschitz", lipschitz, checks.nonnegative)
    return _explicit_bound(_importance(f, mu, scale, args), scale, epsilon, delta, lipschitz, 2)


def squared_norm_upper_bound(mu: Any, scale: Any, epsilon: Any, delta: Any = 0.01) -> Array:
    """Corollary 1's bound for ‖μ‖²: `upper_bound` with L = 2 and n^1.5 in place of n²."""
    importance = _importance(lambda y: y @ y, mu, scale, ())
    return _explicit_bound(importance, scale, epsilon, delta, 2.0, 1.5)


def _explicit_bound(
    importance: Array, scale: Any, epsilon: Any, delta: Any, lipschitz: Array, power: float
) -> Array:
    epsilon, delta = _as_goal(epsilon, delta)
    n = importance.size
    curvature = lipschitz * checks.as_float("scale", scale).max() ** 2
    start = jnp.maximum(85 * n**power * curvature * jnp.log(12 * n / delta) / epsilon, 10 * n)
    return start + 360 * (importance.sum() / epsilon) ** 2 * jnp.log(6 / delta)


def _importance(f: Function, mu: Any, scale: Any, args: Any) -> Array:
    """|gᵢ|σᵢ, which is 0 for an arm without noise even where its gradient is infinite."""
    mu = checks.as_vector("mu", mu)
    scale = checks.as_per_arm("scale", scale, checks.nonnegative, mu.size)
    gradient = bind(f, mu.size, args).gradient(mu)
    return jnp.where(scale == 0, 0, jnp.abs(gradient) * scale)


def _root_costs(costs: Any, n: int) -> Array:
    return jnp.sqrt(checks.as_per_arm("costs", costs, checks.positive, n))


def _as_goal(epsilon: Any, delta: Any) -> tuple[Array, Array]:
    return (
        checks.as_scalar("epsilon", epsilon, checks.positive),
        checks.as_scalar("delta", delta, checks.probability),
    )
