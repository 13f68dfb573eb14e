"""A save loses nothing: not another's samples, not the labels, and not the model."""

import copy
import datetime
import decimal
import enum
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from afe_jax._inputs.labels import Rows
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.prior import as_prior
from afe_jax._run import files
from afe_jax._study import file
from tests import format_1
from tests.anytime.rig import new_study as new_counts
from tests.anytime.rig import reliability
from tests.study.test_sheets import CODES, SHARES, UNIT, VALUES
from tests.study.test_sheets import new_study as new_rows
from tests.support import ROOT

FORMAT_3 = ROOT / "tests" / "fixtures" / "format-3"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_refused(study, path):
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        study.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_two_labellers_are_kept_apart_and_each_remedy_works(path):
    study = new_rows()
    rows = study.ask_rows()
    study.save(path)
    ann, bob = (afe.Study.load(path, jnp.dot) for _ in range(2))
    ann.tell_rows(rows[:20], VALUES[rows[:20]])
    ann.save(path)
    bob.tell_rows(rows[20:], VALUES[rows[20:]])
    for stale in (bob, study, new_rows()):
        assert_refused(stale, path)

    both = afe.Study.load(path, jnp.dot)
    both.tell_rows(rows[20:], VALUES[rows[20:]])
    both.save(path)
    assert afe.Study.load(path, jnp.dot).result.total_pulls == rows.size
    bob.tell_rows(rows, VALUES[rows])  # he now lacks nothing, though he never loaded it
    bob.save(path)
    ann.save(path, overwrite=True)
    assert afe.Study.load(path, jnp.dot).result.total_pulls == 20
    bob.save(path.with_name("other.npz"))


def test_a_correction_is_saved_and_is_not_undone(path):
    study = new_rows()
    rows = study.ask_rows()
    study.tell_rows(rows, VALUES[rows])
    study.save(path)
    stale = copy.copy(study)
    stale.save(path)
    study.correct_rows(rows[:1], 1 - VALUES[rows[:1]])
    study.save(path)
    assert_refused(stale, path)


def test_equal_samples_that_were_taken_apart_are_not_the_same_samples(path):
    study = new_counts()
    study.save(path)
    others = afe.Study.load(path, reliability), copy.copy(study)
    for each in (study, *others):
        each.tell_summary(0, 5, 0.0)
    study.save(path)
    for other in others:
        assert_refused(other, path)


def test_a_script_may_be_run_again_but_not_with_other_samples(path):
    def run(samples):
        study = new_counts()
        study.tell(1, samples)
        return study

    run([0, 1, 1]).save(path)
    run([0, 1, 1]).save(path)
    assert_refused(run([0, 1, 0, 0]), path)
    assert_refused(new_counts(), path)


def test_of_many_saves_at_once_one_wins_and_the_rest_are_refused(path):
    def save(study):
        try:
            study.save(path)
        except FileExistsError:
            return False
        return True

    first = new_counts()
    first.save(path)
    studies = [copy.copy(first) for _ in range(4)]
    for count, study in enumerate(studies, 1):
        study.tell(0, np.zeros(count))
    with ThreadPoolExecutor(4) as pool:
        (winner,) = np.flatnonzero(list(pool.map(save, studies)))
    assert (
        afe.Study.load(path, reliability).result.total_pulls == studies[winner].result.total_pulls
    )


def test_older_and_newer_files_are_guarded_and_other_files_are_not(path):
    shutil.copy(FORMAT_3 / "reserve.npz", path)
    assert_refused(new_counts(), path)
    study = afe.Study.load(path, format_1.linear, noise=UNIT)
    study.tell(0, [1])
    study.save(path)
    files.write_archive(path, "study", file.FORMAT + 1, {}, {})
    assert_refused(study, path)
    path.write_bytes(b"")
    study.save(path)


