"""What a proof costs in samples, and the script that measures it."""

import csv

import jax
import numpy as np
import pytest

import afe_jax as afe
from scripts.bench import interval_cost
from tests.support import assert_rate_at_most, keys, over_keys

INTERVAL, DEFAULT = afe.bounds.Interval(), afe.bounds.ProjectedGradient()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit", "most"),
    [
        ("series-parallel", 1e4, 1.7),
        ("soft maximum", 1e4, 1.7),
        ("entropy", 1e4, 1.7),
        ("stationary probability", 1e8, 1.25),
        ("log-determinant", 1e8, 1.25),
    ],
)
def test_a_proof_costs_few_more_samples(name, limit, most):
    case, _ = interval_cost.entries()[name]
    (proved,), (searched,) = (
        interval_cost.samples_over_limit(case, [limit], bounds, keys(40))
        for bounds in (INTERVAL, DEFAULT)
    )
    assert proved <= most * searched < np.inf


@pytest.mark.slow
def test_a_long_chain_has_a_narrow_range():
    assert 1 <= interval_cost.overstatement(interval_cost.after_20_steps, 1e-5, INTERVAL) < 1.5


@pytest.mark.slow
def test_several_outputs_of_several_values_are_covered():
    def f(mu):
        return {"product": mu[0, 0] * mu[1, 1] * mu[1, 0], "growth": jax.numpy.exp(mu[0]).prod()}

    means = np.array([[0.3, -0.5], [1.0, 0.8]])
    oracle = afe.oracles.Gaussian(means, 0.5)
    run = over_keys(
        lambda key: afe.estimate(
            f, oracle, key=key, epsilon=0.1, delta=0.3, bounds=INTERVAL, history=True
        )
    )
    result = run(keys(300))
    assert result.ok.all() and result.certified.all() and np.median(result.total_pulls) < 1e4
    history, truth = result.history, f(means)
    misses = [(history.low[k] > truth[k]) | (history.high[k] < truth[k]) for k in truth]
    assert_rate_at_most(np.any(misses, axis=(0, 2)), 0.3)


@pytest.mark.end_to_end
def test_the_script_writes_its_table(tmp_path, capsys):
    interval_cost.main(["--quick", "--out", str(tmp_path)])
    assert "| entropy | 1e+04 |" in capsys.readouterr().out
    with (tmp_path / "interval_cost.csv").open() as file:
        ratios = [float(row["samples ÷ limit"]) for row in csv.DictReader(file)]
    assert len(ratios) == 9 and all(1 < ratio < 10 for ratio in ratios)
