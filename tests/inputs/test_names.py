"""Named columns meet a sample's values by name, and ids keep their identity."""

import unicodedata

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from afe_jax._inputs import keys
from afe_jax.noise import Bounded

UNIT, ORDER = Bounded(0, 1), ["oak", "ash", "elm"]
TREES = pd.DataFrame(np.tile([0.5, 0.125, 0.25], (6, 1)), columns=ORDER)
SORTED = TREES.sort_index(axis=1)


def total(values, weights):
    return (values * weights).sum()


def by_item(weights=None, noise=UNIT, predictions=None):
    args = (np.ones((6, 3)) if weights is None else weights,)
    options = {"like": np.zeros(3), "args": args, "max_pulls": 3}
    return afe.Study.from_metric(total, 6, noise, predictions, **options)


def one_arm(noise=UNIT, like=(0.0, 0.0, 0.0)):
    return afe.Study(jnp.sum, 1, noise, like=np.array(like), epsilon=0.01, min_batch=50)


def assert_in_order(means):
    np.testing.assert_allclose(means, TREES[: len(means)])


@pytest.mark.parametrize("first", ["predictions", "weights", "noise", "told"])
def test_the_first_frame_fixes_the_names_and_they_survive_a_save(first, tmp_path):
    given = {"noise": {"noise": Bounded(0, TREES.max())}, "told": {}}.get(first, {first: TREES})
    study = by_item(**given)
    study.tell_rows([0, 1], (TREES if first == "told" else SORTED)[:2], earlier=True)
    study.save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", total)
    study.tell_rows([2, 3], pl.DataFrame(SORTED[2:4].to_dict("list")), earlier=True)
    study.tell_rows([4], SORTED.iloc[4], earlier=True)
    study.tell_rows([5], TREES.to_numpy()[5:], earlier=True)
    study.correct_rows([3, 2], SORTED.loc[[3, 2]])
    assert_in_order(study.result.means)


@pytest.mark.end_to_end
def test_args_and_ranges_follow_the_predictions(tmp_path):
    study = by_item(SORTED, Bounded(0, SORTED.max()), TREES)
    study.save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", total, args=(SORTED,))
    study.tell_rows(range(6), SORTED, earlier=True)
    assert study.result.value == pytest.approx((TREES**2).to_numpy().sum())


@pytest.mark.parametrize("other", [SORTED.add_prefix("is_"), SORTED[["ash", "elm"]]])
def test_other_columns_are_refused_and_both_remedies_work(other):
    study = by_item(predictions=TREES)
    with pytest.raises(ValueError, match="the first frame had"):
        study.tell_rows(range(6), other, earlier=True)
    study.tell_rows(range(3), other[:3].reindex(columns=ORDER, fill_value=0), earlier=True)
    study.tell_rows(range(3, 6), TREES[3:].to_numpy(), earlier=True)
    assert_in_order(study.result.means[3:])


def test_a_frame_that_is_refused_fixes_nothing():
    study = by_item()
    with pytest.raises(ValueError, match="outside"):
        study.tell_rows(range(6), SORTED + 1, earlier=True)
    study.tell_rows(range(6), TREES, earlier=True)
    assert_in_order(study.result.means)


@pytest.mark.end_to_end
def test_samples_and_summaries_are_matched_by_name():
    varied = SORTED.assign(oak=[0, 1] * 3)
    study, plain = one_arm(), one_arm()
    study.tell(0, TREES)
    study.tell(0, [SORTED.iloc[0]])
    study.tell_summary(0, 6, varied.mean(), varied.cov())
    plain.tell(0, np.vstack([TREES, TREES[:1], varied[ORDER]]))
    for each in (study, plain):
        each.close_round()
    assert_in_order(study.result.means)
    assert study.result.low == pytest.approx(plain.result.low)


@pytest.mark.end_to_end
def test_what_a_callback_returns_follows_the_frame_in_args():
    def sample(arm, count):
        return SORTED.iloc[np.zeros(count, int)] + rng.uniform(0, 1e-9, (count, 3))

    rng = np.random.default_rng(0)
    oracle = afe.oracles.Callback(sample, 1, UNIT, like=np.zeros(3), progress=False)
    assert_in_order(afe.estimate(total, oracle, args=(TREES[:1],), epsilon=0.2).means)


def test_a_polars_frame_with_a_column_for_each_arm_is_matched():
    means, weights = TREES.iloc[0], pl.DataFrame(SORTED[:1].to_dict("list"))
    assert afe.oracles.MatVec(weights, means, UNIT).x.tolist() == SORTED.iloc[0].tolist()
    shares = afe.theory.optimal_allocation(lambda mu, w: w[0] @ mu, means, args=(weights,))
    np.testing.assert_allclose(shares, means / means.sum())
    with pytest.raises(ValueError, match="Put both in the order oak, ash, elm"):
        afe.theory.optimal_allocation(total, means, args=(pl.concat([weights] * 3),))


