"""Tables as people hold them, and errors that name the column."""

import decimal
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from afe_jax._inputs import columns
from afe_jax.noise import Bounded
from afe_jax.oracles import Gaussian, Population
from tests.support import KEY

COLUMNS, ARMS = {"y": [1.5, 2, 3, 4], "x": [True, False, False, False]}, list("abab")
FRAME = pd.DataFrame(COLUMNS)
TABLES = {
    "dict": COLUMNS,
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "categorical": FRAME.astype("category"),
    "decimal": {**COLUMNS, "y": list(map(decimal.Decimal, COLUMNS["y"]))},
    "polars": pl.DataFrame(COLUMNS),
    "records": FRAME.to_dict("records"),
    "structured array": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("kind", TABLES)
def test_any_table_makes_mu_a_dict(kind):
    high = Population(TABLES[kind], pl.Series(ARMS, dtype=pl.Categorical)).noise.high
    assert {name: ends.tolist() for name, ends in high.items()} == {"x": [1, 0], "y": [3, 4]}


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        ("", ValueError, "is missing in 1 of 3 rows; the first is row 1"),
        ("inf", ValueError, "is infinite in 1 of 3 rows; the first is row 1"),
        ("#DIV/0!", TypeError, "row 1, counting from 0, has '#DIV/0!'"),
        ('"1,400"', TypeError, "row 1, counting from 0, has '1,400'"),
    ],
)
def test_a_bad_cell_is_found_by_column_and_row(read, cell, error, message):
    frame = read(io.StringIO(f"arm,cost,time\na,1,2.5\nb,2,{cell}\na,3,4\n"))
    with pytest.raises(error, match=f"column 'time' of values .*{message}"):
        Population(frame[["cost", "time"]], frame["arm"])


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (FRAME.assign(arm=ARMS), TypeError, "column 'arm' .* has 'a'"),
        (FRAME.assign(day=pd.Timestamp("2020-01-01")), TypeError, "column 'day' .*2020-01-01"),
        (pl.DataFrame({"x": [True, None, True, True]}), ValueError, "column 'x' .* missing in 1"),
        ([{"x": 1, "y": 1}] * 3 + [{"x": 1}], ValueError, "column 'y' .* missing in 1"),
        ({**COLUMNS, "z": [1, 2]}, ValueError, "column 'z' of values has 2 rows and arms has 4"),
        ({"x": [[1], [1, 2], [1], [1]]}, TypeError, "column 'x' .* rows are sequences"),
        (FRAME.to_dict(), TypeError, "column 'x' .* is a dict"),
        (FRAME.rename(columns={"x": 0}), TypeError, "mixes column names"),
        (FRAME[["x", "x"]], TypeError, "its own name"),
        (pl.LazyFrame(COLUMNS), TypeError, "collect"),
        (np.ones((2, 4)), ValueError, "has 2 rows and arms has 4"),
        (FRAME[[]], ValueError, "1 to 256 values, but has 0"),
    ],
)
def test_a_bad_table_is_explained(values, error, message):
    with pytest.raises(error, match=message):
        Population(values, ARMS)


@pytest.mark.parametrize("arms", ["arm", FRAME])
def test_arms_must_be_one_column(arms):
    with pytest.raises(ValueError, match="Give the column itself"):
        Population(FRAME, arms)


def test_a_frames_own_extremes_serve_as_its_range():
    for high in (FRAME.astype(float).max(), pl.DataFrame(COLUMNS).max(), {"x": 1, "y": 4}):
        noise = Population(FRAME, ARMS, Bounded(0, high)).noise
        assert noise.high["x"].tolist() == [1, 1] and noise.high["y"].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("high", "message"),
    [
        ({"x": 1}, r"high must have the entries \['x', 'y'\] and no others, but has \['x'\]"),
        ({"x": 1, "y": [4, 4, 4]}, r"high\['y'\] must broadcast against mu\['y'\]"),
        (3, "column 'y' of values is out of range in 1 of 4 rows; the first is row 3"),
    ],
)
def test_a_range_that_does_not_fit_is_explained(high, message):
    with pytest.raises(ValueError, match=message):
        Population(FRAME, ARMS, Bounded(0, high))


