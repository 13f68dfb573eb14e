"""Samples with several values, and f with several outputs, from each source."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax.oracles import Batch, Gaussian, Population, Simulator
from tests.support import KEY, holds, keys, over_keys

MEANS = np.array([[1.0, 2.0], [3.0, 5.0], [4.0, 7.0]])
PAIRED = np.array([[1.0, 1.98], [1.98, 4.0]])
ROWS = np.random.default_rng(0).random((40, 3))
ARMS = np.arange(40) % 2


def assert_describes(batch, arm, rows):
    mean = np.concatenate([np.ravel(leaf[arm]) for leaf in jax.tree.leaves(batch.mean)])
    np.testing.assert_allclose(mean, rows.mean(axis=0))
    np.testing.assert_allclose(batch.sum_squares[arm], np.cov(rows.T) * (len(rows) - 1))


@pytest.mark.parametrize(
    "values",
    [ROWS, {"b": ROWS[:, 1:], "a": ROWS[:, 0]}, pd.DataFrame(ROWS[:, ::-1], columns=list("cba"))],
    ids=["array", "dict", "frame"],
)
def test_a_tables_rows_keep_their_values_together(values):
    batch = jax.jit(Population(values, ARMS).draw)(KEY, jnp.full(2, 20.0))
    for arm in (0, 1):
        assert_describes(batch, arm, ROWS[arm::2])


def test_a_simulators_values_come_from_one_call():
    def sample(key, arm):
        x = jax.random.uniform(key)
        return {"x": x, "both": jnp.stack([1 - x, arm])}

    oracle = Simulator(sample, 2, afe.noise.Bounded(0, 1), chunk_size=256)
    batch = jax.jit(oracle.draw)(KEY, jnp.array([3000.0, 7.0]))
    np.testing.assert_allclose(batch.mean["x"] + batch.mean["both"][:, 0], 1)
    assert batch.mean["both"][:, 1].tolist() == batch.maximum["both"][:, 1].tolist() == [0, 1]
    pattern = np.outer([1, 0, -1], [1, 0, -1])
    np.testing.assert_allclose(batch.sum_squares[0] / 3000, pattern / 12, rtol=0.06)


def test_gaussian_batches_follow_their_exact_laws():
    oracle = Gaussian(MEANS, known_scale=False, covariance=PAIRED)
    counts = np.array([1.0, 2.0, 9.0])
    batch = over_keys(lambda key: oracle.draw(key, counts))(keys(4000))
    assert not batch.sum_squares[:, 0].any()
    for direction in np.array([[1.0, 0], [0, 1], [2, -1]]):
        variance = direction @ PAIRED @ direction
        errors = (np.asarray(batch.mean) - MEANS) @ direction * (counts / variance) ** 0.5
        squares = direction @ np.asarray(batch.sum_squares) @ direction / variance
        assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3
        for arm in (1, 2):
            assert stats.kstest(squares[:, arm], stats.chi2(counts[arm] - 1).cdf).pvalue > 1e-3


def report(mu):
    return {"total": mu["x"].sum(), "gaps": mu["y"] - 2 * mu["x"]}


def run(key, means):
    oracle = Gaussian({"x": means[:, 0], "y": means[:, 1]}, covariance=PAIRED)
    return afe.estimate(report, oracle, key=key, epsilon={"total": 0.1, "gaps": 0.02}, history=True)


def test_results_take_the_structures_of_mu_and_f():
    result, truth = run(jax.random.fold_in(KEY, 1), MEANS), {"total": 8, "gaps": [0, -1, -1]}
    assert result.ok and result.certified and result.pulls.shape == (3,)
    for name, epsilon in {"total": 0.1, "gaps": 0.02}.items():
        low, high = np.asarray(result.low[name]), np.asarray(result.high[name])
        assert np.all((low <= truth[name]) & (truth[name] <= high) & (high - low <= 2 * epsilon))
    np.testing.assert_allclose(np.c_[result.means["x"], result.means["y"]], MEANS, atol=0.1)
    assert result.history.low["gaps"].shape == (256, 3)

    title, *rows, cost, _ = str(result).splitlines()
    assert title == "f(mu), all intervals together (certified):" and "of 3 arms" in cost
    assert [row.split()[0] for row in rows] == ["gaps[0]", "gaps[1]", "gaps[2]", "total"]
    assert [float(row.split()[1]) for row in rows] == pytest.approx([0, -1, -1, 8], abs=0.1)


@pytest.mark.end_to_end
def test_a_sweep_stacks_those_structures():
    result = run(jax.random.fold_in(KEY, 1), MEANS)
    batch = afe.sweep(run, np.stack([2 * MEANS, MEANS]), key=KEY, progress=False)
    assert batch.value["total"] == pytest.approx([16, 8], abs=0.1)
    for swept, alone in zip(jax.tree.leaves(batch), jax.tree.leaves(result), strict=True):
        np.testing.assert_allclose(swept[1], alone, rtol=1e-9, atol=1e-12)


@pytest.mark.end_to_end
def test_each_output_has_its_own_threshold_under_jit():
    def decide(tau):
        return afe.threshold(lambda mu: mu[:, 1], Gaussian(MEANS), tau, key=KEY)

    result = jax.jit(decide)(np.array([1.5, 5.5, 6.5]))
    assert result.ok and result.decision.tolist() == [1, -1, 1]
    assert [row.split()[-2] for row in str(result).splitlines()[1:4]] == ["above", "below", "above"]


class Twins(afe.oracles.Oracle):
    """Two values that are always equal, each 0 or 1 in turn."""

    def __init__(self, squares):
        self.n, self.noise, self.squares = 1, afe.noise.Bounded(0, 1), squares

    def draw(self, key, counts):
        return Batch(mean=jnp.full((1, 2), 0.5), sum_squares=counts[0] / 4 * self.squares)


@pytest.mark.end_to_end
def test_your_own_oracle_gains_from_giving_the_products():
    def run(squares):
        return afe.estimate(lambda mu: mu[0, 0] - mu[0, 1], Twins(squares), key=KEY, epsilon=0.005)

    paired, unpaired = run(np.ones((1, 2, 2))), run(np.ones((1, 2)))
    assert paired.ok and unpaired.ok and holds(paired, 0) and holds(unpaired, 0)
    assert 30 * paired.total_pulls < unpaired.total_pulls
    with pytest.raises(TypeError, match=r"sum_squares must have shape \(1, 2\)"):
        run(np.ones((1, 3)))


def test_means_are_the_sample_means_and_nan_before_any_sample():
    table = Population(ROWS.reshape(40, 1, 3), ARMS)
    result = afe.baselines.uniform(lambda mu: mu[1], table, key=KEY, max_pulls=40)
    np.testing.assert_allclose(result.means[:, 0], [ROWS[::2].mean(0), ROWS[1::2].mean(0)])
    np.testing.assert_array_equal(result.value, result.means[1])
    study = afe.Study(jnp.sum, 2, afe.noise.SubGaussian(0), epsilon=1e-3)
    study.tell(1, [2.5])
    np.testing.assert_array_equal(study.result.means, [np.nan, 2.5])


def test_a_long_table_is_cut_short():
    result = afe.baselines.uniform(lambda mu: mu, Gaussian(np.ones(30)), key=KEY, max_pulls=30)
    assert "  [19] " in str(result) and "[20]" not in str(result) and "and 10 more" in str(result)


def test_theory_knows_the_pairing_and_serves_every_output():
    def gap(mu):
        return jnp.sum(mu[:, 1] - 2 * mu[:, 0])

    def limit(covariance):
        return afe.theory.limit(gap, MEANS, epsilon=0.1, delta=0.05, covariance=covariance)

    unit = (1.959964 * 3 / 0.1) ** 2  # the gap's variance is 0.08 paired, and 8 if not
    limits = jax.vmap(limit)(np.stack([PAIRED, np.diag([1.0, 4.0])]))
    assert limits.tolist() == pytest.approx([0.08 * unit, 8 * unit])
    assert afe.theory.limit(gap, MEANS, [1, 2], 0.1, 0.05) == pytest.approx(8 * unit)

    # Each output reads an arm of its own, so each arm takes (z/ε)² at half of δ.
    apart = {"f": lambda mu: {"a": mu[0], "b": mu[1]}, "mu": [0, 0], "epsilon": {"a": 1, "b": 0.5}}
    assert afe.theory.limit(**apart, delta=0.1) == pytest.approx(5 * 1.959964**2, rel=1e-3)
    np.testing.assert_allclose(afe.theory.optimal_allocation(**apart), [0.2, 0.8], rtol=1e-3)
    assert afe.theory.gain(apart["f"], [0, 0]) == {"a": 2, "b": 2}
