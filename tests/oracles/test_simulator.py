import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax.oracles._ragged import draw_ragged
from tests.support import KEY, assert_rate_at_most, ever_misses, holds, keys, over_keys

UNIT = afe.noise.Bounded(0, 1)
POWERS = jnp.array([1.0, 12.0, 0.0])  # a flat arm, a skewed one and a constant one
SKEWED = afe.oracles.Simulator(
    lambda key, arm: jax.random.uniform(key) ** POWERS[arm], 3, UNIT, chunk_size=256
)


def test_ragged_moments_are_exact_with_a_large_mean():
    counts = np.array([0, 1, 255, 256, 5000, 0, 3, 70_001])

    def value(arm, place):
        return 1e9 + arm + (place * place % 17) / 4

    batch = jax.jit(lambda counts: draw_ragged(value, counts, 1024))(counts)
    for arm in np.flatnonzero(counts):
        samples = value(arm, np.arange(counts[arm]))
        assert batch.mean[arm] == pytest.approx(samples.mean(), abs=1e-6)
        assert batch.sum_squares[arm] == pytest.approx(samples.var() * counts[arm], rel=1e-6)
        assert (batch.minimum[arm], batch.maximum[arm]) == (samples.min(), samples.max())


def test_work_follows_the_samples_drawn():
    sizes = []

    def sampler(arm, place):
        jax.debug.callback(lambda place: sizes.append(place.size), place)
        return place * 1.0

    draw_ragged(sampler, np.r_[100_000, np.ones(999)], 4096).mean.block_until_ready()
    jax.effects_barrier()
    assert max(sizes) <= 4096 and sum(sizes) < 102_000


def test_samples_are_independent_within_and_between_arms():
    oracle = afe.oracles.Simulator(
        lambda key, arm: jax.random.normal(key), 2, afe.noise.SubGaussian(1), chunk_size=256
    )
    batch = over_keys(lambda key: oracle.draw(key, jnp.array([700.0, 700.0])))(keys(1000))
    assert stats.kstest(batch.mean.ravel() * 700**0.5, "norm").pvalue > 1e-3
    assert stats.kstest(batch.sum_squares.ravel(), stats.chi2(699).cdf).pvalue > 1e-3
    assert stats.pearsonr(*batch.mean.T).pvalue > 1e-3


@pytest.mark.end_to_end
def test_coverage_with_skewed_and_constant_arms():
    run = over_keys(
        lambda key, delta: afe.estimate(
            jnp.prod, SKEWED, key=key, epsilon=0.005, delta=delta, history=True
        )
    )
    for delta in (0.01, 0.3):
        result = run(keys(300), delta)
        assert result.ok.all() and np.median(result.total_pulls) < 15_000
        assert_rate_at_most(ever_misses(result, 1 / 26), delta)


def test_the_papers_algorithms_take_it():
    result = afe.paper.estimate_heteroskedastic(jnp.sum, SKEWED, key=KEY, epsilon=0.05)
    assert result.ok and holds(result, 1.5 + 1 / 13)


def test_one_bad_sample_sets_only_its_own_runs_status():
    def sample(odd, key, arm):
        return jnp.where(jax.random.uniform(key) < 0.01, odd, 0.5)

    def run(odd):
        oracle = afe.oracles.Simulator(jax.tree_util.Partial(sample, odd), 1, UNIT, chunk_size=64)
        return afe.estimate(jnp.sum, oracle, key=KEY, epsilon=1e-3)

    result = jax.vmap(run)(jnp.array([1.0, 1.5, jnp.nan]))
    assert result.status.tolist() == [0, afe.Status.OUT_OF_RANGE, afe.Status.NONFINITE]
    assert result.certified.tolist() == [True, False, False]


def test_a_hopeless_goal_is_refused_early():
    with pytest.warns(RuntimeWarning, match="TOO_MANY_PULLS"):
        result = afe.estimate(jnp.sum, SKEWED, key=KEY, epsilon=1e-12)
    assert result.total_pulls < 1e4


@pytest.mark.parametrize(
    ("sample", "error", "message"),
    [
        (lambda key, arm: [0.1, 0.2][arm], TypeError, "Callback"),
        (lambda key, arm: jnp.zeros(257), ValueError, "1 to 256 values"),
        (lambda key, arm: None, TypeError, "real numbers"),
        (lambda key, arm: 1j * jax.random.uniform(key), TypeError, "imaginary part"),
        (lambda key, arm: POWERS[:1][arm], IndexError, "n = 2 is right"),
    ],
)
def test_a_bad_sample_function_is_explained(sample, error, message):
    with pytest.raises(error, match=message):
        afe.estimate(jnp.sum, afe.oracles.Simulator(sample, 2, UNIT), key=KEY, epsilon=0.1)