def two_outputs(mu):
    return {"rate": mu["x"].sum(), "each": mu["y"]}


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (lambda mu: mu["z"], {}, KeyError, r"mu has entries 'x' of shape \(2,\), 'y'"),
        (jnp.sum, {}, TypeError, r"mu has entries 'x' of shape \(2,\), 'y'"),
        (lambda mu: FRAME["y"][:2] @ mu["y"], {}, TypeError, "Pass pandas data in args"),
        (
            lambda mu, counts: jnp.dot(counts, mu["y"]),
            {"args": (pl.DataFrame({"arm": ["a", "b"], "low": [1, 2], "high": [3, 4]}),)},
            TypeError,
            "frame with a text column",
        ),
        (two_outputs, {"epsilon": {"rate": 1}}, ValueError, r"entries \['each', 'rate'\]"),
        (two_outputs, {"epsilon": {"rate": 1, "each": -1}}, ValueError, r"epsilon\['each'\] must"),
        (
            two_outputs,
            {"rtol": [1, 2]},
            ValueError,
            "rtol must broadcast against f's output 'rate'",
        ),
        (lambda mu: {}, {}, ValueError, "1 to 1,024 outputs, but has 0"),
    ],
)
def test_a_call_that_does_not_fit_the_table_is_explained(f, options, error, message):
    with pytest.raises(error, match=message):
        afe.estimate(f, Population(FRAME, ARMS), key=KEY, **{"epsilon": 0.1, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population(np.ones((4, 257)), ARMS), "1 to 256 values, but has 257"),
        (lambda: Gaussian(np.ones((4000, 256))), "need arrays of over"),
        (lambda: afe.Study(jnp.sum, 2, Bounded(), like=np.ones(300), rtol=1), "but has 300"),
        (lambda: afe.theory.gain(lambda mu: jnp.zeros(10**9) + mu, [1]), "1 to 1,024 outputs"),
        (lambda: afe.theory.gain(lambda mu: mu[:1000], np.ones(10**6)), "need arrays of over"),
        (lambda: Gaussian(np.ones((3, 2)), [1, 2, 3]), r"\(values\)\[:, None\]"),
        (lambda: Gaussian(np.ones((3, 2)), covariance=np.eye(3)), r"or \(3, 2, 2\)"),
        (lambda: Gaussian(np.ones((3, 2)), covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: Gaussian(np.ones((3, 2)), 2, covariance=np.eye(2)), "leave out scale"),
        (lambda: Gaussian({"x": [1, 2], "y": [1]}), "equally long"),
    ],
)
def test_sizes_and_shapes_are_refused_at_the_call(call, message):
    with pytest.raises(ValueError, match=message):
        call()


LIKE = columns.as_example("like", {"y": 0, "x": 0})
ROWS = [[1, 1.5], [0, 2], [0, 3], [0, 4]]


@pytest.mark.parametrize(
    ("told", "rows"),
    [
        *((table, ROWS) for table in TABLES.values()),
        (iter(TABLES["records"]), ROWS),
        ({"y": FRAME["y"].rename(str), "x": FRAME["x"].rename(str)[::-1]}, ROWS),
        (FRAME.iloc[0], ROWS[:1]),
        (TABLES["records"][0], ROWS[:1]),
        (FRAME[:0], []),
        ([], []),
    ],
)
def test_samples_are_told_in_any_form_and_stay_paired(told, rows):
    assert columns.as_rows("samples", told, LIKE).tolist() == rows


@pytest.mark.parametrize(
    ("told", "message"),
    [
        (FRAME.assign(z=1), r"entries \['x', 'y'\] and no others, but has \['x', 'y', 'z'\]"),
        (np.array(ROWS), r"must have the entries \['x', 'y'\]"),
        ({"x": [1, 0], "y": [2]}, "columns of one length"),
        ({"x": [[1, 0]], "y": [2]}, "column 'x', must be one flat sequence"),
    ],
)
def test_samples_that_are_not_like_the_example_are_explained(told, message):
    with pytest.raises(ValueError, match=message):
        columns.as_rows("samples", told, LIKE)


def test_names_in_place_of_an_example_get_the_remedy():
    with pytest.raises(TypeError, match=r"write like=\{'x': 0.0, 'y': 0.0\}"):
        afe.Study(jnp.sum, 1, Bounded(), like=["x", "y"], epsilon=0.1)
