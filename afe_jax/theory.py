"""Sample counts that theory predicts, from the gradient g = ∇f(μ) and the noise scales σ.

`scale` is one standard deviation, or broadcasts against `mu`. Where a sample has several values,
|gᵢ|σᵢ stands for the standard deviation of gᵢ·X: they are taken to be independent, unless you give
`covariance=` in place of `scale`. Everything here works under jit and vmap.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._inputs import checks, labels
from afe_jax._inputs.args import explaining, match_args
from afe_jax._inputs.objective import Function, Objective, bind
from afe_jax._inputs.parameters import per_output
from afe_jax._numerics.allocation import share_counts
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.quantile import z_score
from afe_jax.oracles import Gaussian

__all__ = [
    "gain",
    "limit",
    "lower_bound",
    "optimal_allocation",
    "squared_norm_upper_bound",
    "upper_bound",
]

_Data = ArrayLike | Mapping[str, ArrayLike]  # a dict has an entry for each value or output


def gain(
    f: Function,
    mu: _Data,
    scale: _Data = 1.0,
    *,
    args: Sequence[object] = (),
    covariance: ArrayLike | None = None,
) -> Any:
    """How many times more samples uniform allocation needs: n Σgᵢ²σᵢ² / (Σ|gᵢ|σᵢ)².

    It lies between 1 and n, and is 1 for a zero gradient. Each output of f has its own.

    >>> float(gain(lambda mu: mu[0], [0.0, 0.0, 0.0, 0.0]))
    4.0
    """
    arms = _describe(f, mu, scale, args, covariance)
    shares = _shares(arms.importance)
    return arms.f.outputs.unflatten(shares.shape[-1] * jnp.sum(shares**2, axis=-1))


def optimal_allocation(
    f: Function,
    mu: _Data,
    scale: _Data = 1.0,
    *,
    args: Sequence[object] = (),
    costs: ArrayLike = 1.0,
    covariance: ArrayLike | None = None,
    epsilon: _Data = 1.0,
) -> Array:
    """Each arm's best share of the samples, ∝ |gᵢ|σᵢ/√costᵢ; uniform for a zero gradient.

    For several outputs, it is the cheapest way to meet all of their `epsilon`.
    """
    arms = _describe(f, mu, scale, args, covariance, costs)
    importance = arms.importance / arms.per_output(epsilon)[..., None]
    return _shares(_cheapest_counts(arms, importance / jnp.maximum(importance.max(), 1e-300)))


def limit(
    f: Function,
    mu: _Data,
    scale: _Data = 1.0,
    epsilon: _Data | None = None,
    delta: ArrayLike = 0.01,
    *,
    args: Sequence[object] = (),
    costs: ArrayLike = 1.0,
    covariance: ArrayLike | None = None,
) -> Array:
    """(z₁₋δ/₂ Σ|gᵢ|σᵢ√costᵢ / ε)²: the samples, or cost, that a sampler knowing g and σ needs.

    For k outputs, it is the least cost at which each has an error within its ε at δ/k.

    >>> round(float(limit(lambda mu: mu[0], [0.0], 1.0, epsilon=0.1, delta=0.05)))
    384
    """
    arms = _describe(f, mu, scale, args, covariance, costs)
    z = z_score(_as_delta(delta) / (2 * arms.f.outputs.size))
    counts = _cheapest_counts(arms, arms.importance / arms.per_output(epsilon)[..., None])
    return z**2 * jnp.sum(counts * arms.costs)


def lower_bound(
    f: Function,
    mu: _Data,
    scale: _Data = 1.0,
    epsilon: _Data | None = None,
    delta: ArrayLike = 0.01,
    *,
    args: Sequence[object] = (),
    covariance: ArrayLike | None = None,
) -> Array:
    """Proposition 1: (Σ|gᵢ|σᵢ)² log(1/4δ) / ε², for linear f and Gaussian noise; 0 if δ ≥ ¼.

    For several outputs, it is the greatest of their bounds.
    """
    arms = _describe(f, mu, scale, args, covariance)
    ratios = arms.importance.sum(axis=-1) / arms.per_output(epsilon)
    ratio = jnp.where(jnp.isnan(ratios).any(), jnp.nan, ratios.max())  # a large max may drop NaN
    return ratio**2 * jnp.maximum(-jnp.log(4 * _as_delta(delta)), 0)


def upper_bound(
    f: Function,
    mu: _Data,
    scale: _Data,
    epsilon: _Data,
    delta: ArrayLike = 0.01,
    *,
    lipschitz: ArrayLike,
    args: Sequence[object] = (),
) -> Array:
    """Theorem 1's bound on Algorithm 1: 85 n² L log(12n/δ)/ε + 360 (Σ|gᵢ|σᵢ)² log(6/δ)/ε².

    L is `lipschitz` times max σᵢ². The first term is at least 10n, as B₀ is at least n.
    """
    lipschitz = checks.as_scalar("lipschitz", lipschitz, checks.nonnegative)
    return _explicit_bound(_describe(f, mu, scale, args), scale, epsilon, delta, lipschitz, 2)


def squared_norm_upper_bound(
    mu: _Data, scale: _Data, epsilon: _Data, delta: ArrayLike = 0.01
) -> Array:
    """Corollary 1's bound for ‖μ‖²: `upper_bound` with L = 2 and n^1.5 in place of n²."""
    arms = _describe(lambda y: jnp.sum(y**2), mu, scale, ())
    return _explicit_bound(arms, scale, epsilon, delta, 2.0, 1.5)


