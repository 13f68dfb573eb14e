"""Each case provokes a refusal or a warning about its input, and then follows the message."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from afe_jax._inputs import checks
from afe_jax._inputs.objective import bind
from afe_jax.noise import Bounded, Categorical
from afe_jax.oracles import Bernoulli, Gaussian, Items, Population
from tests.remedies import (
    ARMS,
    FRAME,
    LONG_IDS,
    PAIR,
    SCORES,
    UNIT,
    Fixed,
    audit,
    case,
    items,
    own,
    refused,
    study,
    table,
    told,
)
from tests.support import KEY, keys

RATES = pd.Series({"a": 0.1, "b": 0.2, "c": 0.3})
SHARES, CODES = np.array([1, 2, 5]) / 8, np.array([0, 1, 1, 2, 2, 2, 2, 2])


def scaled(scale, means=RATES):
    """Whether `scale`, which is ten times the means, met them."""
    return np.allclose(Gaussian(means, scale).scale, 10 * np.asarray(means))


def traced(f=jnp.sum, args=(), n=3):
    return bind(f, n, args).size == n


def weighted(weights, f=jnp.dot):
    options = {"args": (weights,), "epsilon": 0.1, "method": Fixed()}
    return np.allclose(afe.Study.from_rows(f, CODES, UNIT, **options)._settings.args, SHARES)


def by_label(labels, values):
    return pd.Series(dict(zip(labels, values, strict=True))).rename_axis("arm").sort_index()


def predicted(predictions, values=SCORES):
    return np.allclose(Items(values, UNIT, predictions).prior().predictions[:, 0], SCORES)


def correlated(means, covariance):
    return Gaussian(means, covariance=covariance).scale == {"x": 2, "y": 3}


def each_output(epsilon):
    return afe.theory.lower_bound(lambda mu: mu, RATES, 1, epsilon) > 0


def summarized(**options):
    (made := study(method=Fixed(), **options)).tell_summary(0, 9, PAIR)
    return made.result.total_pulls == 9


def twins(arms):
    return Population(SCORES, arms).n == 2


TWINS, Y_THEN_X = pd.Series(["a", "b", "a ", "b"] * 2), {"y": [0.0], "x": [0.0]}
MATRIX, COUNTS = pd.DataFrame([[9, 1], [1, 4]], [*"yx"], [*"yx"]), pl.Series(CODES).value_counts()
LABELS = [
    case(scaled, {"scale": 10 * RATES.rename(str.upper)}, "Make them the", {"scale": 10 * RATES}),
    case(scaled, {"scale": {"x": 1, "y": 2}}, "labels the same", {"scale": dict(10 * RATES)}),
    case(scaled, {"scale": 10 * RATES[:2]}, "one entry for each", {"scale": 10 * RATES[::-1]}),
    case(
        scaled,
        {"means": RATES.set_axis([3, 5, 7]), "scale": pd.Series([1, 2, 3], [5, 6, 9])},
        "pass its values as an array",
        {"scale": np.array([1, 2, 3])},
    ),
    case(
        scaled,
        {"scale": (other := pd.Series([1, 2, 3], [*"xyz"]))},
        r"right order, pass \.to_numpy",
        {"scale": other.to_numpy()},
    ),
    case(scaled, {"scale": other[::-1]}, "sort_index", {"scale": other[::-1].sort_index().values}),
    case(
        weighted,
        {"weights": SHARES[::-1]},
        "another order.*rename_axis",
        {"weights": by_label([2, 1, 0], SHARES[::-1])},
    ),
    case(
        weighted,
        {"weights": COUNTS},
        "reaches f whole.*rename_axis",
        {"weights": by_label(*COUNTS.get_columns()) / 8},
    ),
    case(
        weighted,
        {"weights": pd.DataFrame({"site": [*"abc"], "share": SHARES, "cost": 1})},
        "Give numeric columns",
        {"weights": pd.Series(SHARES, pd.Index([0, 1, 2], name="arm"))},
    ),
    case(
        correlated,
        {"means": Y_THEN_X, "covariance": MATRIX.to_numpy()},
        "frame with their names",
        {"covariance": MATRIX},
    ),
    case(
        correlated,
        {"means": Y_THEN_X, "covariance": MATRIX.loc[[*"xy"], [*"xy"]].to_numpy()},
        "sort the columns",
        {"means": dict(sorted(Y_THEN_X.items()))},
    ),
    case(each_output, {"epsilon": RATES}, "order of that output", {"epsilon": RATES.to_numpy()}),
    case(
        twins,
        {"arms": TWINS},
        "clean the column",
        {"arms": TWINS.str.normalize("NFKC").str.strip()},
    ),
    case(own, {"n": ["a", "b", "a"]}, "none repeated", {"n": ["a", "b", "c"]}),
]
VALUES = [
    case(table, {"values": {"x": dict(FRAME.x)}}, "Give one number, array", {"values": FRAME.x}),
    case(table, {"values": SCORES + 0j}, "Convert text", {"values": (SCORES + 0j).real}),
    case(table, {"values": [[1], [1, 2]] * 4}, "as many values", {"values": [[1, 0], [1, 2]] * 4}),
    case(table, {"values": [], "arms": []}, "what was read", {"values": SCORES, "arms": ARMS}),
    case(
        table,
        {"arms": np.c_[ARMS, ARMS]},
        "join several",
        {"arms": pd.Series(ARMS) + "/" + pd.Series(ARMS)},
    ),
    case(
        table,
        {"values": np.r_[SCORES, 0], "arms": [*ARMS, None]},
        "Drop those rows",
        {"values": SCORES, "arms": ARMS},
    ),
    case(
        table,
        {"values": ["x", "why"] * 4, "noise": Categorical(["x", "y"])},
        "Correct it",
        {"values": ["x", "y"] * 4},
    ),
    case(
        table,
        {"values": np.eye(8, 3), "noise": Categorical(2)},
        "a column for each",
        {"values": np.eye(2)[[0, 1] * 4]},
    ),
    case(
        table,
        {"values": FRAME, "noise": Bounded(0, [1, 1, 1])},
        "one for each entry",
        {"noise": Bounded(0, {"x": 1, "y": 1})},
    ),
    case(told, {"samples": FRAME}, "Give one column", {"samples": FRAME.x}),
    case(told, {"samples": FRAME.T, "like": PAIR}, "one sample to a row", {"samples": FRAME}),
    case(
        told,
        {"f": lambda mu: mu["x"].sum(), "samples": FRAME, "like": ["x", "y"]},
        "write like=",
        {"like": {"x": 0.0, "y": 0.0}},
    ),
    case(Bernoulli, {"probs": 0.5}, r"one arm as \[value\]", {"probs": [0.5]}),
    case(Gaussian, {"means": np.ones((2100, 256))}, "keep fewer", {"means": np.ones((2100, 9))}),
    case(Gaussian, {"means": np.ones((2100, 256))}, "Merge arms", {"means": np.ones((21, 256))}),
    case(predicted, {"predictions": SCORES[1:]}, "Give one each", {"predictions": SCORES}),
    case(
        predicted,
        {"predictions": (logits := np.log(SCORES / (1 - SCORES)))},
        "jax.nn.sigmoid",
        {"predictions": np.asarray(jax.nn.sigmoid(logits))},
    ),
    case(items, {"predictions": SCORES + 0.2}, "clip", {"predictions": (SCORES + 0.2).clip(0, 1)}),
    case(items, {"items": [2**70, *range(7)]}, "as strings", {"items": [f"{2**70}", *"0123456"]}),
    case(items, {"items": 1.0 * LONG_IDS}, "or as text", {"items": LONG_IDS.astype(str)}),
    case(
        table, {"values": np.ones((8, 300))}, "combine them", {"values": np.ones((8, 300)).sum(1)}
    ),
    case(summarized, {}, "describe one with like=", {"like": PAIR}),
    case(items, {"items": 0}, "no items. Check what", {"items": 8}),
    case(items, {"items": "id"}, "a frame, a column or an index", {"items": FRAME.index}),
]
FUNCTIONS = [
    case(traced, {"f": lambda p: p[3]}, "count from 0", {"f": lambda p: p[2]}),
    case(
        traced, {"f": lambda p: max(p[0], 0)}, "jnp.where", {"f": lambda p: jnp.where(p > 0, p, 0)}
    ),
    case(traced, {"f": lambda p: RATES @ p}, "data in args", {"f": jnp.dot, "args": (RATES,)}),
    case(
        traced,
        {"f": jnp.reshape, "args": (3,)},
        "inside f",
        {"f": lambda p: p.reshape(3), "args": ()},
    ),
    case(traced, {"f": lambda p: 1j * p}, "two outputs", {"f": lambda p: (0 * p, (1j * p).imag)}),
    case(traced, {"f": jnp.exp, "n": 2000}, "Split them", {"f": lambda p: jnp.exp(p[:1000])}),
]


@pytest.mark.parametrize(("call", "wrong", "message", "mended"), LABELS + VALUES + FUNCTIONS)
def test_the_advice_works(call, wrong, message, mended):
    refused(message, call, **wrong)
    assert call(**wrong | mended)


def test_many_keys_settings_and_instances_run_under_vmap_or_in_a_sweep():
    def run(key=KEY, delta=0.1, probs=SHARES):
        return afe.estimate(jnp.sum, Bernoulli(probs), key=key, delta=delta, **goal).total_pulls

    goal = {"max_pulls": 150, "method": Fixed()}
    many = keys(2), np.array([0.1, 0.2]), np.array([SHARES, SHARES])
    refused(r"jax.random.key\(0\)", run, 0)
    for name, value in zip(("key", "delta", "probs"), many, strict=True):
        refused("jax.vmap", run, **{name: value})
    assert jax.eval_shape(jax.vmap(run), *many).shape == (2,)
    assert afe.sweep(lambda key, x: run(key, *x), many[1:], key=KEY, progress=False).all()


def test_both_ways_to_turn_on_64_bits_work():
    jax.config.update("jax_enable_x64", False)
    try:
        refused("jax.config.update.*jax.enable_x64", Bernoulli, [0.5])
        with jax.enable_x64(True):
            assert Bernoulli([0.5]).n == 1
    finally:
        jax.config.update("jax_enable_x64", True)
    assert checks.as_scalar("x", 0.1) == 0.1


def test_the_advice_for_arms_works():
    made, samples = study(method=Fixed()), np.random.default_rng(0).random((2, 99))
    refused("Use ask and tell", made.ask_rows)
    refused("Give sizes=, or use from_rows", lambda: made.shares)
    refused("Arms are the integers 0 to 2", made.tell, 3, samples[0])
    made.tell(2, samples[0])
    refused("Tell each sample once", made.tell, 2, samples[0])
    made.tell(2, samples[1])
    assert made.ask().tolist() == [50, 50, 0] and made.reserve[2] == 148

    small, large = (study(method=Fixed(), sizes=[size] * 3) for size in (50, 200))
    refused("Tell each item once, or check sizes", small.tell, 0, samples[0])
    small.tell(0, samples[0, :50])
    large.tell(0, samples[0])
    assert small.ask()[0] == large.ask()[0] == 0 and small.shares.tolist() == [1 / 3] * 3


def test_the_advice_for_a_sheet_works():
    refused("Check its spelling", audit, min_bach=4)
    made, values = audit(items=list("abcdefgh"), min_batch=4), [1, 0]
    rows = made.ask_rows()[:2].tolist()
    refused("one column of names", made.tell_rows, np.array([rows]), values)
    refused(r"as ask_rows\(\) names them", made.tell_rows, [0, 1], values)
    refused("drop any blank lines", made.tell_rows, [*rows, ""], [*values, ""])
    refused("Tell each row once", made.tell_rows, rows * 2, values * 2)
    refused("Give one for each", made.tell_rows, rows, values[:1])
    made.tell_rows(rows[:1], values[:1])
    refused("Leave those rows out", made.tell_rows, rows, [0, 0])
    refused("Give them to tell_rows", made.correct_rows, rows[1:], [0])
    made.tell_rows(rows[1:], [0])
    assert made.result.total_pulls == 2


@pytest.mark.end_to_end
def test_the_second_choices_work(tmp_path):
    made = study(method="betting")
    refused("Give them to tell", made.tell_summary, 0, 2, 0.5)
    made.tell(0, [0, 1])
    assert made.result.total_pulls + made.reserve.sum() == 2

    made.save(path := tmp_path / "run.npz")
    refused("start a new study", afe.Study.load, path, jnp.sum, noise=Bounded(0, 2))
    assert study(method="betting", noise=Bounded(0, 2)).ask().any()

    refused("a large min_batch", study, tau=1, target_rounds=3)
    assert study(tau=1, min_batch=900).ask().sum() >= 900


def test_a_study_that_keeps_sums_is_corrected_by_a_new_one_with_its_seed():
    def new():
        return afe.Study.from_rows(jnp.sum, np.arange(900) % 3, UNIT, 7, **goal)

    goal, values = {"epsilon": 0.1, "method": Fixed()}, np.arange(900) % 3 / 2
    made, again = new(), new()
    made.tell_rows(rows := made.ask_rows(), 1 - values[rows])
    refused("same seed", made.correct_rows, rows, values[rows])
    assert again.ask_rows().tolist() == rows.tolist()
    again.tell_rows(rows, values[rows])
    assert again.result.means.tolist() == [0, 0.5, 1] and again.shares.tolist() == [1 / 3] * 3


def test_a_frame_of_arms_on_both_axes_is_taken_once_both_are_in_order():
    def allocation(matrix):
        return afe.theory.optimal_allocation(lambda mu, m: m[0] @ mu, RATES, args=(matrix,))

    matrix = pl.DataFrame({"c": [5, 0, 0], "b": [2, 0, 0], "a": [1, 0, 0]})
    refused("Put both in the order a, b, c", allocation, matrix)
    np.testing.assert_allclose(allocation(matrix[["a", "b", "c"]]), SHARES)
