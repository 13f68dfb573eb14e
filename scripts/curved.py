"""Curved functions of pass/fail or categorical arms, on the budgets that people have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import afe_jax as afe
from scripts.problems import Array, series_parallel, soft_maximum

PARTS = np.array([95, 93, 96, 94, 90, 97, 97, 96, 90, 92, 85, 85, 80, 99.5, 99.8, 99]) / 100
# From each of four states of health to each of them, or to death.
MOVES = (
    np.array([[85, 10, 2, 1, 2], [8, 72, 12, 4, 4], [1, 9, 65, 15, 10], [0, 1, 9, 60, 30]]) / 100
)
# For each predicted class, the chances of the true ones.
CONFUSION = np.array([[95, 4, 1], [15, 80, 5], [10, 20, 70]]) / 100
BINS = np.linspace(0.05, 0.95, 10)


class Curved(NamedTuple):
    f: Array
    means: np.ndarray  # a rate for each arm, or a row of chances
    budget: int

    @property
    def oracle(self) -> afe.oracles.Oracle:
        kind = afe.oracles.Bernoulli if self.means.ndim == 1 else afe.oracles.Categorical
        return kind(self.means)


def either(a: Array, b: Array) -> Array:
    return a + b - a * b


def plant(p: Array) -> Array:
    """Two pumps in parallel, and then a valve."""
    return either(p[0], p[1]) * p[2]


def bridge(p: Array) -> Array:
    """Two routes of two parts each, with a fifth that links their middles."""
    linked = either(p[0], p[1]) * either(p[2], p[3])
    return p[4] * linked + (1 - p[4]) * either(p[0] * p[2], p[1] * p[3])


def fault_tree(p: Array) -> Array:
    """A bridge, a vote of two in three, a pair and a triple of spares, and three single parts."""
    vote = p[5] * p[6] + p[5] * p[7] + p[6] * p[7] - 2 * p[5] * p[6] * p[7]
    spares = either(p[8], p[9]) * either(either(p[10], p[11]), p[12])
    return bridge(p) * vote * spares * p[13] * p[14] * p[15]


def life_years(moves: Array) -> Array:
    """Discounted and weighted by quality, from the best state of health."""
    quality = jnp.array([0.95, 0.75, 0.5, 0.25])
    return jnp.linalg.solve(jnp.eye(4) - 0.97 * moves[:, :4], quality)[0]


def kappa(confusion: Array) -> Array:
    """Cohen's."""
    joint = jnp.array([[0.7], [0.2], [0.1]]) * confusion
    by_chance = joint.sum(axis=0) @ joint.sum(axis=1)
    return (joint.trace() - by_chance) / (1 - by_chance)


def prevalence(p: Array) -> Array:
    """From a test's positive rate, its sensitivity and its specificity."""
    return jnp.clip((p[0] + p[2] - 1) / (p[1] + p[2] - 1), 0, 1)


def stationary(p: Array) -> Array:
    """The long-run share of the first of four states, from the twelve rates of moving."""
    rates = jnp.zeros((4, 4)).at[np.nonzero(1 - np.eye(4))].set(p / 3 + 1e-3)
    balance = (rates - jnp.diag(rates.sum(axis=1))).T.at[-1].set(1.0)
    return jnp.linalg.solve(balance, jnp.eye(4)[-1])[0]


def entropy(p: Array) -> Array:
    return -jnp.mean(xlogy(p, p) + xlogy(1 - p, 1 - p))


def calibration_error(p: Array) -> Array:
    return jnp.abs(p - BINS).mean()


def ratings(wins: Array) -> Array:
    """Bradley and Terry's, about their mean, from each pair's chance that its first model wins."""
    models = round((2 * len(wins)) ** 0.5 + 0.5)
    first, second = np.triu_indices(models, 1)
    pairs = np.eye(models)[first] - np.eye(models)[second]

    def newton_step(_: Array, rating: Array) -> Array:
        chance = jax.nn.sigmoid(pairs @ rating)
        curvature = pairs.T @ (pairs * (chance * (1 - chance))[:, None]) + 1 / models
        return rating + jnp.linalg.solve(curvature, (wins - chance) @ pairs)

    return jax.lax.fori_loop(0, 5, newton_step, jnp.zeros(models))


def arena() -> Curved:
    """Ten models play 4,500 games."""
    first, second = np.linspace(-1, 1, 10)[np.array(np.triu_indices(10, 1))]
    return Curved(ratings, 1 / (1 + np.exp(second - first)), 4500)


def problems() -> dict[str, Curved]:
    rng = np.random.default_rng(2)
    arms, parts = rng.uniform(0.05, 0.95, 24), rng.uniform(0.6, 0.99, 24)
    prompts, subjects = rng.beta(0.4, 0.8, 200), rng.beta(7, 3, 57)
    table = {
        "plant": (plant, [0.9, 0.8, 0.99], 300),
        "funnel": (jnp.prod, [0.9, 0.6, 0.25, 0.1, 0.97], 300),
        "20 in series": (jnp.prod, np.linspace(0.99, 0.999, 20), 2000),
        "one weak in 20": (jnp.prod, [0.95] + 19 * [0.9995], 2000),
        "three must fail": (jnp.prod, [0.03, 0.05, 0.08], 450),
        "bridge": (bridge, [0.95, 0.9, 0.97, 0.93, 0.9], 500),
        "series-parallel": (series_parallel, parts, 1000),
        "fault tree": (fault_tree, PARTS, 1600),
        "life years": (life_years, MOVES, 400),
        "kappa": (kappa, CONFUSION, 300),
        "prevalence": (prevalence, [0.035, 0.85, 0.99], 1500),
        "risk ratio": (lambda p: p[0] / p[1], [0.06, 0.03], 600),
        "expected tries": (lambda p: jnp.sum(1 / p), np.linspace(0.15, 0.8, 12), 1200),
        "stationary": (stationary, arms[:12], 600),
        "soft maximum": (soft_maximum, arms, 1000),
        "entropy": (entropy, prompts[:50].clip(0.01, 0.99), 1000),
        "pass@5": (lambda p: jnp.mean(1 - (1 - p) ** 5), prompts, 2000),
        "pass^4": (lambda p: jnp.mean(p**4), prompts, 1600),
        "variance of arms": (jnp.var, subjects, 1140),
        "worst of 8, tied": (jnp.min, 8 * [0.8], 1600),
        "worst of 8, apart": (jnp.min, np.linspace(0.7, 0.9, 8), 1600),
        "worst of 8, one low": (jnp.min, [0.74] + 7 * [0.8], 1600),
        "calibration error": (calibration_error, BINS + 0.03 * np.sin(np.arange(10)), 2000),
        "mean": (jnp.mean, subjects, 300),
    }
    return {name: Curved(f, np.array(means), budget) for name, (f, means, budget) in table.items()}
