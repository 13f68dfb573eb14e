"""Each case provokes a refusal of a plot, and then does what its message says."""

import jax
import jax.numpy as jnp
import pytest
from matplotlib.figure import Figure

import afe_jax as afe
from tests.remedies import refused, study
from tests.support import KEY
from tests.test_own_method import COINS, Delta


def test_the_advice_for_a_plot_works():
    def result(key=KEY, history=True):
        return afe.estimate(jnp.sum, COINS, key=key, max_pulls=150, history=history, method=Delta())

    made = study(method=Delta())
    batch = jax.tree.map(lambda x: x[None], result())
    for plot, wrong, message, mended in [
        (afe.plot.convergence, {"result": result(history=False)}, "history=True", {}),
        (afe.plot.convergence, {"output": "first"}, "leave out output", {}),
        (afe.plot.convergence, {"result": batch}, r"result\[0\]", {"result": batch[0]}),
        (afe.plot.allocation, {"result": made}, "study.result", {"result": made.result}),
        (afe.plot.allocation, {"labels": "ab"}, "one entry per arm", {"labels": "abc"}),
    ]:
        ax = Figure().subplots()
        refused(message, plot, **{"result": result(), "ax": ax} | wrong)
        assert plot(**{"result": result(), "ax": ax} | mended) is ax


@pytest.mark.end_to_end
def test_a_rehearsal_is_plotted_once_a_goal_varies():
    def plotted(**options):
        table = afe.rehearse(
            jnp.sum, COINS, key=KEY, progress=False, runs=7, **{"method": Delta()} | options
        )
        return afe.plot.rehearsal(table, Figure().subplots())

    refused("in its over=: max_pulls", plotted, max_pulls=150)
    assert plotted(over={"max_pulls": [150, 300]}).lines
