"""A batch of rows that comes back over days, in part, or only up to its first failure."""

import numpy as np
import pytest

import afe_jax as afe
from scripts import labelling
from tests.study import test_metric, test_sheets
from tests.study.test_metric import MAIL, TRUTH, label_all
from tests.study.test_sheets import CODES, VALUES
from tests.support import assert_same_run, holds


@pytest.mark.parametrize("from_the_top", [True, False])
def test_items_stay_owed_while_labels_keep_coming(from_the_top, tmp_path):
    study = test_metric.new_study()
    sheet = study.ask_rows()
    left = sheet if from_the_top else np.sort(sheet)
    while not study.done:
        assert study.ask_rows().tolist() == sheet[np.isin(sheet, left)].tolist()
        today, left = left[:45], left[45:]
        study.tell_rows(today, MAIL.is_spam[today])
        study.ask_rows()
        study.close_round()
        assert holds(study.result, TRUTH) and "never came" not in str(study)
        study.save(tmp_path / "run.npz")
        study = afe.Study.load(tmp_path / "run.npz", labelling.recall)
    whole = label_all(test_metric.new_study())
    assert not left.size and (study.result.low, study.result.high) == (whole.low, whole.high)


def test_skipped_items_count_at_their_worst_and_are_given_up_on_request():
    study = test_metric.new_study()
    rows = study.ask_rows()
    hard, easy = rows[:3], rows[3:]
    study.tell_rows(easy, MAIL.is_spam[easy])
    study.close_round()
    study.close_round()
    before = study.result
    assert not study.done and study.ask_rows().tolist() == hard.tolist()
    for wrong, message in [
        (easy, "told already"),
        (["x"], "not in this study"),
        (True, "ask_rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            study.close_round(give_up=wrong)
    study.close_round(give_up=study.ask_rows())
    assert study.done and "3 rows never came" in str(study)
    assert (study.result.low, study.result.high) == (before.low, before.high)
    study.tell_rows(hard, MAIL.is_spam[hard])
    assert_same_run(study.result, label_all(test_metric.new_study()))


@pytest.mark.parametrize("method", ["betting", "anytime"])
def test_rows_that_were_not_reached_are_asked_for_first(method):
    study = test_sheets.new_study(method=method)
    sheet = study.ask_rows()
    for day in range(1, 4):
        study.tell_rows(sheet[: 10 * day], VALUES[sheet[: 10 * day]])
        study.close_round()
        asked = study.ask_rows()
        for arm in range(3):
            old, new = (x[CODES[x] == arm] for x in (sheet[10 * day :], asked))
            assert set(old) <= set(new) or set(new) <= set(old)
        assert method == "anytime" or asked.tolist() == sheet[10 * day :].tolist()


def test_rows_that_are_skipped_or_given_up_are_replaced():
    study = test_sheets.new_study()
    sheet = study.ask_rows()
    study.tell_rows(sheet[2:30], VALUES[sheet[2:30]])
    study.close_round(give_up=sheet[-1:])
    asked = study.ask_rows()
    assert asked[:-3].tolist() == sheet[30:-1].tolist() and not np.isin(asked[-3:], sheet).any()


def test_rows_are_played_in_the_order_of_the_sheet():
    """So a batch may stop at its first failure: which sample a draw takes is fixed beforehand."""
    for seed in range(3):
        study = test_sheets.new_study(seed=seed)
        sheet, came = study.ask_rows(), []
        for piece in np.split(sheet, [7, 40]):
            came += piece.tolist()
            study.tell_rows(np.sort(piece), VALUES[np.sort(piece)])
            study.close_round()
            rounds = study._ledger.rounds
            played = rounds.past[0].tape if rounds.past else rounds.pinned
            assert played.samples.tolist() == sorted(came, key=CODES.__getitem__)


def test_an_anytime_study_is_corrected_as_its_refusal_says():
    study = test_sheets.new_study(method="anytime")
    rows = study.ask_rows()
    study.tell_rows(rows, 1 - VALUES[rows])
    with pytest.raises(ValueError, match="Leave those rows out"):
        study.tell_rows(rows, VALUES[rows])
    with pytest.raises(ValueError, match="same seed"):
        study.correct_rows(rows, VALUES[rows])
    assert test_sheets.new_study(method="anytime").ask_rows().tolist() == rows.tolist()


@pytest.mark.slow
def test_a_batch_that_stops_at_its_first_failure_has_a_fair_first_draw():
    firsts, rate = [], VALUES[CODES == 1].mean()
    for seed in range(200):
        study = test_sheets.new_study(seed=seed)
        sheet = study.ask_rows()[:-1]
        fails = (CODES[sheet] == 1) & (VALUES[sheet] == 1)
        rows = sheet[np.cumsum(fails) - fails == 0]
        study.tell_rows(rows, VALUES[rows])
        study.close_round()
        played = study._ledger.rounds.pinned
        firsts.append(VALUES[played.samples[played.arms == 1][0]])
    assert abs(np.mean(firsts) - rate) < 3.5 * np.sqrt(rate * (1 - rate) / 200)
