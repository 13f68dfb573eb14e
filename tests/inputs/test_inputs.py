"""Wrong arguments raise at the call, and name the argument."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.oracles import Bernoulli, Gaussian, Population
from tests.support import KEY

COINS = Bernoulli([0.5, 0.1])
ENTRY_POINTS = [
    afe.estimate,
    lambda f, oracle, **k: afe.threshold(f, oracle, 0.1, **k),
    lambda f, oracle, **k: afe.paper.estimate(f, oracle, lipschitz=1, **k),
    lambda f, oracle, **k: afe.paper.threshold(f, oracle, 0.1, lipschitz=1, **k),
    lambda f, oracle, **k: afe.paper.estimate_heteroskedastic(f, oracle, lipschitz=1, **k),
]


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"epsilon": -1}, ValueError, "epsilon must be"),
        ({"epsilon": np.nan}, ValueError, "epsilon must be"),
        ({"epsilon": [0.1, 0.2]}, ValueError, "epsilon must be one number"),
        ({"delta": 0}, ValueError, "delta must be strictly between"),
        ({"delta": 1}, ValueError, "delta must be strictly between"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": None}, TypeError, "jax.random.key"),
        ({"max_pulls": 1}, ValueError, "one sample per arm"),
        ({"allocation": "even"}, ValueError, "allocation must be"),
        ({"bounds": afe.bounds.Interval}, TypeError, "bounds must be an instance"),
        ({"args": np.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"oracle": [0.5]}, TypeError, "oracle must be"),
        ({"f": lambda mu: 1j * mu[0]}, ValueError, "real numbers"),
        ({"f": lambda mu: None}, TypeError, "must return a number"),
        ({"f": lambda mu: mu[1] - mu[2]}, IndexError, "index 2 of an axis of length 2"),
        ({"f": lambda mu: np.exp(mu).sum()}, TypeError, "jax.numpy"),
        ({"f": lambda mu: math.exp(mu[0])}, TypeError, "jax.numpy"),
        ({"f": lambda mu: mu[0] if mu[0] > 0 else 0.0}, TypeError, "jnp.where"),
    ],
)
def test_entry_points(entry_point, change, error, message):
    with pytest.raises(error, match=message):
        entry_point(**{"f": jnp.sum, "oracle": COINS, "key": KEY, "epsilon": 0.1, **change})


@pytest.mark.parametrize("entry_point", ENTRY_POINTS[2:])
def test_the_papers_algorithms_refuse_several_outputs_or_values(entry_point):
    for f, oracle in ((lambda mu: mu, COINS), (jnp.sum, Population(np.eye(2), [0, 1]))):
        with pytest.raises(ValueError, match=r"real scalar.*Use afe\.estimate"):
            entry_point(f, oracle, key=KEY, epsilon=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: afe.estimate(jnp.sum, COINS, key=KEY, epsilon=0), "epsilon must be positive"),
        (lambda: afe.paper.estimate(jnp.sum, COINS, key=KEY, epsilon=0), "must be positive"),
        (lambda: afe.estimate(jnp.sum, COINS, key=KEY), "Say when to stop"),
        (lambda: afe.estimate(jnp.sum, COINS, key=KEY, rtol=0.1, costs=[1, 0]), r"costs\[1\]"),
        (lambda: afe.threshold(jnp.sum, COINS, np.inf, key=KEY), "tau must be finite"),
        (lambda: Gaussian([]), "at least one arm"),
        (lambda: Gaussian([1, np.nan]), r"means\[1\] is nan"),
        (lambda: Gaussian([1, 2], [1, 2, 3]), r"one per arm \(2\)"),
        (lambda: Gaussian([1], -1), "scale must be"),
        (lambda: Bernoulli([0.5, 1.001]), "between 0 and 1"),
        (lambda: afe.noise.Bounded(1, 0), "high - low"),
        (lambda: afe.oracles.MatVec(np.ones((2, 3)), [1, 2], COINS.noise), "to match x"),
    ],
)
def test_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounding_in_a_probability_is_forgiven():
    assert Bernoulli([1 + 4e-16, -1e-12]).means.tolist() == [1, 0]
    assert Bernoulli(np.float32([1 + 1.2e-7])).means.tolist() == [1]


def test_x64_off_gets_the_remedy():
    with jax.enable_x64(False):
        for call in (
            lambda: Gaussian([1.0]),
            lambda: afe.estimate(jnp.sum, COINS, key=KEY, epsilon=0.1),
        ):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                call()
