"""The test problems that the scripts and the tests share."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe

Array = Any


class Case(NamedTuple):
    f: Callable[..., Array]
    oracle: afe.oracles.Gaussian | afe.oracles.Bernoulli
    args: tuple[Array, ...] = ()

    @property
    def truth(self) -> float:
        return float(self.f(jnp.asarray(self.oracle.means), *self.args))

    def limit(self, epsilon: float, delta: float = 0.01, costs: Array = 1.0) -> float:
        means, scale = self.oracle.means, self.oracle.scale
        return float(
            afe.theory.limit(self.f, means, scale, epsilon, delta, args=self.args, costs=costs)
        )

    def epsilon_for(self, limit: float) -> float:
        """The ε at which `afe.theory.limit` is `limit`, for δ = 0.01."""
        return (self.limit(1.0) / limit) ** 0.5


def sum_of_squares(mu: Array) -> Array:
    return jnp.sum(mu**2)


def weighted_sum(mu: Array, weights: Array, offset: Array = 0.0) -> Array:
    return weights @ mu + offset


def series_parallel(p: Array) -> Array:
    """The reliability of stages in series, each of three redundant parts."""
    return jnp.prod(1 - jnp.prod(1 - p.reshape(-1, 3), axis=1))


def ratio(p: Array, top: Array, bottom: Array) -> Array:
    return (top @ p) / (bottom @ p)


def soft_maximum(p: Array) -> Array:
    return jax.nn.logsumexp(10 * p) / 10


def entropy(p: Array) -> Array:
    return -jnp.sum(p * jnp.log(p) + (1 - p) * jnp.log1p(-p))


def pareto_profile(rng: np.random.Generator, n: int) -> Array:
    """Pareto(0.5) + 1, scaled to a maximum of 1."""
    profile = rng.pareto(0.5, n) + 1
    return profile / profile.max()


def _reference_draws() -> tuple[Array, Array]:
    """Weights that sum to 1, and a profile."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(0, 1, 100)
    return weights / weights.sum(), pareto_profile(rng, 100)


def squared_norm() -> Case:
    return Case(sum_of_squares, afe.oracles.Gaussian(20 * _reference_draws()[1]))


def strata() -> Case:
    weights, profile = _reference_draws()
    return Case(weighted_sum, afe.oracles.Bernoulli(0.5 * profile), (weights,))


def unknown_scales() -> Case:
    """The squared norm, with standard deviations from 0.1 to 10 that the algorithm is not told."""
    scale = np.random.default_rng(1).permutation(np.geomspace(0.1, 10, 100))
    means = 20 * _reference_draws()[1]
    return Case(sum_of_squares, afe.oracles.Gaussian(means, scale, known_scale=False))


def lih_terms() -> list[tuple[str, float, float]]:
    """Each Pauli term of LiH's Hamiltonian, its coefficient and its ground-state expectation."""
    with (Path(__file__).parent / "data" / "lih_pauli.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [(row["pauli"], float(row["coeff"]), float(row["expectation"])) for row in rows]


def lih() -> Case:
    """The ground-state energy of LiH in hartree, from ±1 shots of each Pauli term."""
    terms = lih_terms()
    offset = sum(coeff for name, coeff, _ in terms if name == "I")
    coeffs, expectations = np.transpose([term[1:] for term in terms if term[0] != "I"])
    shots = afe.oracles.Bernoulli((1 + expectations) / 2, low=-1.0, high=1.0)
    return Case(weighted_sum, shots, (coeffs, offset))


def nonlinear() -> dict[str, Case]:
    """Four nonlinear functions of 24 Bernoulli arms."""
    rng = np.random.default_rng(2)
    arms = afe.oracles.Bernoulli(rng.uniform(0.05, 0.95, 24))
    parts = afe.oracles.Bernoulli(rng.uniform(0.6, 0.99, 24))
    return {
        "series-parallel": Case(series_parallel, parts),
        "ratio": Case(ratio, arms, tuple(rng.uniform(0, 1, (2, 24)))),
        "soft maximum": Case(soft_maximum, arms),
        "entropy": Case(entropy, arms),
    }