RECORDS = pd.DataFrame({"site": ["a", "a", "b"], "year": [2030, 2031, 2030]})
LABELS = {
    "records": RECORDS.to_records(index=False),
    "records of numbers": np.array([(1, 0.5), (1, 1.5), (2, 0.5)], "i4,f8"),
    "tuples": pd.Series([("a", datetime.date(2030, 1, day), 1.5) for day in (1, 2, 3)]),
    "dates": pd.Series([datetime.date(2030, 1, day) for day in (1, 2, 3)]),
    "times": pd.Series([datetime.time(hour) for hour in (1, 2, 3)]),
    "zoned times": pd.Series(pd.date_range("2030", periods=3, tz="Asia/Tokyo")),
    "intervals": pd.Series(pd.interval_range(0.0, 0.3, 3, closed="left")),
    "intervals of time": pd.Series(pd.interval_range(pd.Timedelta(0), periods=3)),
    "weeks": pd.Series(pd.period_range("2030", periods=3, freq="W")),
    "decimals": pd.Series([decimal.Decimal(f"0.{digit}0") for digit in (1, 2, 3)]),
    "uuids": pd.Series([uuid.UUID(int=number) for number in (1, 2, 3)]),
    "long integers": pd.Series([2**70 + number for number in (1, 2, 3)]),
    "bytes": pd.Series([b"a", b"b\x00", b"\xff"]),
    "an enum": pd.Series(list(enum.IntEnum("Tier", "A B C")), dtype=object),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_as_they_were(kind, path):
    study = new_rows(np.asarray(LABELS[kind])[CODES])
    study.save(path)
    loaded = afe.Study.load(path, jnp.dot)
    assert loaded.labels.tolist() == study.labels.tolist() == np.asarray(LABELS[kind]).tolist()
    np.testing.assert_allclose(loaded.shares, SHARES)


def test_another_noise_is_refused_and_the_same_is_taken(path):
    high = pd.Series({"z": 3.0, "x": 1.0, "y": 2.0})
    arms, options = np.array(list("xyz"))[CODES], {"epsilon": 0.05, "min_batch": 60}
    afe.Study.from_rows(jnp.dot, arms, afe.noise.Bounded(0, high), args=(SHARES,), **options).save(
        path
    )
    for other in (
        UNIT,
        afe.noise.Bounded(0, high.to_numpy()),
        afe.noise.Bounded(0, [1, 2]),
        afe.noise.SubGaussian(1),
    ):
        with pytest.raises(ValueError, match=r"differs from the Bounded model.*Leave noise= out"):
            afe.Study.load(path, jnp.dot, noise=other)
    for same in (None, afe.noise.Bounded(0, high), afe.noise.Bounded([0, 0, 0], [1, 2, 3])):
        assert afe.Study.load(path, jnp.dot, noise=same).ask().sum() == 60


class Rounded(afe.noise.Noise):
    parameters, needs_squares = ("step",), False

    def __init__(self, step):
        self.step = np.asarray(step, float)

    def tail_scale(self):
        return self.step / 12**0.5


@pytest.mark.end_to_end
def test_a_model_of_ones_own_is_known_by_its_parameters(path):
    afe.Study(jnp.sum, 2, Rounded(0.1), epsilon=0.01).save(path)
    for other in (Rounded(0.2), UNIT):
        with pytest.raises(ValueError, match="the model that it began with"):
            afe.Study.load(path, jnp.sum, noise=other)
    assert not afe.Study.load(path, jnp.sum, noise=Rounded(0.1)).done


def test_there_are_no_more_groups_than_items():
    scores, sample = np.random.default_rng(0).random((320, 2)), Layout.of(np.zeros(2))
    limits, names = (np.zeros((320, 2)), np.ones((320, 2))), np.arange(320)
    prior = as_prior(scores, names % 100, sample, limits, Rows("the items", names))
    assert prior.groups.max() < prior.group_count <= 320
    assert pd.Series(names % 100).groupby(prior.groups).nunique().max() == 1


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_the_rows_are_not_asked_for_in_the_order_of_the_users_own_split(seed):
    """A uniform choice of 60 of 400 rows has 30 ± 3.6 in any half that was fixed before."""
    half = np.random.default_rng(seed).permutation(CODES.size)[:200]
    assert abs(np.isin(new_rows(seed=seed).ask_rows(), half).sum() - 30) <= 14
