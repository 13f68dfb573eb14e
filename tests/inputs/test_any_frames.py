"""However a frame was reshaped, each value reaches its own row, or the call objects.

A row's `value` encodes its id, so a wrong pairing shows. Warnings are errors in these tests.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afe_jax as afe
from afe_jax._inputs import keys, labels
from afe_jax.noise import Bounded
from afe_jax.oracles import Bernoulli, Gaussian, Items, MatMul, MatVec, Population

COUNT, UNIT = 5, Bounded(0, 1)
IDS = {
    "from 0": np.arange(COUNT),
    "from 1": np.arange(COUNT) + 1,
    "hashes": np.uint64(2**63 - 2) + np.arange(COUNT, dtype=np.uint64),
    "text": np.array(list("abcde")),
}
VALUES = np.arange(1, COUNT + 1) / 8  # in the order of the sorted ids


def flat(frame):
    return frame.reset_index(drop=frame.index.name is None)


def indexed_by(column):
    return lambda frame, _: flat(frame).set_index(column)


REORDER = {
    "sample": lambda frame, seed: frame.sample(frac=1, random_state=seed),
    "sort_values": lambda frame, seed: frame.sort_values(["id", "rank"][seed % 2]),
    "sort_index": lambda frame, seed: frame.sort_index(ascending=seed % 2 == 0),
}
REINDEX = {
    "reset_index": lambda frame, _: flat(frame),
    "set_index": indexed_by("id"),
    "set another index": indexed_by("rank"),
}
REBUILD = {
    "groupby": lambda frame, seed: flat(frame).groupby("id", sort=seed % 2 == 0).first(),
    "merge": lambda frame, seed: (
        flat(frame)[["id"]].sample(frac=1, random_state=seed).merge(flat(frame), on="id")
    ),
}
POLARS = {
    "sample": lambda frame, seed: frame.sample(fraction=1, shuffle=True, seed=seed),
    "sort": lambda frame, seed: frame.sort(["id", "rank"][seed % 2]),
    "group_by": lambda frame, _: frame.group_by("id", maintain_order=True).first(),
    "join": lambda frame, _: frame[["id"]][::-1].join(frame, on="id", maintain_order="left"),
}
ANY = REORDER | REINDEX | REBUILD


def reshaped(draw, frame, steps):
    chain = st.lists(st.tuples(st.sampled_from(sorted(steps)), st.integers(0, 20)), max_size=4)
    for step, seed in draw(chain):
        frame = steps[step](frame, seed)
    return frame


def as_polars(frame):
    return pl.DataFrame({name: keys.as_keys(column) for name, column in flat(frame).items()})


@st.composite
def cases(draw):
    """A frame that gives the rows, a column of values, and how that column is tied to the frame."""
    ids, rank = IDS[draw(st.sampled_from(sorted(IDS)))], draw(st.permutations(range(COUNT)))
    base = pd.DataFrame({"id": ids, "rank": rank, "value": VALUES})
    frame = reshaped(draw, base.iloc[list(draw(st.permutations(range(COUNT))))], ANY)
    tie = draw(st.sampled_from(["frame", "order", "index", "id", "table", "polars", "dict"]))
    if tie in ("frame", "order", "index"):
        steps = {"order": REINDEX, "index": REORDER}.get(tie)
        return frame, (reshaped(draw, frame, steps) if steps else frame)["value"], tie
    other = flat(reshaped(draw, base, ANY))
    if tie == "polars":
        return frame, reshaped(draw, as_polars(other), POLARS)[["value", "id"]], "table"
    if tie == "table":
        return frame, reshaped(draw, other[["value", "id", "rank"]], REORDER)[["value", "id"]], tie
    by_id = other.set_index("id")["value"]
    return frame, by_id.to_dict() if tie == "dict" else by_id, "id" if tie == "id" else "table"


def id_column(frame):
    return frame["id"] if "id" in frame else frame.index.to_series(name="id")


def check(read, expected, must_work):
    """An objection must be about the labels, and is allowed only where they are in doubt."""
    try:
        found = read()
    except (ValueError, UserWarning) as error:
        assert not must_work and any(word in str(error) for word in ("label", "index")), error
    else:
        np.testing.assert_allclose(np.ravel(found), expected)


def new_study(items, noise=UNIT, weights=VALUES, **options):
    return afe.Study.from_metric(jnp.dot, items, noise, args=(weights,), max_pulls=2, **options)


@settings(deadline=None, derandomize=True, max_examples=250)
@given(cases())
def test_values_reach_the_arms_of_an_oracle(case):
    frame, value, tie = case
    ids, expected, is_column = id_column(frame), frame["value"].to_numpy(), tie != "table"
    if is_column:
        check(lambda: Population(value, ids).noise.high, VALUES, tie == "frame")
        pair = {"first": frame["value"], "second": value}
        check(lambda: labels.align("inputs", pair)["second"], expected, tie == "frame")
        check(lambda: Gaussian(pair).means["second"], expected, tie == "frame")
        row = frame[["value"]].T
        check(lambda: MatMul(row, value.to_frame(), UNIT).B, expected, tie == "frame")
        known = frame["value"]
        check(lambda: Items(known, UNIT, value).prior().predictions, expected, tie == "frame")
    if tie in ("id", "table"):
        by_id = flat(frame).set_index("id")["value"]
        check(lambda: Population(frame["value"], ids, Bounded(0, value)).noise.high, VALUES, True)
        check(lambda: Gaussian(by_id, value).scale, expected, True)
        check(lambda: Bernoulli(by_id, high=value).noise.high, expected, True)
        check(lambda: MatVec(by_id.to_frame().T, value, UNIT).x, expected, True)
    if tie == "frame":
        check(lambda: Gaussian(frame["value"], value).scale, expected, True)
        check(lambda: Items(frame["value"], Bounded(0, value)).noise.high, expected, True)


@pytest.mark.parametrize("source", ["column", "array", "polars", "frame"])
@settings(deadline=None, derandomize=True, max_examples=60)
@given(cases())
@pytest.mark.end_to_end
def test_values_reach_the_items_of_a_study(source, case):
    frame, value, tie = case
    ids, expected = id_column(frame), frame["value"].to_numpy()
    items = {"column": ids, "array": ids.tolist(), "polars": as_polars(frame)["id"], "frame": frame}
    items, has_index = items[source], source in ("column", "frame")
    if (tie == "index" and not has_index) or (source == "frame" and isinstance(value, dict)):
        return  # nothing in the call ties these values to their rows
    if source == "array" and isinstance(value, pd.Series) and value.index.name == "rank":
        return  # ids with no name of their own take any named index that holds them all for theirs
    is_sure = tie in ("id", "table") or (tie == "frame" and has_index)

    def read(study):
        taken = study._settings
        return [taken.noise.high, taken.costs, taken.prior.predictions[:, 0] * expected]

    def build():
        return read(new_study(items, Bounded(0, value), predictions=value, costs=value))

    def tell():
        study = new_study(ids.tolist()[::-1])
        study.tell_rows(items, value, earlier=True)
        return study.result.means[::-1]

    check(build, np.tile(expected, 3), is_sure)
    if isinstance(value, pd.Series):
        check(lambda: new_study(items, weights=value)._settings.args, expected, is_sure)
    if source != "frame":
        check(tell, expected, is_sure)
