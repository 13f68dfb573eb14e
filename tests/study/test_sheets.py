"""Answers as they come back from people: in any order and type, twice, late or never."""

import collections
import datetime
import io
import pickle
import types
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from tests.support import holds

UNIT, RNG, COUNT = afe.noise.Bounded(0, 1), np.random.default_rng(0), 400
CODES = RNG.choice(3, COUNT, p=[0.15, 0.6, 0.25])
VALUES = 1.0 * (RNG.random(COUNT) < np.array([0.9, 0.1, 0.4])[CODES])
ARMS, SHARES = pd.Series(np.array(["x", "y", "z"])[CODES]), np.bincount(CODES) / COUNT


def new_study(arms=ARMS, shares=SHARES, **options):
    options = {"epsilon": 0.05, "min_batch": 60, "args": (shares,)} | options
    return afe.Study.from_rows(jnp.dot, arms, UNIT, **options)


def assert_has(study, rows):
    means = pd.Series(VALUES[rows]).groupby(CODES[rows]).mean()
    np.testing.assert_allclose(study.result.means, means, atol=1e-12)


def sheet_of(rows, **columns):
    return pd.DataFrame({"row": rows, "answer": VALUES[rows]} | columns).sort_values("answer")


TELLS = {
    "columns of a sorted sheet": lambda s: (s.row, s.answer),
    "columns sorted apart": lambda s: (s.row.rename(str), s.answer.sort_index().rename(str)),
    "a column by row": lambda s: (s.row.tolist(), s.set_index("row").answer.sort_index()),
    "a dict by row": lambda s: (s.row.to_numpy(), dict(s.to_numpy()[::-1])),
    "a frame of two columns": lambda s: (np.sort(s.row), s),
    "a polars frame": lambda s: (np.sort(s.row), pl.DataFrame(s.to_dict("list"))[::-1]),
    "text": lambda s: (s.row.astype(str), s.answer.map({0: "FALSE", 1: "\u00a0y "})),
    "numbers as text": lambda s: (s.row * 1.0, pl.Series([f" {x}" for x in s.answer])),
}


@pytest.mark.parametrize("kind", TELLS)
def test_each_answer_meets_its_row(kind):
    study = new_study()
    rows = study.ask_rows()
    study.tell_rows(*TELLS[kind](sheet_of(rows)))
    assert_has(study, rows)


def test_an_index_that_may_mean_two_things_is_never_guessed_at():
    study = new_study(min_batch=COUNT)
    rows = study.ask_rows()
    with pytest.raises(ValueError, match="another type"):
        study.tell_rows(rows, pd.Series(VALUES, map(str, range(COUNT))))
    for given in [(pd.Series(rows), pd.Series(VALUES)[::-1]), (rows, pd.Series(VALUES))]:
        with pytest.raises(ValueError, match="may be row numbers"):
            study.tell_rows(*given)
    with pytest.warns(UserWarning, match="does not name the rows"):
        study.tell_rows(rows, pd.Series(VALUES[rows], np.arange(COUNT) + 1000))
    assert_has(study, rows)


@pytest.mark.parametrize("unit", ["ns", "us", "s"])
@pytest.mark.parametrize("convert", [np.ndarray.tolist, lambda x: list(pd.Index(x)), "text"])
def test_dates_name_rows_however_they_come_back(unit, convert):
    days = pd.date_range("2030-01-01", periods=COUNT, freq="7h", unit=unit)
    study = new_study(ARMS.set_axis(days))
    names = study.ask_rows()
    rows = days.get_indexer(names)
    study.tell_rows(
        pd.Index(names).astype(str) if convert == "text" else convert(names), VALUES[rows]
    )
    assert_has(study, rows)


def test_long_ids_that_were_rounded_to_floats_are_refused():
    study = new_study(ARMS.set_axis(2**60 + np.arange(COUNT)))
    with pytest.raises(ValueError, match="not in this study"):
        study.tell_rows(study.ask_rows()[:1] * 1.0, [1])


