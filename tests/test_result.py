"""Batches of results, and the advice in a printed one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from tests.support import KEY, keys

RATES = np.array([0.9, 0.6, 0.25, 0.1, 0.97])


@pytest.fixture(scope="module")
def batch():
    def run(key):
        parts = lambda p: {"first": p[:2], "sum": p.sum()}  # noqa: E731
        return afe.baselines.uniform(parts, afe.oracles.Bernoulli(RATES), key=key, max_pulls=500)

    return jax.vmap(run)(keys(4))


def test_an_index_gives_one_run_or_a_smaller_batch(batch):
    assert batch[2].value["sum"] == batch.value["sum"][2] and batch[-1].pulls.shape == (5,)
    assert "500 samples of 5 arms" in str(batch[0]) and batch[0] and batch
    assert batch[np.array([True, False, True, False])].status.shape == batch[1:3].ok.shape == (2,)
    assert len(list(batch)) == 4
    with pytest.raises(TypeError, match="one run"):
        batch[0][0]


def test_columns_have_a_row_for_each_run_and_output(batch):
    frame = pd.DataFrame(batch.to_dict())
    assert pl.DataFrame(batch.to_dict()).shape == frame.shape == (12, 10)
    rows = frame.set_index(["run", "output"])
    assert rows.value[3, "first[1]"] == batch.value["first"][3, 1]
    assert rows.value[1, "sum"] == batch.value["sum"][1]
    assert set(frame.status) == {"CONVERGED"} and set(frame.total_pulls) == {500}
    assert batch[0].to_dict()["output"].tolist() == ["first[0]", "first[1]", "sum"]


@pytest.mark.parametrize(
    ("oracle", "guarantee"),
    [
        (afe.oracles.Bernoulli(RATES), "bootstrap"),
        pytest.param(afe.oracles.Gaussian(RATES, 0.3), "normal", marks=pytest.mark.end_to_end),
    ],
)
@pytest.mark.end_to_end
def test_a_wide_proof_names_a_guarantee_that_gives_about_what_it_says(oracle, guarantee):
    def run(**options):
        return afe.estimate(jnp.prod, oracle, key=KEY, delta=0.05, **options)

    found = re.search(rf'guarantee="{guarantee}".* ±([\d.]+)\.', str(run(max_pulls=300)))
    narrow = run(max_pulls=300, guarantee=guarantee)
    assert 0.5 < (narrow.high - narrow.low) / 2 / float(found[1]) < 2
    assert "Advice" not in str(narrow) + str(run(max_pulls=1e7))
