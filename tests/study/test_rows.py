"""A study that keeps track of the items to be measured."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from scripts import jobs
from tests.support import assert_rate_at_most, assert_same_run, ever_misses, holds

JOB = jobs.classifier("F1")
STRATA, LABELS = jobs.scored_pool()
POOL = pd.DataFrame({"stratum": STRATA, "label": LABELS}).rename(index="item {}".format)


def new_job(arms=STRATA, seed=0, delta=0.05, **options):
    goal = {"epsilon": 0.02, "delta": delta, "args": JOB.args}
    return afe.Study.from_rows(JOB.f, arms, afe.noise.Bounded(0, 1), seed, **goal, **options)


def label_all(study):
    while not study.done:
        rows = study.ask_rows()
        study.tell_rows(rows, LABELS[rows])
    return study.result


@pytest.mark.slow
def test_it_covers_though_the_items_are_sorted_and_some_labels_never_come():
    order, misses = np.argsort(LABELS), []
    for seed in range(60):
        study, rng = new_job(STRATA[order], seed, delta=0.3), np.random.default_rng(seed)
        while not study.done:
            rows = study.ask_rows()
            rows = rows[rng.random(rows.size) < 0.9]
            study.tell_rows(rows, LABELS[order][rows])
            study.close_round()
        assert study.result.certified and study.result.total_pulls < 7000
        misses.append(ever_misses(study.result, JOB.truth))
    assert_rate_at_most(misses, 0.15)


@pytest.mark.slow
def test_four_rounds_cost_little_more():
    hurried = [label_all(new_job(seed=seed, target_rounds=4)) for seed in range(20)]
    usual = np.mean([label_all(new_job(seed=seed)).total_pulls for seed in range(10)])
    assert np.mean([result.rounds <= 4 for result in hurried]) >= 0.9
    assert np.mean([result.total_pulls for result in hurried]) < 1.3 * usual < 1.3 * 9000


@pytest.mark.end_to_end
def test_index_labels_name_the_rows_and_survive_a_save(tmp_path):
    study, asked = new_job(POOL.stratum), []
    while not study.done:
        rows = study.ask_rows()
        asked += list(rows)
        study.tell_rows(rows[::2], POOL.label[rows[::2]].sort_values())  # matched by index
        study.save(tmp_path / "run.npz")
        study = afe.Study.load(tmp_path / "run.npz", JOB.f)
        assert set(study.ask_rows()) == set(rows[1::2])
        study.tell_rows(rows[1::2], POOL.label[rows[1::2]].to_numpy())
    assert len(set(asked)) == len(asked) == study.result.total_pulls
    assert_same_run(study.result, label_all(new_job(pl.Series(STRATA))))


def test_pilot_rows_are_not_asked_for_again():
    study, pilot = new_job(), np.arange(2000)
    study.tell_rows(pilot, LABELS[pilot], earlier=True)
    assert study.ask_rows().min() >= 2000
    result = label_all(study)
    assert holds(result, JOB.truth) and result.total_pulls - 2000 < 7500


@pytest.mark.end_to_end
def test_bad_rows_and_values_change_nothing():
    study, untouched = new_job(min_batch=100), new_job(min_batch=100)
    rows = study.ask_rows()
    unasked = np.setdiff1d(np.arange(200), rows)[0]
    study.tell_rows(rows[:1], LABELS[rows[:1]])
    for bad_rows, values, message in [
        (rows[:2], ~LABELS[rows[:2]], "told twice.*correct_rows"),
        ([rows[1], rows[1]], [0, 0], "told twice"),
        ([rows[1], 50_000], [0, 0], "not in this study; the first is 50000"),
        ([-1], [0], "not in this study"),
        (["a"], [0], "not in this study"),
        ([rows[1], unasked], [0, 0], "not asked for.*earlier=True"),
        (rows[1:3], [0], "2 rows and 1 values"),
        (rows[1:3], [0, np.nan], "missing.*close_round"),
        (rows[1:3], [0, 2], f"Row {rows[2]} .* outside its declared range"),
        (rows[1:3], ["no", "maybe"], f"row {rows[2]} has 'maybe'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            study.tell_rows(bad_rows, values)
    with pytest.raises(ValueError, match="tell_rows"):
        study.tell(0, [1])
    assert_same_run(label_all(study), label_all(untouched))


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="reset_index"):
        new_job(pd.Series(STRATA, index=STRATA))
    with pytest.raises(TypeError, match="takes no sizes="):
        new_job(sizes=5)
    with pytest.raises(ValueError, match="from_rows"):
        afe.Study(np.sum, 2, afe.noise.Bounded(0, 1), epsilon=0.1).ask_rows()


def test_rows_with_several_values_and_named_arms(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"site": rng.choice(["b", "a"], 20_000), "hours": rng.gamma(2, size=20_000)}
    )
    frame["cost"] = frame.hours * rng.uniform(9, 11, len(frame))
    shares, columns = frame.site.value_counts(normalize=True), ["hours", "cost"]

    def rate(mu, shares):
        return (shares @ mu["cost"]) / (shares @ mu["hours"])

    goal = {"rtol": 0.005, "args": (shares,), "like": frame[columns]}
    study = afe.Study.from_rows(rate, frame.site, afe.noise.Unknown(), **goal)
    while not study.done:
        rows = study.ask_rows()
        study.tell_rows(rows, {name: frame.loc[rows, name].sort_values() for name in columns})
        study.save(tmp_path / "run.npz")
        study = afe.Study.load(tmp_path / "run.npz", rate)
    assert study.labels.tolist() == ["a", "b"] and study.result.total_pulls < 2500
    assert holds(study.result, frame.cost.sum() / frame.hours.sum())
