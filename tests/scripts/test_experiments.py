"""Each experiment at its --quick size."""

import csv
from importlib import import_module

import numpy as np
import pytest
from matplotlib.image import imread

from scripts.error_curves import error_ratio

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def run(tmp_path):
    def run_script(name):
        import_module(f"scripts.{name}").main(["--quick", "--seed", "0", "--out", str(tmp_path)])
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


def test_figure1(run):
    rows = run("figure1_gain")
    assert column(rows, "failures").sum() <= 2
    for panel in ("(a)", "(b)"):
        for method, (least, most) in {"Algorithm": (0.75, 0.92), "afe": (0.85, 1.02)}.items():
            x, y = (column(rows, k, panel=panel, method=method) for k in ("predicted", "measured"))
            assert least <= x @ y / (x @ x) <= most


def test_figure2(run):
    rows = run("figure2_matvec")
    assert error_ratio(rows, "Algorithm 1", "uniform", 1e3, 5e4) < 0.1
    assert error_ratio(rows, "afe.estimate", "uniform", 1e3, 5e4) < 0.3


def test_figure3(run):
    rows = run("figure3_bernoulli")
    dominated = where(rows, panel="a")
    assert error_ratio(dominated, "Algorithm 3", "MC-UCB, the paper's", 2e3, 2e4) < 1
    assert error_ratio(dominated, "Algorithm 3", "MC-UCB, tuned", 2e3, 2e4) < 1.2
    assert error_ratio(dominated, "Algorithm 3", "uniform", 2e3, 2e4) < 0.3
    assert 1 < error_ratio(where(rows, panel="b"), "uniform", "best", 2e3, 2e4) < 2.2  # √3.6


def test_appendix_panels(run):
    rows = run("appendix_panels")
    for panel, n in {"a": 10, "b": 100}.items():
        curves, budgets = where(rows, panel=panel), (10 * n, 500 * n)
        assert error_ratio(curves, "Algorithm 1", "optimism", *budgets) < 1.3
        assert error_ratio(curves, "optimism", "uniform", *budgets) < 0.5
    assert error_ratio(where(rows, panel="c"), "afe.estimate", "best", 200, 2000) < 2


def test_table1_times_runs_of_the_stated_size(run):
    rows = run("table1_wall_clock")
    assert len(rows) == 10
    assert all(0 < row["seconds"] < np.inf for row in rows)
    assert all(0.99 <= row["samples"] / row["budget"] <= 2.2 for row in rows)


def test_lp_gain(run):
    rows = run("lp_gain")
    predicted = column(rows, "gain", method="predicted")
    assert predicted[0] == pytest.approx(1)
    assert (np.diff(predicted) > 0).all()
    np.testing.assert_allclose(column(rows, "gain", method="afe"), predicted, rtol=0.05)
    np.testing.assert_allclose(column(rows, "gain", method="Algorithm"), predicted, rtol=0.4)


def test_threshold_cost(run):
    rows = run("threshold_cost")
    assert not any(row["wrong"] for row in rows)
    limit, ours, proved = (
        column(rows, "samples", method=m) for m in ("limit", "afe", "Algorithm 2, proved")
    )
    assert (ours < 10 * limit).all()
    assert (5 * ours < proved).all()


def test_sample_table(run):
    rows = run("sample_table")
    ours = column(rows, "anytime")
    assert (ours < [1.7, 1.9, 2.8]).all()
    assert (column(rows, "uniform") > 2 * ours).all()
    assert (column(rows, "paper, proved") > 30 * ours).all()
