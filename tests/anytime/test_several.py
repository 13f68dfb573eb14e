"""Coverage and cost, where a sample has several values or f has several outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from scripts import jobs
from tests.support import (
    assert_rate_at_most,
    ever_misses,
    holds,
    keys,
    one_by_one,
    only_quick,
    over_keys,
)

MEANS, WEIGHTS = np.array([[1.0, 2.0], [3.0, 2.5]]), np.array([[1.0, -0.5], [2.0, 1.0]])


def linear(mu):
    return jnp.sum(WEIGHTS * mu)


def curved(mu):
    return mu[0, 0] * mu[0, 1] + jnp.log(mu[1, 0] + mu[1, 1] ** 2)


def covariance(correlation):
    return jnp.broadcast_to(correlation + (1 - correlation) * jnp.eye(2), (2, 2, 2))


class Pairs(afe.oracles.Oracle):
    """Gaussian pairs, under any declared noise."""

    n = 2

    def __init__(self, noise, correlation):
        self.noise, self.correlation = noise, correlation

    def draw(self, key, counts):
        pairs = afe.oracles.Gaussian(
            MEANS, covariance=covariance(self.correlation), known_scale=False
        )
        return pairs.draw(key, counts)


def pass_or_fail(correlation):
    """Pairs of values that are each the mean ± 1."""

    def sample(correlation, key, arm):
        first, agrees = jax.random.uniform(key, (2,)) < jnp.array([0.5, (1 + correlation) / 2])
        return jnp.asarray(MEANS)[arm] + 2.0 * jnp.stack([first, first == agrees]) - 1

    noise = afe.noise.Bounded(MEANS - 1, MEANS + 1)
    return afe.oracles.Simulator(
        jax.tree_util.Partial(sample, correlation), 2, noise, chunk_size=512
    )


# the oracle, f, the limit, and a cap on samples ÷ limit that only a use of the pairing keeps
SOURCES = {
    "covariance": (
        lambda r: afe.oracles.Gaussian(MEANS, covariance=covariance(r)),
        curved,
        1e6,
        1.7,
    ),
    "scales alone": (lambda r: Pairs(afe.noise.SubGaussian(1.0), r), linear, 1e6, 9),
    "unknown": (lambda r: Pairs(afe.noise.UnknownGaussian(), r), linear, 1e6, 2.1),
    "finite variance": (lambda r: Pairs(afe.noise.FiniteVariance(1.0), r), linear, 1e6, 8),
    "normal": (lambda r: Pairs(afe.noise.Unknown(), r), curved, 1e6, 1.05),
    "bounded": (pass_or_fail, linear, 2000, 2.2),
}


@pytest.mark.parametrize("name", only_quick(SOURCES, ["unknown", "bounded", "normal"]))
@pytest.mark.slow
def test_values_that_depend_on_each_other(name):
    make, f, limit, cap = SOURCES[name]

    @(one_by_one if name == "bounded" else over_keys)
    def run(key, correlation, epsilon, delta):
        return afe.estimate(
            f, make(correlation), key=key, epsilon=epsilon, delta=delta, history=True
        )

    for correlation in (1.0, 0.0, -1.0):
        at_one = afe.theory.limit(f, MEANS, None, 1.0, 0.05, covariance=covariance(correlation))
        for delta in (0.3, 0.05):
            result = run(keys(600), correlation, float(at_one / limit) ** 0.5, delta)
            assert result.ok.all()
            misses = ~holds(result, f(MEANS)) if name == "normal" else ever_misses(result, f(MEANS))
            assert_rate_at_most(misses, delta if name == "normal" else delta / 2)
        assert result.total_pulls.mean() < cap * limit


@pytest.mark.parametrize("guarantee", only_quick(["proved", "normal"], ["normal"]))
@pytest.mark.slow
def test_a_dozen_outputs_hold_together(guarantee):
    units, rates = np.geomspace(1, 1e4, 12), np.linspace(0.1, 0.6, 12)
    oracle, epsilon = afe.oracles.Bernoulli(rates), 1e-3 * units

    @over_keys
    def run(key, delta):
        goal = {"epsilon": epsilon, "delta": delta, "guarantee": guarantee}
        return afe.estimate(lambda p: units * jnp.sin(p), oracle, key=key, **goal)

    for delta in (0.05, 0.3):
        result = run(keys(600), delta)
        assert result.ok.all() and np.all(np.asarray(result.high - result.low) <= 2 * epsilon)
        misses = ~holds(result, (units * np.sin(rates))[None]).all(axis=1)
        assert_rate_at_most(misses, delta if guarantee == "normal" else delta / 2)
        assert misses.mean() > delta / 20
        limit = (
            stats.norm.isf(delta / 24) ** 2 * np.sum(np.cos(rates) ** 2 * oracle.scale**2) / 1e-6
        )
        assert result.total_pulls.mean() < (1.05 if guarantee == "normal" else 1.7) * limit


def test_each_output_gets_its_own_decision():
    oracle = afe.oracles.Bernoulli([0.2, 0.7])
    result = afe.threshold(
        lambda p: {"a": p[0], "b": p.sum()}, oracle, {"a": 0.25, "b": 0.85}, key=keys(1)[0]
    )
    assert result.ok and result.certified and result.decision == {"a": -1, "b": 1}


def mean_rows(job, **goal):
    run = one_by_one(
        lambda key: afe.estimate(job.f, job.oracle, key=key, args=job.args, delta=0.05, **goal)
    )
    result = run(keys(40))
    ends = jax.tree.map(
        lambda *x: np.mean(~((x[0] <= x[1]) & (x[1] <= x[2]))), result.low, job.truth, result.high
    )
    assert result.ok.all() and result.certified.all() and max(jax.tree.leaves(ends)) <= 0.05
    return result.total_pulls.mean()


@pytest.mark.slow
def test_the_flights_ratio_is_certified_from_few_rows():
    assert mean_rows(jobs.flight_speed(), rtol=0.005) < 13_000


@pytest.mark.end_to_end
def test_three_metrics_cost_little_more_than_the_dearest():
    dearest = mean_rows(jobs.classifier("recall"), epsilon=0.02)
    assert dearest < mean_rows(jobs.classifier(), epsilon=0.02) < 1.4 * dearest


def test_a_traced_matrix_that_is_no_covariance_is_invalid():
    @jax.jit
    def run(correlation):
        oracle = Pairs(afe.noise.SubGaussian(covariance=covariance(correlation)), 0.0)
        return afe.estimate(linear, oracle, key=keys(1)[0], epsilon=0.1)

    assert run(-1.0).certified and run(-2.0).status == afe.Status.INVALID_ARGUMENT
