"""Samples that rule out every value get a status and no interval, and nothing is lost."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax import Status
from tests.support import holds, only_quick

UNIT, ROWS = afe.noise.Bounded(0, 1), 6000
GOOD = 1.0 * (np.random.default_rng(5).random(ROWS) < 0.85)


def assert_refuted(result):
    assert result.status == Status.REFUTED == 11 and not result.certified and not result.ok
    assert np.all(result.low == -np.inf) and np.all(result.high == np.inf)
    assert not np.any(result.decision) and "drift" in result.message


def drifting(after):
    """A rig whose rate falls from 0.9 to 0.1, and the list of all that it gave."""
    rng, given = np.random.default_rng(0), []

    def sample(arm, count):
        given.extend(rng.random(count) < (0.9 if len(given) < after else 0.1))
        return given[-count:]

    return afe.oracles.Callback(sample, 1, UNIT, progress=False), given


@pytest.mark.parametrize("method", only_quick(["anytime", "betting"], ["anytime"]))
def test_a_callback_that_drifts_stops_for_good_with_its_samples(method):
    oracle, given = drifting(after=np.inf)
    assert holds(afe.estimate(jnp.sum, oracle, epsilon=0.003, method=method), 0.9)
    oracle, given = drifting(after=1500)
    with pytest.warns(RuntimeWarning, match="REFUTED"):
        afe.estimate(jnp.sum, oracle, epsilon=0.003, method=method)
    drawn = len(given)
    for go_on in (oracle.resume, lambda: oracle.refine(0.5), lambda: oracle.refine(tau=0.5)):
        with pytest.warns(RuntimeWarning, match="REFUTED"):
            assert_refuted(result := go_on())
        assert result.total_pulls == len(given) == drawn
        assert result.means[0] == pytest.approx(np.mean(given))


def label(study, flipped_from):
    """The rows that got the wrong value."""
    wrong, told = [], 0
    while not study.done:
        rows = study.ask_rows()
        is_flipped = told >= flipped_from
        study.tell_rows(rows, 1 - GOOD[rows] if is_flipped else GOOD[rows])
        wrong, told = [*wrong, *rows[: rows.size * is_flipped]], told + rows.size
    return np.array(wrong)


def both(p):
    return jnp.stack([p.mean(), p[0] / p.sum()])


@pytest.mark.end_to_end
@pytest.mark.parametrize(("method", "f"), [("betting", jnp.mean), ("anytime", both)])
def test_a_refuted_study_is_saved_whole_and_corrections_mend_it(method, f, tmp_path):
    study = afe.Study.from_rows(f, np.arange(ROWS) % 2, UNIT, epsilon=0.015, method=method)
    with pytest.warns(RuntimeWarning, match="REFUTED.*correct_rows"):
        wrong = label(study, flipped_from=400)
    study.save(tmp_path / "study.npz")
    loaded = afe.Study.load(tmp_path / "study.npz", f)
    assert_refuted(loaded.result)
    assert loaded.result.total_pulls == study.result.total_pulls >= 400 + wrong.size
    assert np.isfinite(loaded.result.history.low[0]).all() and not loaded.ask_rows().size
    if method == "betting":
        loaded.correct_rows(wrong, GOOD[wrong])
        label(loaded, flipped_from=np.inf)
        assert loaded.result.ok and loaded.result.certified
        assert holds(loaded.result, f(GOOD.reshape(-1, 2).mean(axis=0))).all()


@pytest.mark.end_to_end
def test_a_one_sided_bound_is_refuted_too():
    study = afe.Study.from_metric(jnp.mean, ROWS, UNIT, side="lower", epsilon=0.01)
    with pytest.warns(RuntimeWarning, match="REFUTED"):
        label(study, flipped_from=300)
    assert_refuted(study.result)