STRATA = {
    "quantiles": pd.qcut(CODES + np.arange(COUNT) / 1e4, [0, *np.cumsum(SHARES)[:-1], 1]),
    "quarters": pd.period_range("2030", periods=3, freq="Q")[CODES],
    "days": [datetime.date(2030, 1, 1 + code) for code in CODES],
    "time zone": pd.date_range("2030", periods=3, tz="Europe/Paris")[CODES],
    "unused categories": pd.Categorical.from_codes(CODES + 1, list("wxyz")),
}


@pytest.mark.parametrize("kind", STRATA)
def test_any_strata_meet_their_shares_and_survive_a_save(kind, tmp_path):
    arms = pd.Series(STRATA[kind])
    shares = arms.value_counts(normalize=True)
    new_study(arms, shares).save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", jnp.dot, args=(shares,))
    np.testing.assert_allclose(study.shares, SHARES)
    assert study.ask().tolist() == new_study().ask().tolist()


def test_shares_and_costs_by_label_in_any_container():
    counts = pl.Series("arm", ARMS.tolist()).value_counts(sort=True, normalize=True)
    costs = {"z": 1, "y": 1, "x": 30}
    expected = new_study(costs=[30, 1, 1]).ask().tolist()
    assert new_study(shares=counts, costs=costs).ask().tolist() == expected
    table = pd.DataFrame({"cost": costs.values(), "arm": costs.keys()})
    assert new_study(costs=table).ask().tolist() == expected != new_study().ask().tolist()
    for reordered in (counts["proportion"], np.sort(SHARES).round(2), np.sort(SHARES) * COUNT):
        with pytest.warns(UserWarning, match="another order"):
            new_study(shares=reordered)
    with pytest.raises(TypeError, match="by label"):
        new_study(shares=dict(counts.rows()))
    with pytest.raises(ValueError, match="lacks x"):
        new_study(costs={"y": 1, "z": 1})
    with pytest.warns(UserWarning, match="reaches f whole"):
        new_study(CODES, pl.Series(CODES).value_counts(sort=True))


def test_ranges_by_label():
    highs = {"z": 3, "x": 1, "y": 2}
    for given in (highs, pl.DataFrame({"arm": list(highs), "high": list(highs.values())})):
        table = afe.oracles.Population(VALUES, ARMS, afe.noise.Bounded(0, given))
        assert table.noise.high.tolist() == [1, 2, 3]


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_a_sheet_that_grows_is_told_whole_and_a_bad_cell_is_named(read):
    study, sheet = new_study(ARMS.rename(index="r{}".format)), "id,answer\n"
    while not study.done:
        sheet += "".join(
            f" {r},{'yes' if VALUES[int(r[1:])] else 'No'}\n" for r in study.ask_rows()
        )
        table = read(io.BytesIO(sheet.encode()))
        study.tell_rows(table["id"], table["answer"])
    assert holds(study.result, VALUES.mean()) and study.result.total_pulls == len(table)
    first = table["id"][0].strip()
    for cell, message in [("maybe", "has 'maybe'"), ('"0,5"', "comma"), ("", "missing")]:
        table = read(io.BytesIO(f"id,answer\n{first},{cell}\n".encode()))
        with pytest.raises((TypeError, ValueError), match=f"'{first}'") as error:
            study.tell_rows(table["id"], table["answer"])
        assert message in str(error.value)


@pytest.mark.parametrize("method", ["betting", "anytime"])
@pytest.mark.end_to_end
def test_rows_that_never_come_are_given_up_and_may_still_be_told(method):
    study, asked = new_study(epsilon=0.001, min_batch=None, method=method), collections.Counter()
    is_lost = np.arange(COUNT) % 9 == 0
    for _ in range(60):
        rows = study.ask_rows()
        asked.update(rows.tolist())
        study.tell_rows(rows[~is_lost[rows]], VALUES[rows[~is_lost[rows]]])
        study.close_round()
    assert study.done and f"{is_lost.sum()} rows never came" in str(study)
    assert [asked[row] > 1 for row in range(COUNT)] == is_lost.tolist()
    assert study.result.status == afe.Status.BUDGET_EXHAUSTED and holds(study.result, VALUES.mean())
    study.tell_rows(np.arange(COUNT), VALUES, earlier=True)
    assert study.result.ok and study.result.value == pytest.approx(VALUES.mean(), abs=0.001)


