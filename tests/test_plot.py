import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import afe_jax as afe
from tests.support import KEY


@pytest.fixture(scope="module")
def result():
    oracle = afe.oracles.Gaussian([1, 2, 3], [1, 5, 2])
    return afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.05, history=True)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_draws_a_point_a_round(result, ax):
    assert afe.plot.convergence(result, ax, truth=6) is ax
    pulls, values = ax.lines[0].get_data()
    assert len(pulls) == result.rounds
    assert (pulls[-1], values[-1]) == (result.total_pulls, result.value)
    with pytest.raises(ValueError, match="history=True"):
        afe.plot.convergence(dataclasses.replace(result, history=None), ax)


def with_intervals(result, low, high):
    history = afe.History(pulls=10.0 ** np.arange(3), value=np.ones(3), low=low, high=high)
    return dataclasses.replace(result, history=history, rounds=np.array(3))


def segments(ax, label):
    (lines,) = (c for c in ax.collections if c.get_label() == label)
    return [[*line[0], line[1, 1]] for line in lines.get_segments()]


def test_an_unbounded_round_reaches_the_edge(result, ax):
    low, high = np.array([-np.inf, -1, 0.5]), np.array([np.inf, np.inf, 2])
    afe.plot.convergence(with_intervals(result, low, high), ax)
    bottom, top = ax.get_ylim()
    assert -2 < bottom < -1 and 2 < top < 3
    assert segments(ax, "unbounded") == [[1, bottom, top], [10, -1, top]]
    assert segments(ax, "interval") == [[100, 0.5, 2]]


def test_a_run_with_no_bounded_round_is_drawn(result, ax):
    afe.plot.convergence(with_intervals(result, np.full(3, -np.inf), np.full(3, np.inf)), ax)
    ax.figure.canvas.draw()
    assert [x for x, *_ in segments(ax, "unbounded")] == [1, 10, 100]
    assert ax.get_legend_handles_labels()[1] == ["estimate", "unbounded"]


@pytest.fixture(scope="module")
def several():
    def f(mu):
        return {"columns": mu.sum(axis=0), "first": mu[0, 0]}

    oracle = afe.oracles.Gaussian(
        [[1.0, 20.0], [2.0, 30.0]], covariance=np.tile(np.eye(2), (2, 1, 1))
    )
    return afe.estimate(f, oracle, key=KEY, epsilon=0.1, history=True)


def test_several_outputs_get_a_panel_each(several):
    figure = afe.plot.convergence(several, truth={"columns": [3, 50], "first": 1}).figure
    pyplot.close(figure)
    assert [ax.get_ylabel() for ax in figure.axes] == ["columns[0]", "columns[1]", "first"]
    for ax, truth in zip(figure.axes, [3, 50, 1], strict=True):
        assert ax.lines[0].get_ydata()[-1] == pytest.approx(truth, abs=0.1)
        assert ax.lines[1].get_ydata()[0] == truth


@pytest.mark.parametrize("output", ["columns[1]", 1, -2])
def test_one_output_is_picked_by_name_or_position(several, output, ax):
    afe.plot.convergence(several, ax, output=output, truth=50)
    assert ax.lines[0].get_ydata()[-1] == several.value["columns"][1]


def test_a_wrong_output_is_refused_with_the_choices(several, result, ax):
    for output in (None, "second", 3):
        with pytest.raises(ValueError, match="'first'"):
            afe.plot.convergence(several, ax, output=output)
    with pytest.raises(ValueError, match="one number"):
        afe.plot.convergence(result, ax, output="first")


def test_allocation_has_a_named_bar_an_arm_whatever_a_sample_holds(several, ax):
    afe.plot.allocation(several, ax, labels=np.array(["north", "south"]))
    assert [bar.get_height() for bar in ax.patches] == several.pulls.tolist()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["north", "south"]


def test_allocation_draws_the_pulls(result, ax):
    afe.plot.allocation(result, ax=ax, optimal=[1 / 8, 5 / 8, 2 / 8], labels="abc")
    assert [bar.get_height() for bar in ax.patches] == result.pulls.tolist()
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), result.pulls, rtol=0.01)


def test_gain_reports_the_slope(ax):
    afe.plot.gain([1, 2, 4], [0.8, 1.6, 3.2], ax)
    assert ax.get_legend_handles_labels()[1] == ["theory", "measured, slope 0.80"]


def test_a_result_prints_a_summary(result):
    assert f"{int(result.total_pulls):,} samples of 3 arms" in str(result)
    assert "(certified)" in str(result) and "CONVERGED" in str(result)
