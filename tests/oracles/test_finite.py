"""Population and MatVec."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax.oracles import MatVec, Population
from afe_jax.oracles._finite import shuffle
from scripts.problems import sum_of_squares
from tests.support import KEY, assert_rate_at_most, ever_misses, holds, keys, over_keys

RNG = np.random.default_rng(0)
COLUMNS = [RNG.lognormal(0, 1, 3000), [4.0], np.full(50, 2.0), RNG.random(800) < 0.02]
TABLE = Population(np.concatenate(COLUMNS), np.repeat(range(4), list(map(len, COLUMNS))))
MEANS = np.array(list(map(np.mean, COLUMNS)))
A, X = RNG.normal(0.1, 1, (3, 1500)) / 150, RNG.uniform(0.5, 1, 1500)
RANGE = afe.noise.Bounded((1500 * A * X).min(axis=1), (1500 * A * X).max(axis=1))


def statistic(mu):
    return mu[0] * mu[1] / mu[2] - 30 * mu[3]


def test_the_shuffle_is_a_uniform_permutation():
    seeds = jax.random.bits(KEY, (12_000, 1), jnp.uint64)
    places = jnp.broadcast_to(jnp.arange(5), (12_000, 5))
    orders = np.asarray(shuffle(seeds, jnp.int32(5), places))
    assert np.all(np.sort(orders) == np.arange(5))
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 120 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("f", "oracle", "means", "epsilon"),
    [
        (statistic, TABLE, MEANS, 0.7),
        (jnp.sum, MatVec(A, X, RANGE), A @ X, 1.5),
    ],
    ids=["Population", "MatVec"],
)
@pytest.mark.slow
def test_coverage_and_exactness_once_used_up(f, oracle, means, epsilon):
    run = over_keys(
        lambda key, epsilon, delta: afe.estimate(
            f, oracle, key=key, epsilon=epsilon, delta=delta, history=True
        )
    )
    for delta in (0.01, 0.3):
        result = run(keys(200), epsilon, delta)
        assert result.ok.all() and np.all(result.pulls <= oracle.sizes[None])
        assert np.median(result.total_pulls) < 0.6 * oracle.sizes.sum()
        assert_rate_at_most(ever_misses(result, f(means)), delta)
    exact = run(keys(200), 1e-12, 0.01)
    assert exact.ok.all() and np.all(exact.pulls <= oracle.sizes[None])
    np.testing.assert_allclose(exact.value, f(means), rtol=1e-12)
    assert holds(exact, f(means)).all()


@pytest.mark.slow
def test_the_papers_algorithms_stop_at_the_last_row():
    result = afe.paper.estimate(statistic, TABLE, key=KEY, epsilon=1e-6, tuning="practical")
    assert result.ok and np.all(result.pulls <= TABLE.sizes)
    assert result.value == pytest.approx(statistic(MEANS), abs=1e-6)
    for shared_order in (False, True):
        oracle = MatVec(A, X, RANGE, shared_order=shared_order)
        result = afe.paper.estimate_squared_norm(oracle, key=KEY, epsilon=1e-3)
        assert result.value == pytest.approx(float(sum_of_squares(A @ X)), rel=1e-12)
        assert result.total_pulls == A.size and result.certified == (not shared_order)


def test_matvec_reads_only_the_entries_that_it_samples():
    poisoned = np.ones((3, 1500))
    poisoned[1] = poisoned[2, :750] = np.nan
    oracle = MatVec(poisoned, X, afe.noise.SubGaussian(1))
    means = over_keys(lambda key: oracle.draw(key, jnp.array([300.0, 0, 1])).mean)(keys(200))
    assert np.isfinite(means[:, 0]).all() and 0.35 < np.isfinite(means[:, 2]).mean() < 0.65


@pytest.mark.parametrize(
    ("arms", "labels"),
    [
        (["b", "a", "b"], ["a", "b"]),
        ([10, 9, 10], [9, 10]),
        (pd.Series(["b", "a", "b"], index=[7, 3, 5], dtype="string"), ["a", "b"]),
        (pd.Series([10, 9, 10], dtype="Int64"), [9, 10]),
        (pd.Series(pd.Categorical(["b", "a", "b"], ["z", "b", "a"])), ["a", "b"]),
    ],
)
def test_population_takes_any_column(arms, labels):
    table = Population(pd.Series([True, False, True], dtype="boolean"), arms)
    assert table.labels.tolist() == labels and table.sizes.tolist() == [1, 2]
    assert table.noise.high.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("values", "arms", "message"),
    [
        ([1, np.nan, None], [0, 0, 1], "values is missing in 2 of 3 rows; the first is row 1"),
        (pd.Series([1, 2, None], dtype="Int64"), [0, 0, 1], "values is missing in 1.*row 2"),
        ([1, 2, 3], ["a", np.nan, "b"], "arms is missing in 1.*row 1"),
        ([1, 2, 3], pd.Categorical([None, "a", "a"]), "arms is missing in 1.*row 0"),
        ([1, np.inf], [0, 0], "infinite in 1"),
        ([1, 2], [0], "one label per value"),
        ([], [], "one column"),
    ],
)
def test_population_refuses_bad_rows(values, arms, message):
    with pytest.raises(ValueError, match=message):
        Population(values, arms)
