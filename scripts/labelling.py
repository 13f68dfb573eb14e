"""Metrics written as if every label were known, and items to try them on."""

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array


def accuracy(labels: Array, flagged: Array) -> Array:
    return (labels * flagged + (1 - labels) * (1 - flagged)).mean()


def precision(labels: Array, flagged: Array) -> Array:
    return (labels * flagged).sum() / flagged.sum()


def recall(labels: Array, flagged: Array) -> Array:
    return (labels * flagged).sum() / labels.sum()


def f1(labels: Array, flagged: Array) -> Array:
    return 2 * (labels * flagged).sum() / (labels.sum() + flagged.sum())


def matthews(labels: Array, flagged: Array) -> Array:
    rate, share = labels.mean(), flagged.mean()
    covariance = (labels * flagged).mean() - rate * share
    return covariance / jnp.sqrt(rate * (1 - rate) * share * (1 - share))


def scored_items(count: int = 50_000) -> tuple[np.ndarray, np.ndarray]:
    """Simulated labels, and the scores of a classifier that is somewhat too sure of itself."""
    rng = np.random.default_rng(0)
    logits = rng.normal(-4.5, 3, count)
    return 1.0 * (rng.random(count) < 1 / (1 + np.exp(-logits))), 1 / (1 + np.exp(-1.3 * logits))


def ledger(count: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
    """Lognormal amounts, and the share of each that is overstated: some or all, for 2% of lines."""
    rng = np.random.default_rng(0)
    taints = np.where(rng.random(count) < 0.3, 1, rng.random(count))
    return rng.lognormal(6, 1.5, count), taints * (rng.random(count) < 0.02)


def stringer(
    shares: np.ndarray, taints: np.ndarray, budget: int, delta: float, rng: np.random.Generator
) -> float:
    """Stringer's upper bound on the overstated share, from a monetary-unit sample."""
    from scipy import stats

    found = np.sort(rng.choice(taints, budget, p=shares))[::-1]
    errors = np.arange(np.count_nonzero(found) + 1)
    rates = stats.beta.isf(delta, errors + 1, budget - errors)
    return float(rates[0] + np.diff(rates) @ found[: errors[-1]])
