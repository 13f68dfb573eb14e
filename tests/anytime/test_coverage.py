"""No round's interval misses more often than δ, and none of this is bought with width."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from scripts.problems import Case, sum_of_squares, weighted_sum
from tests.support import assert_rate_at_most, ever_misses, holds, keys, only_quick, over_keys

slow = pytest.mark.slow  # `make test-default-flags` runs these too
RUNS = 3000
HINGE_ERRORS = stats.norm.pdf(stats.norm.isf(0.15)) / 0.15  # the mean of a normal's top δ/2, at 0.3
MEANS, SCALE = np.array([-3.0, 1.5, 0.2, 0.0]), np.array([2.0, 0.5, 3.0, 0.05])
ORACLES = {
    "sub-Gaussian": afe.oracles.Gaussian(MEANS, SCALE),
    "unknown": afe.oracles.Gaussian(MEANS, SCALE, known_scale=False),
    "bounded": afe.oracles.Bernoulli([0.2, 0.6, 0.003, 0.99], [-4, 0, 1, 0], [2, 3, 9, 1]),
}
WEIGHTS = np.array([1.0, -2.0, 0.5, -4.0])


def curved(mu):
    return mu[0] * mu[1] - jnp.exp(mu[2] / 2) + jnp.sin(2 * mu[3])


@pytest.mark.parametrize(
    "linear", [True, pytest.param(False, marks=slow)], ids=["linear", "curved"]
)
@pytest.mark.parametrize("noise", ORACLES)
def test_every_round_of_an_estimate_covers(noise, linear):
    f, oracle, args = case = (
        Case(weighted_sum, ORACLES[noise], (WEIGHTS,)) if linear else Case(curved, ORACLES[noise])
    )
    run = over_keys(
        lambda key, epsilon, delta: afe.estimate(
            f, oracle, key=key, epsilon=epsilon, delta=delta, args=args, history=True
        )
    )
    for limit, cap in [(300, 25), (1e7, 1.1 if noise == "unknown" else 0.9)]:
        for delta in (0.01, 0.3):
            epsilon = case.epsilon_for(limit)
            result = run(keys(RUNS), epsilon, delta)
            assert result.ok.all() and np.all(result.certified == linear)
            assert np.all(result.high - result.low <= 2 * epsilon)
            assert ever_misses(result, case.truth).mean() <= delta
            chernoff = 2 * np.log(2 / delta) / stats.norm.isf(0.005) ** 2
            assert np.median(result.total_pulls) <= cap * chernoff * limit

    # The interval is this many standard errors wide. Any other constant shows in the misses.
    errors = np.sqrt(2 * np.log(2 / 0.3)) if noise == "unknown" else HINGE_ERRORS
    expected = 2 * stats.norm.sf(errors)
    # Intersecting the rounds, as is done for a linear f, spends some more of δ.
    least, most = (1.05, 2.2 if noise == "unknown" else 1.5) if linear else (0.6, 1.3)
    assert least * expected <= (~holds(result, case.truth)).mean() <= most * expected


@slow
@pytest.mark.parametrize("noise", ORACLES)
def test_a_threshold_test_covers_and_decides_rightly(noise):
    case = Case(curved, ORACLES[noise])
    run = over_keys(
        lambda key, tau, epsilon, delta: afe.threshold(
            curved, case.oracle, tau, key=key, epsilon=epsilon, delta=delta, history=True
        )
    )
    gap = case.epsilon_for(1e5)
    for side, delta in [(1, 0.01), (-1, 0.3)]:
        result = run(keys(1000), case.truth - side * gap, 0.0, delta)
        assert result.ok.all() and np.median(result.total_pulls) < 4.5e5
        assert ever_misses(result, case.truth).mean() <= delta
        assert np.mean(result.decision != side) <= delta

    indifferent = run(keys(1000), case.truth, gap, 0.3)
    assert indifferent.ok.all() and np.median(indifferent.total_pulls) < 4.5e5
    assert_rate_at_most(indifferent.decision != 0, 0.3)
    # With f(μ) = τ and no zone, every round until the counts overflow is a chance to err.
    endless = run(keys(1000), case.truth, 0.0, 0.3)
    assert_rate_at_most(endless.status != afe.Status.NEEDS_EPSILON, 0.3)


def test_a_rare_event_is_not_stopped_by_a_run_of_zeros():
    run = over_keys(
        lambda key, p, delta: afe.estimate(
            jnp.sum,
            afe.oracles.Bernoulli(p[None]),
            key=key,
            epsilon=1e-4,
            delta=delta,
            history=True,
        )
    )
    limit = afe.theory.limit(jnp.sum, [5e-4], (5e-4) ** 0.5, 1e-4)
    for p in (5e-4, 2.1e-4, 0.0, 1.0):
        for delta in (0.01, 0.3):
            result = run(keys(RUNS), p, delta)
            assert result.ok.all() and ever_misses(result, p).mean() <= delta
            assert np.median(result.total_pulls) <= 2.1 * limit
            # Fewer samples could all be zeros, with probability δ, at p = 2ε.
            assert result.total_pulls.min() >= np.log(1 / delta) / 2e-4


BOUNDS = {
    "closed form": afe.bounds.ProjectedGradient(),
    "search": afe.bounds.ProjectedGradient(separable=False),
    "Lipschitz": afe.bounds.Lipschitz(2),
    "Interval": afe.bounds.Interval(),
}


@pytest.mark.parametrize("name", only_quick(BOUNDS, ["closed form"], slow))
def test_the_remainder_alone_covers_at_a_zero_gradient(name):
    bounds = BOUNDS[name]
    oracle = afe.oracles.Gaussian(np.zeros(20), np.geomspace(0.3, 3, 20))
    run = over_keys(
        lambda key: afe.estimate(
            sum_of_squares, oracle, key=key, epsilon=0.01, delta=0.3, bounds=bounds, history=True
        )
    )
    result = run(keys(1000))
    assert result.ok.all() and np.all(result.certified == (name != "search"))
    assert ever_misses(result, 0.0).mean() <= 0.3
    assert np.median(result.total_pulls) < 2e6
