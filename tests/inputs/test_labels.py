"""Pandas data is matched to the arms by its index, where that holds their labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from afe_jax._inputs import labels
from afe_jax._inputs.args import match_args
from afe_jax.noise import Bounded, FiniteVariance, SubGaussian
from afe_jax.oracles import Bernoulli, Gaussian, MatVec, Population
from tests.support import KEY

CODES = np.array([2, 2, 2, 0, 0, 1])
DAYS = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
ARMS = np.array(["a", "b", "c"])
BACKWARDS = pd.Series({"c": 30.0, "b": 20.0, "a": 10.0})
KINDS = {
    "text": ARMS[CODES],
    "integers": CODES,
    "integers from 1": pd.array(CODES + 1, "Int64"),
    "float32": np.float32(CODES / 10),
    "dates": DAYS[CODES],
    "nanoseconds": DAYS.as_unit("ns")[CODES],
    "time zone": DAYS.tz_localize("UTC")[CODES],
    "months": DAYS.to_period("M")[CODES],
    "bins": pd.cut(CODES, 3),
    "ordered": pd.Categorical(ARMS[CODES], ARMS[::-1], ordered=True),
    "pairs": [(code, "x") for code in CODES],
}


@pytest.mark.parametrize("kind", KINDS)
def test_counts_meet_their_arms_whatever_the_kind_of_label(kind):
    arms = pd.Series(KINDS[kind])
    table = Population(CODES, arms)
    assert table.sizes.tolist() == [2, 1, 3]
    for counts in (arms.value_counts(), arms.to_frame().value_counts()):
        assert labels.match("counts", counts, table.labels).tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([3, 1, 2]),
        pd.Series([3, 1], ["x", "y"]),
        pd.Series([3, 1, 2, 0], ["c", "a", "a", "b"]),
        np.array([3, 1, 2]),
    ],
    ids=["default index", "not by arm", "a row per item", "array"],
)
def test_any_other_column_stays_as_it_is(column):
    assert labels.match("column", column, ARMS) is column


def test_row_numbers_are_not_taken_for_integer_labels():
    rows = pd.Series(range(6), [5, 3, 1, 0, 2, 4])
    assert labels.match("rows", rows, np.array([1, 2, 3])) is rows
    assert labels.match("weights", pd.Series([7, 8, 9]), np.array([1, 2, 3])).tolist() == [7, 8, 9]


def test_row_numbers_never_reorder_data_and_both_remedies_work():
    frame = pd.DataFrame({"mean": [3.0, 1.0, 2.0], "scale": [0.3, 0.1, 0.2]})
    ranked = frame.sort_values("mean")
    renumbered = ranked["scale"].reset_index(drop=True)
    for ambiguous in (frame["scale"], renumbered):
        with pytest.raises(ValueError, match="may be row numbers"):
            Gaussian(ranked["mean"], ambiguous)
    by_label = frame["scale"].loc[ranked.index].to_numpy()
    for scale in (ranked["scale"], renumbered.to_numpy(), by_label):
        assert Gaussian(ranked["mean"], scale).scale.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("index", "fault"),
    [("ab", "lacks c"), ("abcd", "also has d"), ("abC", "lacks c"), ("aab", "lacks c")],
)
def test_a_partial_match_is_refused(index, fault):
    with pytest.raises(ValueError, match=f"weights has labels of the arms, but {fault}"):
        labels.match("weights", pd.Series(1.0, list(index)), ARMS)


@pytest.mark.parametrize(
    ("index", "arms"),
    [(["C", "B", "A"], ARMS), (["3", "2", "1"], [1, 2, 3]), (DAYS[::-1], DAYS.astype(str))],
)
def test_the_same_labels_in_another_type_or_spelling_are_refused(index, arms):
    with pytest.raises(ValueError, match="another type or spelling"):
        labels.match("weights", pd.Series(1.0, index), np.array(arms))


@pytest.mark.parametrize("twin", ["caf\u00e9 ", "cafe\u0301"])
def test_labels_that_look_alike_warn(twin):
    with pytest.warns(UserWarning, match="look alike"):
        assert Population([1, 2], ["caf\u00e9", twin]).n == 2


def test_arms_with_no_labels_do_not_guess_at_an_index():
    with pytest.warns(UserWarning, match="sort_index"):
        afe.theory.gain(jnp.dot, [1, 1, 1], args=(BACKWARDS,))
    with pytest.raises(ValueError, match="may be row numbers"):
        afe.theory.gain(jnp.dot, [1, 1, 1], args=(pd.Series([1, 2, 3], [2, 0, 1]),))


@pytest.mark.parametrize("means", [[1, 1, 1], pd.Series(1, [1, 2, 0])])
def test_the_advice_for_a_dict_in_args_works(means):
    weights = {2: 3, 0: 1, 1: 2}
    with pytest.raises(TypeError, match=r'rename_axis\("arm"\).sort_index'):
        afe.theory.optimal_allocation(jnp.dot, means, args=(weights,))
    column = pd.Series(weights).rename_axis("arm").sort_index()
    shares = afe.theory.optimal_allocation(jnp.dot, means, args=(column,))
    np.testing.assert_allclose(shares * 6, column[pd.Series(means).index])


def test_both_axes_of_a_frame_and_nested_args_are_matched():
    frame = pd.DataFrame(np.outer(BACKWARDS, [1, 2, 3]), BACKWARDS.index, ["b", "c", "a"])
    matched = match_args(({"pair": frame, "list": [BACKWARDS]},), ARMS, 3)[0]
    assert matched["pair"].to_numpy().tolist() == np.outer([10, 20, 30], [3, 1, 2]).tolist()
    assert matched["list"][0].tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("model", "field"),
    [(lambda x: Bounded(0, x), "high"), (SubGaussian, "scale"), (FiniteVariance, "scale")],
)
def test_noise_is_matched(model, field):
    rows = pd.DataFrame({"x": CODES, "y": CODES})
    one = Population(CODES, ARMS[CODES], model(BACKWARDS))
    assert getattr(one.noise, field).tolist() == [10, 20, 30]
    for given in (BACKWARDS, pd.DataFrame({"y": BACKWARDS, "x": 5}), {"y": BACKWARDS, "x": 5}):
        several = Population(rows, ARMS[CODES], model(given))
        assert getattr(several.noise, field)["y"].tolist() == [10, 20, 30]
    square = Population(np.ones((6, 3)), ARMS[CODES], model(BACKWARDS))
    assert getattr(square.noise, field)[:, 0].tolist() == [10, 20, 30]


def test_simulated_arms_take_their_labels_from_their_means():
    rates = pd.Series([0.0, 0.5, 1.0], ARMS)
    assert Gaussian(rates, BACKWARDS).scale.tolist() == [10, 20, 30]
    assert Bernoulli(rates, high=BACKWARDS).means.tolist() == [0, 10, 30]
    pair = Gaussian({"y": rates, "x": BACKWARDS}, {"x": 1, "y": BACKWARDS})
    assert pair.means["x"].tolist() == pair.scale["y"].tolist() == [10, 20, 30]


def test_a_vector_meets_the_columns_of_its_matrix():
    matrix = pd.DataFrame(np.eye(3), ARMS[::-1], ARMS)
    oracle = MatVec(matrix, BACKWARDS, SubGaussian(BACKWARDS.sort_index()))
    assert oracle.x.tolist() == [10, 20, 30] and oracle.noise.scale.tolist() == [30, 20, 10]


def test_a_covariance_meets_its_values_by_name():
    covariance = pd.DataFrame([[9.0, 1], [1, 4]], ["y", "x"], ["y", "x"])
    means = {"y": [0.0], "x": [0.0]}
    for given in (covariance, covariance[::-1], covariance.reset_index(drop=True)):
        assert Gaussian(means, covariance=given).scale == {"x": 2, "y": 3}
    table = Population(means, [0], SubGaussian(covariance=covariance))
    assert table.noise.scale == {"x": 2, "y": 3}
    with pytest.raises(ValueError, match=r"must have the columns \['x', 'y'\]"):
        Gaussian(means, covariance=covariance.rename(columns={"x": "z"}))
    with pytest.warns(UserWarning, match="sorted order"):
        Gaussian(means, covariance=covariance.to_numpy())


def test_the_rows_of_values_and_arms_are_matched_by_index():
    rows = pd.DataFrame({"x": CODES, "arm": ARMS[CODES]}, list("uvwxyz"))
    for values in (rows["x"].sort_values(), {"x": rows["x"][::-1]}, rows[["x"]][::-1]):
        noise = Population(values, rows["arm"]).noise
        ends = [end["x"] if isinstance(end, dict) else end for end in (noise.low, noise.high)]
        assert np.array(ends).tolist() == [[0, 1, 2]] * 2
    with pytest.raises(ValueError, match="lacks y"):
        Population(rows["x"].iloc[[1, 2, 3]], rows["arm"].iloc[[2, 3, 4]])


def test_a_sweeps_columns_are_put_in_the_order_of_the_first():
    inputs = {"y": BACKWARDS, "x": BACKWARDS.sort_index()}
    products = afe.sweep(lambda key, row: row["x"] * row["y"], inputs, key=KEY, progress=False)
    assert products.tolist() == [900, 400, 100]


def test_a_labelled_goal_for_outputs_that_have_no_labels_warns():
    with pytest.warns(UserWarning, match="epsilon is read by position"):
        afe.theory.lower_bound(lambda mu: mu, BACKWARDS.sort_index(), 1, BACKWARDS)
