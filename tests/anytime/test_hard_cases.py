"""Problems that are awkward for the plan, the search or floating point."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr

import afe_jax as afe
from afe_jax.oracles import Bernoulli, Gaussian
from scripts.problems import weighted_sum
from tests.support import KEY, assert_rate_at_most, ever_misses, holds, keys, only_quick, over_keys

HUGE = Gaussian([1e9, 1e9 + 3, -1e9], known_scale=False)
SPREAD = np.geomspace(1e-6, 1e6, 7)

# f, oracle, ε, f(μ), a cap on the median samples
CASES = {
    "one arm": (lambda mu: mu[0] ** 3, Gaussian([2]), 0.01, 8, 2e7),
    "entropy at the edges": (
        lambda p: -jnp.sum(p * jnp.log(p)),
        Bernoulli([0, 1, 0.5]),
        1e-3,
        np.log(2) / 2,
        2e6,
    ),
    "entr at the edges": (
        lambda p: entr(p).sum(),
        Bernoulli([0, 1, 0.5]),
        1e-3,
        np.log(2) / 2,
        2e6,
    ),
    "root at the edge": (lambda p: jnp.sqrt(p).sum(), Bernoulli([0, 0.25]), 0.01, 0.5, 1e6),
    "a pole in the first boxes": (lambda mu: mu[0] / mu[1], Gaussian([1, 0.05]), 0.5, 20, 2e7),
    "a rare denominator": (lambda p: p[0] / p[1], Bernoulli([0.3, 0.002]), 10, 150, 4e6),
    "a log of a small mean": (lambda mu: jnp.log(mu[0]), Gaussian([0.05]), 0.01, np.log(0.05), 1e8),
    "means near 1e9": (lambda mu: (mu[1] - mu[0]) ** 2 + mu[2], HUGE, 0.01, 9 - 1e9, 3e7),
    "twelve orders of weights": (
        lambda p: SPREAD @ p**2,
        Bernoulli(np.full(7, 0.5)),
        100,
        SPREAD.sum() / 4,
        4e8,
    ),
    "a tiny unit": (lambda mu: 1e-60 * mu[0] ** 2, Gaussian([3e-9], 1e-9), 1e-80, 9e-78, 6e6),
    "an arm with no noise": (
        lambda mu: mu[0] * jnp.sqrt(mu[1]),
        Gaussian([1, 0], [1, 0]),
        0.1,
        0,
        100,
    ),
    "a kink at the mean": (lambda mu: jnp.max(mu), Gaussian([1, 1, 0]), 0.02, 1, 2e6),
}


@pytest.mark.parametrize("name", only_quick(CASES, ["a rare denominator", "means near 1e9"]))
@pytest.mark.slow
def test_converges_and_covers(name):
    f, oracle, epsilon, truth, cap = CASES[name]
    run = over_keys(
        lambda key: afe.estimate(f, oracle, key=key, epsilon=epsilon, delta=0.1, history=True)
    )
    result = run(keys(300))
    assert result.ok.all() and np.isfinite(result.value).all()
    assert_rate_at_most(ever_misses(result, truth), 0.1)
    assert np.median(result.total_pulls) <= cap


def test_a_constant_needs_no_samples():
    result = afe.estimate(lambda mu: 7, Gaussian([1, 2]), key=KEY, epsilon=1e-3)
    assert result.ok and result.value == 7 and result.total_pulls == 0


def estimate_sum(oracle, weights, epsilon):
    return afe.estimate(weighted_sum, oracle, key=KEY, epsilon=epsilon, args=(weights,))


def test_linear_edge_cases():
    ignored = estimate_sum(Gaussian([1, 2, 3], [1, 0, 1]), [1.0, 1, 0], 0.01)
    assert ignored.ok and holds(ignored, 3) and ignored.pulls[1:].tolist() == [1, 0]
    noiseless = estimate_sum(Gaussian([1, 2, 3], 0), [1.0, 1, 1], 1e-30)
    assert noiseless.ok and noiseless.value == 6 and noiseless.total_pulls == 3
    huge = estimate_sum(Gaussian([1e9, -1e9, 1e9]), [1.0, 1, 1], 1e-3)
    assert huge.ok and holds(huge, 1e9) and huge.total_pulls < 1.1e8
    spread = estimate_sum(Gaussian([1, 1, 1]), [1e6, 1, 1e-6], 100)
    assert spread.ok and holds(spread, 1e6 + 1) and spread.total_pulls < 1.1e9


@pytest.mark.parametrize("epsilon", [1e-9, 1e-300])
def test_counts_that_would_overflow_end_in_a_status(epsilon):
    with pytest.warns(RuntimeWarning, match="larger epsilon"):
        result = estimate_sum(Gaussian([1, 2, 3]), [1.0, 1, 1], epsilon)
    assert result.status == afe.Status.TOO_MANY_PULLS and holds(result, 6)


@pytest.mark.parametrize(
    "f", [lambda mu: jnp.log(-mu[0]), lambda mu: mu[0] * jnp.nan, lambda mu: mu[0] + jnp.inf]
)
def test_a_function_that_is_not_finite_is_no_success(f):
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        result = afe.estimate(f, Gaussian([5.0]), key=KEY, epsilon=0.1)
    assert result.status == afe.Status.NONFINITE and not result.certified