@pytest.mark.end_to_end
def test_an_array_inside_a_dict_takes_its_names_from_its_own_example_or_frame():
    table = afe.oracles.Population({"trees": TREES}, [0] * 6, Bounded(0, {"trees": SORTED.max()}))
    assert_in_order(table.noise.high["trees"])
    like, weights = {"trees": TREES.iloc[0]}, SORTED[:1]
    study = afe.Study(
        lambda mu, w: total(mu["trees"], w), 1, UNIT, like=like, args=(weights,), epsilon=0.1
    )
    study.tell(0, {"trees": SORTED})
    assert_in_order(study.result.means["trees"])
    assert study.result.value == pytest.approx((TREES.iloc[0] ** 2).sum())


PASSED = pd.Series([1, 0, 1, 1])


@pytest.mark.parametrize(
    "tally",
    [
        PASSED.value_counts(normalize=True),
        PASSED.value_counts().sort_index(),
        (PASSED > 0).value_counts(ascending=True),
        PASSED.to_frame("passed").value_counts(),
        PASSED.value_counts().reset_index(),
        pl.Series(PASSED.tolist()).value_counts(),
    ],
)
def test_counts_of_values_are_not_taken_for_samples(tally):
    study = one_arm(Bounded(0, 9), like=0.0)
    with pytest.raises(ValueError, match="value_counts"):
        study.tell(0, tally)
    visits = pd.DataFrame({"count": [5, 3, 1, 4]})["count"]  # a column that only has the name
    for samples in (PASSED, visits[:2], visits[visits != 3], visits.sort_values()[::-1].to_numpy()):
        study.tell(0, samples)
    study.close_round()
    assert study.result.total_pulls == 13


def by_id(ids):
    return afe.Study.from_metric(jnp.mean, ids, UNIT, max_pulls=3)


@pytest.mark.parametrize("container", [list, tuple, pl.Series, pd.Series])
def test_ids_stay_exact_on_both_sides_of_2_to_the_63(container):
    ids = [2**63 + step for step in range(-3, 3)]
    study = by_id(pl.Series(ids, dtype=pl.UInt64) if container is pl.Series else container(ids))
    assert study.labels.tolist() == ids
    study.tell_rows(ids[::-1], dict(zip(ids, np.arange(6) / 8, strict=True)), earlier=True)
    assert study.result.means.tolist() == (np.arange(6) / 8).tolist()


@pytest.mark.parametrize("ids", [[-1, 2**63 + 1], [2**70, 1], [0.5, 2**60 + 1], [2.0**60, 1.0]])
def test_ids_that_no_array_holds_exactly_are_refused_until_they_are_text(ids):
    with pytest.raises(ValueError, match=r"text|string"):
        by_id(ids)
    assert keys.as_keys(list(map(str, ids))).tolist() == list(map(str, ids))


def test_ids_are_copied_in_and_out():
    ids = np.arange(10, 16)
    study = by_id(ids)
    ids[:], study.labels[:] = 0, 0
    assert study.labels.tolist() == list(range(10, 16))


def test_ids_match_in_any_unicode_form_unless_both_forms_are_ids():
    ids = ["Åsa", "Zoë", "Ann", "Íde", "Bo", "Noé"]
    apart = [unicodedata.normalize("NFD", name) for name in ids]
    study = by_id(ids)
    study.tell_rows(apart, pd.Series(np.arange(6) / 8, apart)[::-1], earlier=True)
    assert study.result.means.tolist() == (np.arange(6) / 8).tolist()
    twins = np.array([ids[0], apart[0]])
    assert keys.find(twins, twins[::-1]).tolist() == [1, 0]
    assert keys.find(twins[:1], twins).tolist() == [0, -1]


def test_a_column_of_row_numbers_is_not_taken_for_ids():
    study, sheet = by_id(6), pd.DataFrame({"id": [3, 0, 5, 1, 4, 2], "answer": np.arange(6) / 8})
    with pytest.raises(ValueError, match=r"Column 'index' .* may be row numbers"):
        study.tell_rows(sheet.id, sheet.answer.reset_index(), earlier=True)
    study.tell_rows(sheet.id, sheet.answer.to_numpy(), earlier=True)
    assert study.result.means[sheet.id.to_numpy()].tolist() == sheet.answer.tolist()


@pytest.mark.end_to_end
def test_a_frame_in_args_whose_ids_are_out_of_order_is_refused_until_it_is_joined():
    def start(table):
        options = {"args": (table,), "max_pulls": 3}
        return afe.Study.from_metric(lambda v, table: v @ table[:, 1], items["id"], UNIT, **options)

    items = pl.DataFrame({"id": [13, 10, 15, 11, 14, 12]})
    weights = items.sort("id").with_columns(weight=pl.col("id") / 8)
    with pytest.raises(ValueError, match="left join"):
        start(weights)
    study = start(items.join(weights, on="id", how="left", maintain_order="left"))
    study.tell_rows(range(10, 16), [1, 0, 0, 0, 0, 0], earlier=True)
    assert study.result.value == pytest.approx(10 / 8)


def test_a_table_whose_columns_could_both_be_ids_is_refused_until_it_is_a_dict():
    study, table = by_id(6), pd.DataFrame({"answer": [1, 0], "row": [0, 1]})
    with pytest.raises(ValueError, match="Either column"):
        study.tell_rows([0, 1], table, earlier=True)
    study.tell_rows([0, 1], dict(zip(table.row, table.answer, strict=True)), earlier=True)
    study.tell_rows(table.row, table, earlier=True)  # the rows' own name settles it too
    assert study.result.means[:2].tolist() == [1, 0]
