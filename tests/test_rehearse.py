"""`rehearse` agrees with the same runs made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from tests.compiles import counting_compiles
from tests.support import KEY
from tests.test_own_method import COINS, Delta, with_step

QUIET = {"key": KEY, "progress": False}


def test_its_columns_are_those_of_the_same_runs_made_by_hand():
    over = {"max_pulls": [400, 1600], "delta": [0.3, 0.1]}
    table = afe.rehearse(jnp.prod, COINS, runs=300, over=over, method=Delta(), **QUIET)
    row = pd.DataFrame(table.to_dict()).set_index(["max_pulls", "delta"]).loc[1600, 0.3]

    def run(index):
        goal = {"max_pulls": 1600, "delta": 0.3, "method": Delta()}
        return afe.estimate(jnp.prod, COINS, key=jax.random.fold_in(KEY, index), **goal)

    runs = jax.device_get(jax.vmap(run)(np.arange(300)))
    width = np.median(runs.high - runs.low)
    limit = float(afe.theory.limit(jnp.prod, COINS.means, COINS.scale, width / 2, 0.3))
    misses = np.mean(runs.low > 0.21), np.mean(runs.high < 0.21)
    assert row.tolist() == pytest.approx([*misses, width, 1600, 5, 1600 / limit, 1])
    assert min(misses) > 0 and "*" not in str(table)

    ax = afe.plot.rehearsal(table)
    assert [line.get_label() for line in ax.lines] == ["delta=0.3", "delta=0.1"]
    assert ax.lines[0].get_xydata()[1].tolist() == pytest.approx([1600, width])


def test_it_marks_a_method_that_undercovers():
    timid = with_step(interval=lambda *given: Delta.interval(*given[:-1], 0.3))
    over = {"method": [Delta(), timid]}
    table = afe.rehearse(jnp.prod, COINS, runs=300, over=over, max_pulls=900, delta=0.1, **QUIET)
    _, honest, narrow, footnote = str(table).splitlines()
    assert "*" not in honest and "Delta" in honest and "*" in narrow and "more often" in footnote


def test_a_varied_number_compiles_once():
    def compiles(epsilons):
        with counting_compiles() as found:
            over = {"epsilon": epsilons}
            afe.rehearse(jnp.sum, COINS, runs=7, over=over, method=Delta(), **QUIET)
        return len(found)

    assert compiles([0.1]) > 0 and compiles([0.2, 0.05, 0.03]) == 0


@pytest.mark.end_to_end
def test_it_takes_a_table_a_test_and_the_papers_algorithms():
    values = np.random.default_rng(0).random(4000) ** 2
    table = afe.oracles.Population(values, np.arange(4000) % 2, afe.noise.Bounded(0, 1))
    over = {"method": ["anytime", afe.paper.threshold]}
    found = afe.rehearse(jnp.mean, table, runs=5, over=over, tau=0.5, **QUIET)
    ours, paper = found.to_dict()["cost"]
    assert 1 < ours < paper and all((result.decision == -1).all() for result in found.results)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": {"max_pulls": 300}}, "list of values"),
        ({"over": {"guarantee": "normal"}}, "list of values"),
        ({"over": {"delta": [5]}, "max_pulls": 300}, "between 0 and 1"),
        ({"over": {"delta": [0.1]}, "delta": 0.1}, "one place"),
        ({"oracle": afe.oracles.Callback(print, 3, afe.noise.Bounded())}, "not known"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        afe.rehearse(jnp.sum, **({"oracle": COINS} | QUIET | options))
