import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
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
