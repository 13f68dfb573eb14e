"""A study of a metric that is written as if every item's value were known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._jaxpr.totals import Use, find_use
from scripts import labelling
from tests.support import (
    KEY,
    assert_rate_at_most,
    assert_same_run,
    ever_misses,
    holds,
    keys,
    one_by_one,
)

UNIT, RNG = afe.noise.Bounded(0, 1), np.random.default_rng(0)
MAIL = pd.DataFrame({"score": RNG.beta(0.3, 1, 2000)}).rename(index="mail {}".format)
MAIL = MAIL.assign(is_spam=RNG.random(2000) < MAIL.score, id=np.arange(2000)[::-1] + 7000)
FLAGGED = MAIL.score > 0.5
TRUTH = labelling.recall(MAIL.is_spam.to_numpy(), FLAGGED.to_numpy())
long = pytest.mark.end_to_end


def new_study(items=MAIL, predictions=MAIL.score, flagged=FLAGGED, **options):
    options = {"max_pulls": 200, "args": (flagged,)} | options
    return afe.Study.from_metric(labelling.recall, items, UNIT, predictions, **options)


def label_all(study):
    while not study.done:
        rows = study.ask_rows()
        study.tell_rows(rows, MAIL.is_spam[rows])
    return study.result


def test_the_whole_job_through_a_spreadsheet(tmp_path):
    study = new_study()
    forecast = float(str(study).split("±")[1].split()[0])
    pd.DataFrame({"mail": study.ask_rows()}).to_csv(tmp_path / "sheet.csv", index=False)
    study.save(tmp_path / "study.npz")

    sheet = pd.read_csv(tmp_path / "sheet.csv").sort_values("mail")
    sheet["answer"] = np.where(MAIL.is_spam[sheet.mail], "Yes", " no")
    study = afe.Study.load(tmp_path / "study.npz", labelling.recall)
    study.tell_rows(sheet.mail, sheet.answer)
    result = study.result
    assert study.done and result.certified and holds(result, TRUTH) and result.total_pulls == 200
    assert (result.high - result.low) / 2 == pytest.approx(forecast, rel=0.3)
    assert "Bought 200 of 2,000 items" in str(study)
    assert_same_run(result, label_all(new_study()))
    with pytest.raises(ValueError, match="does not match"):
        afe.Study.load(tmp_path / "study.npz", labelling.f1)


def test_columns_meet_their_items_in_any_order():
    asked = new_study().ask_rows()
    shuffled = new_study(MAIL, MAIL.score.sort_values(), FLAGGED[::-1]).ask_rows()
    by_dict = new_study(MAIL.index, MAIL.score[::-1].to_dict()).ask_rows()
    assert asked.tolist() == shuffled.tolist() == by_dict.tolist()
    by_id = new_study(MAIL.id, MAIL.set_index("id").score.sort_index(), FLAGGED[::-1])
    assert by_id.ask_rows().tolist() == MAIL.id[asked].tolist()
    frame = pl.DataFrame({"score": MAIL.score.to_numpy()})
    by_place = new_study(frame, frame["score"], frame["score"] > 0.5).ask_rows()
    assert MAIL.index[by_place].tolist() == asked.tolist()
    with pytest.raises(ValueError, match="may be row numbers"):
        new_study(MAIL.reset_index()[::-1], pd.Series(MAIL.score.to_numpy()), FLAGGED.to_numpy())


def test_a_correction_gives_what_the_right_values_would_have():
    study = new_study()
    rows = study.ask_rows()
    study.tell_rows(rows, MAIL.is_spam[rows] ^ (np.arange(200) < 40))
    wrong = study.result
    with pytest.raises(ValueError, match="correct_rows"):
        study.tell_rows(rows, MAIL.is_spam[rows])
    study.correct_rows(rows[:40], MAIL.is_spam[rows[:40]])
    assert study.result.low != wrong.low
    assert_same_run(study.result, label_all(new_study()))
    with pytest.raises(ValueError, match="not told yet"):
        study.correct_rows(MAIL.index.difference(rows)[:1], [1])


def test_items_that_never_come_are_taken_at_their_worst_until_they_do(tmp_path):
    study, whole = new_study(), label_all(new_study())
    rows = study.ask_rows()
    is_hard = (MAIL.is_spam & ~FLAGGED)[rows].to_numpy()  # just those that lower the recall
    while not study.done:
        due = np.intersect1d(study.ask_rows(), rows[~is_hard])
        study.tell_rows(due, MAIL.is_spam[due])
        study.close_round()
    assert holds(study.result, TRUTH) and f"{is_hard.sum()} rows never came" in str(study)
    study.save(tmp_path / "study.npz")
    study = afe.Study.load(tmp_path / "study.npz", labelling.recall)
    study.tell_rows(rows, MAIL.is_spam[rows])
    assert_same_run(study.result, whole)


def test_a_batch_that_is_cut_short_gives_an_interval_and_stays_owed():
    study = new_study()
    rows = study.ask_rows()
    study.tell_rows(rows[:180], MAIL.is_spam[rows[:180]])
    study.close_round()
    assert holds(study.result, TRUTH) and study.result.high - study.result.low < 0.5
    assert study.ask_rows().tolist() == rows[180:].tolist()
    assert_same_run(label_all(study), label_all(new_study()))


def test_earlier_items_may_be_picked_in_any_way_and_are_outside_the_budget():
    study, picked = new_study(), MAIL.index[MAIL.is_spam & FLAGGED][:250]
    study.tell_rows(picked, MAIL.is_spam[picked], earlier=True)
    assert not np.isin(study.ask_rows(), picked).any()
    assert holds(result := label_all(study), TRUTH) and result.total_pulls == 450


@long
def test_items_that_cannot_move_the_metric_are_never_asked_for():
    study = afe.Study.from_metric(labelling.precision, MAIL, UNIT, args=(FLAGGED,), epsilon=1e-9)
    result = label_all(study)
    assert result.pulls.tolist() == FLAGGED.tolist()
    assert result.ok and result.value == pytest.approx(MAIL.is_spam[FLAGGED].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictions": MAIL.score.where(MAIL.id != 7005)}, "missing.*row 'mail 1994'"),
        ({"predictions": np.log(MAIL.score / (1 - MAIL.score))}, "outside.*logits"),
        ({"predictions": MAIL.score.to_numpy()[1:]}, "1,999 rows for 2,000 items"),
        ({"predictions": np.ones((2000, 2)) / 2}, "one flat sequence"),
        ({"groups": ["a", "b"]}, "2 rows for 2,000 items"),
        ({"items": MAIL.is_spam}, "name each row once"),
        ({"items": 10**9}, "5,000,000 items"),
        ({"side": "above"}, "side must be"),
        ({"method": "anytime"}, "every item"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        new_study(**options)


def test_a_proof_that_cannot_be_given_names_the_remedy():
    options = {"args": (FLAGGED,), "max_pulls": 100}
    with pytest.raises(ValueError, match='guarantee="normal"'):
        afe.Study.from_metric(labelling.matthews, MAIL, UNIT, **options)
    with pytest.raises(ValueError, match="Bounded"):
        afe.Study.from_metric(labelling.recall, MAIL, afe.noise.Unknown(), **options)


@long
def test_a_smooth_metric_works_under_the_normal_guarantee(tmp_path):
    options = {"args": (FLAGGED,), "epsilon": 0.08, "guarantee": "normal"}
    afe.Study.from_metric(labelling.matthews, MAIL, UNIT, MAIL.score, **options).save(
        tmp_path / "s"
    )
    result = label_all(afe.Study.load(tmp_path / "s", labelling.matthews))
    assert result.ok and not result.certified and "normal approximation" in result.caveat
    assert holds(result, np.corrcoef(MAIL.is_spam, FLAGGED)[0, 1]) and result.total_pulls < 800


@pytest.mark.slow
@pytest.mark.parametrize("guarantee", ["proved", "normal"])
def test_it_covers_and_is_no_wider_than_the_textbook_interval(guarantee):
    metric = labelling.accuracy if guarantee == "proved" else labelling.matthews
    mail, flagged = afe.oracles.Items(MAIL.is_spam, UNIT, MAIL.score), FLAGGED.to_numpy()
    options = {"args": (flagged,), "max_pulls": 200, "guarantee": guarantee, "history": True}
    runs = one_by_one(
        lambda key, delta: afe.estimate(metric, mail, key=key, delta=delta, **options)
    )
    labels = MAIL.is_spam.to_numpy() * 1.0
    uniform = np.random.default_rng(0).choice(2000, (500, 200))
    error = np.std([metric(labels[rows], flagged[rows]) for rows in uniform])
    for delta in (0.3, 0.05):
        result = runs(keys(600), delta)
        assert_rate_at_most(ever_misses(result, metric(labels, flagged)), delta)
        assert np.mean(result.high - result.low) < 2 * 1.1 * stats.norm.isf(delta / 2) * error


SCORE, GROUPS = MAIL.score.to_numpy(), np.eye(5)[np.arange(2000) % 5] / 400


@pytest.mark.parametrize("guarantee", ["proved", "normal"])
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda v: (v == (SCORE > 0.5)).mean(), "write v == p as"),
        (lambda v: ((v - SCORE) ** 2).mean(), "own term"),
        (jnp.var, "own term"),
        (jnp.median, "single values"),
        (lambda v: (v @ GROUPS).min(), "Return them all"),
        (lambda v: jnp.maximum(v[:9].sum(), v[9:].sum()), "Return them all"),
        (lambda v: 1.0 * (v.mean() > 0.3), "f is flat|for a proof"),
    ],
)
def test_a_metric_that_its_slope_does_not_describe_is_refused(metric, message, guarantee):
    with pytest.raises(ValueError, match=message):
        afe.Study.from_metric(metric, 2000, UNIT, max_pulls=100, guarantee=guarantee)


def area_under_curve(v):
    v = v[np.argsort(SCORE)]
    return v @ jnp.cumsum(1 - v) / jnp.maximum(v.sum() * (1 - v).sum(), 1e-9)


def soft_worst_group(v):
    return -jax.nn.logsumexp(-10 * v @ GROUPS) / 10


@pytest.mark.parametrize(
    "metric",
    [
        area_under_curve,
        soft_worst_group,
        lambda v: jnp.logaddexp(v.mean(), v @ SCORE),
        lambda v: jax.ops.segment_sum(v / v.sum(), np.arange(2000) % 5, 5).std(),
    ],
)
def test_smooth_functions_of_totals_are_recognised(metric):
    assert find_use(bind(metric, 2000).traced, 1) == Use.TOTALS


def test_a_sum_over_one_items_values_is_no_total():
    f = bind(lambda v: (v.reshape(-1, 2).sum(axis=1) ** 2).mean(), 2000).traced
    assert (find_use(f, 2), find_use(f, 1)) == (Use.BEND, Use.TOTALS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "rates", "predictions"),
    [
        (soft_worst_group, np.where(np.arange(2000) % 5, 0.9, 0.5), None),
        (area_under_curve, SCORE, SCORE),
        (lambda v: labelling.recall(v, SCORE > 0.9), SCORE**6 / 2, SCORE),
    ],
    ids=["groups that the guesses do not know", "area under the curve", "scores far too high"],
)
def test_the_normal_interval_covers_when_the_guesses_are_wrong(metric, rates, predictions):
    values = 1.0 * (np.random.default_rng(1).random(2000) < rates)
    items = afe.oracles.Items(values, UNIT, predictions)
    options = {"max_pulls": 500, "guarantee": "normal"}
    runs = one_by_one(
        lambda key, delta: afe.estimate(metric, items, key=key, delta=delta, **options)
    )
    for delta in (0.3, 0.05):
        result = runs(keys(400), delta)
        assert_rate_at_most(~holds(result, metric(values)), delta)
        ideal = 2 * stats.norm.isf(delta / 2) * result.value.std()
        assert np.mean(result.high - result.low) < 1.3 * ideal


@long
@pytest.mark.parametrize("guarantee", ["proved", "normal"])
def test_a_metric_that_turns_out_to_be_undefined_is_no_success(guarantee):
    no_spam, options = afe.oracles.Items(np.zeros(50), UNIT), {"args": (np.arange(50) < 9,)}
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        afe.estimate(
            labelling.recall, no_spam, key=KEY, max_pulls=50, guarantee=guarantee, **options
        )


@long
@pytest.mark.parametrize("guarantee", ["proved", "normal"])
def test_items_that_never_come_may_all_be_of_one_kind(guarantee):
    study = afe.Study.from_metric(jnp.mean, MAIL, UNIT, max_pulls=300, guarantee=guarantee)
    while not study.done:
        rows = study.ask_rows()
        rows = rows[~MAIL.is_spam[rows]]
        study.tell_rows(rows, MAIL.is_spam[rows])
        study.close_round()
    assert holds(study.result, MAIL.is_spam.mean()) and study.result.high < 0.35


@long
@pytest.mark.parametrize("guarantee", ["proved", "normal"])
def test_a_one_sided_test_is_decided_either_way(guarantee):
    for tau, decision in [(0.1, 1), (0.4, -1)]:
        goal = {"tau": tau, "side": "upper", "guarantee": guarantee}
        result = label_all(afe.Study.from_metric(jnp.mean, MAIL, UNIT, **goal))
        assert result.ok and result.decision == decision and result.total_pulls < 600
        assert holds(result, MAIL.is_spam.mean())


@pytest.mark.slow
def test_an_audit_covers_and_is_no_higher_than_stringers_bound():
    amounts, taints = labelling.ledger(5000)
    lines, shares = afe.oracles.Items(taints, UNIT), amounts / amounts.sum()
    options = {"args": (shares,), "max_pulls": 300, "side": "upper", "history": True}
    runs = one_by_one(
        lambda key, delta: afe.estimate(jnp.dot, lines, key=key, delta=delta, **options)
    )
    for delta in (0.3, 0.05):
        result = runs(keys(300), delta)
        assert_rate_at_most(ever_misses(result, shares @ taints), delta)
    rng = np.random.default_rng(0)
    stringer = [labelling.stringer(shares, taints, 300, 0.05, rng) for _ in range(300)]
    assert (result.low == 0).all() and result.high.mean() <= np.mean(stringer)