def test_two_rounds_that_were_asked_after_the_last_save_are_taken(tmp_path):
    study, rows = new_study(), []
    study.save(tmp_path / "run.npz")
    for _ in range(2):
        rows += study.ask_rows().tolist()
        study.tell_rows(rows, VALUES[rows])
    reopened = afe.Study.load(tmp_path / "run.npz", jnp.dot)
    reopened.tell_rows(rows, VALUES[rows])
    assert reopened.result.rounds == 2 and reopened.result.low == study.result.low


def test_threads_that_tell_and_read_lose_nothing():
    study = new_study(min_batch=200)
    rows = study.ask_rows()

    def label(row):
        study.tell_rows([row], [VALUES[row]])
        return study.done

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(label, rows))
    assert study.result.total_pulls == rows.size
    with pytest.raises(TypeError, match="save"):
        pickle.dumps(study)


def test_an_anytime_study_refuses_a_correction():
    study = new_study(method="anytime")
    rows = study.ask_rows()
    study.tell_rows(rows, VALUES[rows])
    with pytest.raises(ValueError, match="keeps sums"):
        study.correct_rows(rows[:1], [1])


def test_value_counts_are_one_sample_even_across_a_save(tmp_path):
    study = afe.Study(jnp.sum, 1, UNIT, epsilon=0.02)
    study.tell_summary(0, 900, 1.0)
    study.save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", jnp.sum)
    study.tell(0, np.zeros(2100))
    assert study.result.total_pulls == 3000 and holds(study.result, 0.3)


def test_what_cannot_be_read_back_is_not_saved(tmp_path):
    class Noted(afe.noise.Bounded):
        def __init__(self):
            super().__init__(0, 1)
            self.source = None

    afe.Study(jnp.sum, 1, Noted(), epsilon=0.02).save(tmp_path / "run.npz")
    with pytest.raises(TypeError, match="unchanged"):
        afe._run.files.write_archive(tmp_path / "run.npz", "study", 3, {}, {"x": np.array([None])})
    assert afe.Study.load(tmp_path / "run.npz", jnp.sum).ask().tolist() == [1]


Pair = collections.namedtuple("Pair", "left right")


def test_nested_samples_in_any_kind_of_dict():
    def sample(x, kind):
        return kind({"run": kind({"time": x, "ok": "yes"}), "pair": Pair(x / 2, [0, x])})

    like = sample(0.0, types.MappingProxyType)
    study = afe.Study(lambda mu: mu["run"]["time"][0], 1, UNIT, like=like, epsilon=0.1, min_batch=9)
    study.tell(0, [sample(0.2, collections.OrderedDict), sample(0.6, collections.UserDict)])
    means = study.result.means
    flat = [means["run"]["time"], means["run"]["ok"], means["pair"].left, means["pair"].right[0]]
    np.testing.assert_allclose(np.concatenate(flat), [0.4, 1, 0.2, 0, 0.4])
    with pytest.warns(UserWarning, match="sorted order"):
        study.tell_summary(0, 5, sample(0.5, dict), np.eye(5) * [0.1, 0, 0.1, 0, 0.1])


def test_a_run_with_no_interval_does_not_say_certified():
    assert "certified" not in str(new_study()) and "no interval yet" in str(new_study())
    assert "Call ask_rows()" in str(new_study()) and "no interval yet" in str(new_study().result)
    assert afe.result.format_interval(0.02, -1.3e-15, 0.25) == "0.02 in [0, 0.25]"
