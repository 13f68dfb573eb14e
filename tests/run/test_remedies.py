"""Each case provokes a refusal of a sweep or a Callback, and then does what its message says."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.oracles import Callback
from tests.remedies import SCORES, UNIT, called, refused, run
from tests.support import KEY


def test_a_generator_that_is_seeded_once_gives_fresh_samples():
    with pytest.warns(RuntimeWarning, match="Seed your generator once"):
        called(lambda arm, count: np.random.default_rng(0).random(count), max_batch=25)
    rng = np.random.default_rng(0)
    assert called(lambda arm, count: rng.random(count))
    assert called(lambda arm, count: np.random.default_rng().random(count))


@pytest.mark.end_to_end
def test_a_callback_takes_a_new_max_cost_once_it_has_resumed():
    def sample(arm, count):
        if arm == 1 and failures:
            raise failures.pop()
        return rng.random(count)

    rng, failures = np.random.default_rng(0), [OSError("The rig is down.")]
    oracle = Callback(sample, 3, UNIT, progress=False)
    refused("rig is down", afe.estimate, jnp.sum, oracle, max_cost=300)
    refused(r"Callback's resume\(\)", oracle.refine, max_cost=400)
    assert oracle.resume().total_pulls == 300 and oracle.refine(max_cost=400).total_pulls == 400


def test_the_advice_for_a_sweep_works(tmp_path):
    def sweep(run=lambda key, x: x, inputs=SCORES, folder="old"):
        return afe.sweep(run, inputs, key=KEY, progress=False, checkpoint=tmp_path / folder)

    (tmp_path / "file").touch()
    refused("Pick a new path", sweep, folder="file")
    refused("close over", sweep, lambda key, x: x[0] * x[1], (SCORES, 2.0))
    np.testing.assert_array_equal(sweep(lambda key, x: x * 2.0), 2 * SCORES)
    refused("Give a new folder", sweep)
    np.testing.assert_array_equal(sweep(folder="new"), SCORES)
    refused("delete this one", sweep)
    shutil.rmtree(tmp_path / "old")
    refused(r"run\(key, input\)", sweep, SCORES)
    np.testing.assert_array_equal(sweep(), SCORES)
    refused("Use jax.vmap", jax.jit(lambda x: sweep(inputs=x)), SCORES)
    assert jax.jit(jax.vmap(lambda key: run(key=key)))(jax.random.split(KEY)).all()
