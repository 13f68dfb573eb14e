"""Each experiment at its --quick size.

The runs are seeded. So a figure for the paper's algorithms or a baseline must stay within 10% of
its measured value, and one for our own may get better but not a fifth worse.
"""

import csv
from functools import partial
from importlib import import_module

import jax
import numpy as np
import pytest
from matplotlib.image import imread

import afe_jax as afe
from scripts.figures import matmul
from scripts.figures.error_curves import NORMAL, error_ratio
from tests.support import keys

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def run(tmp_path):
    def run_script(name, folder="figures"):
        import_module(f"scripts.{folder}.{name}").main(
            ["--quick", "--seed", "0", "--out", str(tmp_path)]
        )
        assert imread(tmp_path / f"{name}.png").std() > 0
        with (tmp_path / f"{name}.csv").open(newline="", encoding="utf-8") as file:
            return [{k: as_number(v) for k, v in row.items()} for row in csv.DictReader(file)]

    return run_script


def as_number(text):
    try:
        return float(text)
    except ValueError:
        return text


def where(rows, **starts):
    found = [row for row in rows if all(row[k].startswith(v) for k, v in starts.items())]
    assert found
    return found


def column(rows, name, **starts):
    return np.array([row[name] for row in where(rows, **starts)])


def near(measured):
    return pytest.approx(measured, rel=0.1)


def test_figure1(run):
    rows = run("figure1_gain")

    def slope(**starts):
        x, y = (column(rows, k, **starts) for k in ("predicted", "measured"))
        return x @ y / (x @ x)

    assert column(rows, "failures", method="Algorithm").sum() == 0
    assert column(rows, "failures", method="afe").sum() <= 3  # of 120 runs at δ = 0.01
    assert slope(panel="(a)", method="Algorithm") == pytest.approx(0.82, abs=0.02)
    assert slope(panel="(b)", method="Algorithm") == pytest.approx(0.78, abs=0.02)
    assert 0.95 < slope(panel="(a)", method="afe") < 1
    assert 0.83 < slope(panel="(b)", method="afe") < 1  # the slope that the paper reports


def test_figure2(run):
    ratio = partial(error_ratio, run("figure2_matvec"))
    assert ratio("Corollary 1", "uniform", 1e3, 5e4) == near(0.032)
    assert ratio("afe.estimate", "uniform", 1e3, 5e4) < 0.42
    assert ratio(NORMAL, "Corollary 1", 1e4, 8e4) < 1.3


def test_figure3(run):
    rows = run("figure3_bernoulli")
    dominated, typical = (
        partial(error_ratio, where(rows, panel=panel), start=2e3, stop=2e4) for panel in "ab"
    )
    assert dominated("Algorithm 3", "MC-UCB, the paper's") == near(0.18)
    assert dominated("Algorithm 3", "MC-UCB, tuned") == near(0.66)
    assert dominated("Algorithm 3", "best") == near(1.09)
    assert dominated("uniform", "best") == near(66**0.5)  # the root of the predicted gain
    assert dominated("afe.estimate", "uniform") < 0.75
    assert dominated(NORMAL, "uniform") < 0.37
    assert typical("uniform", "best") == near(3.6**0.5)
    assert typical("Algorithm 3", "uniform") == near(1.3)
    assert 1 < typical(NORMAL, "best") < 1.85


def test_appendix_panels(run):
    rows = run("appendix_panels")
    for panel, (n, measured) in {"a": (10, 0.83), "b": (100, 0.70)}.items():
        curves = where(rows, panel=panel)
        assert error_ratio(curves, "Corollary 1", "optimism", 10 * n, 500 * n) == near(measured)
    bernoulli = partial(error_ratio, where(rows, panel="c"), start=200, stop=2000)
    assert bernoulli("Algorithm 3", "MC-UCB, the paper's") == near(1.02)
    assert 1 < bernoulli("afe.estimate", "best") < 1.5


def test_matmul(run):
    rows = run("matmul")
    by_entries, by_products = (
        partial(error_ratio, [{**row, "samples": row[cost]} for row in rows], start=4e3, stop=4e4)
        for cost in ("entries", "products")
    )
    assert by_entries(NORMAL, "column-row") < 0.44
    assert by_entries(NORMAL, "uniform") < 0.18
    assert by_entries("afe.estimate", "uniform") < 1.3
    # For as many products, both take as many terms of the entry that holds the norm.
    assert 1 / 1.5 < by_products("column-row", "uniform") < 1.5


def test_matmuls_rivals_are_unbiased():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 12)), rng.normal(size=(12, 3))
    oracle = afe.oracles.MatMul(A, B, afe.noise.Unknown())
    for values in (
        jax.vmap(lambda key: matmul.uniform(oracle, key, 36.0)[0])(keys(20_000)),
        np.array([matmul.column_row(A.T, B, rng, 4) for _ in range(20_000)]),
    ):
        assert abs(values.mean() - np.sum((A @ B) ** 2)) < 4 * values.std() / len(values) ** 0.5


def test_joint_alpha(run):
    rows = run("joint_alpha")
    assert column(rows, "missed").sum() == 0
    for method, coarsest in {"proved": 0.94, "practical": 1.14}.items():
        ratios = column(rows, "ratio", method=method)
        np.testing.assert_allclose(ratios[[0, -1]], [coarsest, 1], atol=0.02)


def test_table1_times_runs_of_the_stated_size(run):
    rows = run("table1_wall_clock")
    assert len(rows) == 10
    assert all(0 < row["seconds"] < np.inf for row in rows)
    assert column(rows, "samples", method="Algorithm 3").tolist() == near([12_400, 63_600])
    for method in ("uniform", "afe", "MC-UCB"):
        samples, budgets = (column(rows, k, method=method) for k in ("samples", "budget"))
        np.testing.assert_allclose(samples, budgets, rtol=1e-3)


def test_lp_gain(run):
    rows = run("lp_gain")
    predicted = column(rows, "gain", method="predicted")
    assert predicted[0] == pytest.approx(1)
    assert (np.diff(predicted) > 0).all()
    np.testing.assert_allclose(column(rows, "gain", method="afe"), predicted, rtol=0.025)
    shares = column(rows, "gain", method="Algorithm") / predicted
    assert shares.tolist() == near([1, 1.03, 1.12, 0.86, 0.82, 0.74, 0.82])


def test_threshold_cost(run):
    rows = run("threshold_cost")
    assert not any(row["wrong"] for row in rows)
    limit, ours, proved = (
        column(rows, "samples", method=m) for m in ("limit", "afe", "Algorithm 2, proved")
    )
    assert (ours / limit < [2.7, 5.9]).all()
    assert (proved / limit).tolist() == near([32.2, 78.6])
    assert (column(rows, "samples", method="Algorithm 2, practical") / limit).tolist() == near(
        [7.4, 7.4]
    )


def test_sample_table(run):
    rows = run("sample_table", "bench")
    assert (column(rows, "anytime") < [1.34, 1.65, 2.7]).all()
    assert (column(rows, "normal") < [1.05, 1.2, 1.8]).all()
    assert (column(rows, "uniform") > 2.2 * column(rows, "anytime")).all()
    assert column(rows, "paper, proved").tolist() == near([54, 85, 265])
    assert column(rows, "paper, practical").tolist() == near([11.9, 18.6, 58])
