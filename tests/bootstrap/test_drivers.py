"""The bootstrap on a `Callback` and in a `Study`, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.bootstrap.test_coverage import PLANT, TRUTH, assert_each_end
from tests.support import KEY, assert_same_run

UNIT = afe.noise.Bounded(0, 1)
GOAL = {"guarantee": "bootstrap", "delta": 0.3, "max_pulls": 600}


def finish(study, rng, kept=1.0):
    while not study.done:
        for arm, count in enumerate(rng.binomial(study.ask(), kept)):
            study.tell(arm, rng.random(count) < PLANT.means[arm])
        study.close_round()
    return study.result


def stacked(results):
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def test_a_study_goes_on_from_its_file_as_it_would_have(tmp_path):
    study = afe.Study(PLANT.f, 3, UNIT, **GOAL)
    for arm, count in enumerate(study.ask()):
        study.tell(arm, np.arange(count) % 9 > 0)
    study.tell(2, np.ones(study.ask()[2] // 2))
    study.save(tmp_path / "study.npz")
    loaded = afe.Study.load(tmp_path / "study.npz", PLANT.f)
    results = [finish(each, np.random.default_rng(0)) for each in (study, loaded)]
    assert_same_run(*results)
    assert (results[1].total_pulls, results[1].rounds, results[1].method) == (600, 4, "bootstrap")

    loaded.refine(epsilon=0.003, max_pulls=None)
    refined = finish(loaded, np.random.default_rng(1))
    assert refined.ok and refined.high - refined.low <= 0.006
    limit = afe.theory.limit(PLANT.f, PLANT.means, PLANT.oracle.scale, 0.003, 0.3)
    assert refined.total_pulls < 2 * limit


def test_earlier_data_is_all_used_and_later_rounds_make_up_for_it():
    study, rng = afe.Study(PLANT.f, 3, UNIT, **GOAL), np.random.default_rng(0)
    study.tell(1, rng.random(400) < 0.8)
    assert study.ask()[1] == 0 and not study.reserve.any()
    assert finish(study, rng).pulls[1] == 400 and study.result.total_pulls == 600


@pytest.mark.slow
def test_a_study_with_earlier_data_and_short_rounds_covers():
    rng, results = np.random.default_rng(0), []
    for seed in range(150):
        study = afe.Study(
            PLANT.f, 3, UNIT, seed=seed, **GOAL | {"max_pulls": None, "epsilon": 0.01}
        )
        study.tell(0, rng.random(100) < 0.9)
        results.append(finish(study, rng, kept=0.8))
    assert_each_end(stacked(results), TRUTH, 0.15, least=0.3)


@pytest.mark.slow
def test_a_callback_covers_in_the_rounds_and_batches_that_it_is_given():
    rng = np.random.default_rng(0)
    sample = lambda arm, count: rng.random(count) < PLANT.means[arm]  # noqa: E731
    oracle = afe.oracles.Callback(sample, 3, UNIT, progress=False)
    options = GOAL | {"target_rounds": 2, "min_batch": 250, "costs": [1, 1, 4], "history": True}
    keys = jax.random.split(KEY, 200)
    results = stacked([afe.estimate(PLANT.f, oracle, key=key, **options) for key in keys])
    assert_each_end(results, TRUTH, 0.15, least=0.3)
    assert (results.history.pulls[:, :2] == np.array([[250, 600]])).all()


@pytest.mark.end_to_end
def test_samples_between_the_ends_stop_a_compiled_run():
    oracle = afe.oracles.Simulator(lambda key, arm: jax.random.uniform(key), 1, UNIT)
    with pytest.warns(RuntimeWarning, match='guarantee="normal"'):
        result = afe.estimate(jnp.sum, oracle, key=KEY, **GOAL)
    assert result.status == afe.Status.NOT_CLASSES and result.high == np.inf
    assert afe.estimate(jnp.sum, oracle, key=KEY, **GOAL | {"guarantee": "normal"}).ok


@pytest.mark.parametrize(
    ("oracle", "options", "cause"),
    [
        (afe.oracles.Gaussian([0.0]), {}, "a few classes"),
        (afe.oracles.Bernoulli(np.full(20_000, 0.5)), {"max_pulls": 1e6}, "at most 32,768"),
        (afe.oracles.Items(np.ones(50), UNIT), {}, "each item is an arm"),
        (PLANT.oracle, {"max_pulls": 1e15}, "at most 1e"),
        (PLANT.oracle, {"max_pulls": 2}, "one sample per arm"),
        (PLANT.oracle, {"method": "betting"}, "Leave method= out"),
        (PLANT.oracle, {"method": "bootstrap", "guarantee": None}, 'guarantee="bootstrap"'),
    ],
)
def test_what_it_cannot_serve_is_refused(oracle, options, cause):
    with pytest.raises(ValueError, match=cause):
        afe.estimate(jnp.sum, oracle, key=KEY, **GOAL | options)