class _Arms(NamedTuple):
    f: Objective
    importance: Array  # (n,) |gᵢ|σᵢ, or (k, n) for several outputs
    costs: Array  # (n,)

    def per_output(self, epsilon: _Data | None) -> Array:
        if epsilon is None:
            raise TypeError("Give epsilon, the absolute error that you can accept.")
        return per_output("epsilon", epsilon, self.f.outputs, checks.positive)


def _describe(
    f: Function,
    mu: _Data,
    scale: _Data,
    args: Sequence[object],
    covariance: ArrayLike | None = None,
    costs: ArrayLike = 1.0,
) -> _Arms:
    try:
        arms = Gaussian(mu, 1.0 if scale is None else scale, covariance=covariance)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("means", "mu")) from None
    n, sample, arm_labels = arms.n, arms.sample_layout(), arms.arm_labels()
    args = match_args(args, arm_labels, n)
    with explaining(args, arm_labels, n):
        objective = bind(f, n, args, sample)
    noise, means = arms.noise.flat(n, sample), sample.flatten(arms.means, (n,))

    def importance(output: Objective) -> Array:
        # An arm without noise counts for nothing, even where its gradient is infinite.
        return noise.projected_scale(jnp.where(noise.scale == 0, 0, output.gradient(means)))

    costs = labels.match("costs", costs, arm_labels, n)
    costs = checks.as_per_arm("costs", costs, checks.positive, n)
    return _Arms(objective, objective.per_output(importance), costs)


def _cheapest_counts(arms: _Arms, importance: Array) -> Array:
    """The counts that bring each output's Σ importanceᵢ²/Nᵢ down to 1."""
    root_costs = jnp.sqrt(arms.costs)
    alone = jnp.vectorize(lambda x: x / root_costs * jnp.sum(x * root_costs), signature="(n)->(n)")
    if importance.ndim == 1:
        return alone(importance)
    shape = share_counts(alone(importance), arms.costs, steps=500)
    variances = jax.vmap(lambda x: jnp.where(x == 0, 0, x**2 / shape).sum())(importance)
    return jnp.where(importance.any(), shape * variances.max(), 0)


def _shares(weights: Array) -> Array:
    total = weights.sum(axis=-1, keepdims=True)
    return jnp.where(total == 0, 1 / weights.shape[-1], weights / total)


def _explicit_bound(
    arms: _Arms, scale: _Data, epsilon: _Data, delta: ArrayLike, lipschitz: Numeric, power: float
) -> Array:
    n, delta = arms.costs.size, _as_delta(delta)
    if arms.f.size != n or not arms.f.outputs.is_scalar:
        raise ValueError(
            "The paper's upper bounds are for samples of one number and an f that returns one "
            "number. For others, use afe.theory.limit."
        )
    epsilon = arms.per_output(epsilon)
    greatest = checks.as_float("scale", scale).max()
    curvature = lipschitz * greatest / epsilon * greatest
    start = jnp.maximum(85 * n**power * curvature * jnp.log(12 * n / delta), 10 * n)
    return start + 360 * (arms.importance.sum() / epsilon) ** 2 * jnp.log(6 / delta)


def _as_delta(delta: ArrayLike) -> Array:
    return checks.as_scalar("delta", delta, checks.probability)
