"""Each case provokes a refusal of a call's data or settings, and then follows its message."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from afe_jax._inputs import prior
from afe_jax.noise import Bounded, Categorical, FiniteVariance, Unknown
from afe_jax.oracles import Batch, Bernoulli, Callback, Gaussian, Population
from tests.remedies import (
    ARMS,
    FRAME,
    LONG_IDS,
    PAIR,
    PASSED,
    REFUSALS,
    SCORES,
    UNIT,
    audit,
    called,
    case,
    counts,
    items,
    own,
    refused,
    run,
    study,
    table,
    told,
)
from tests.support import KEY
from tests.test_own_method import COINS, Delta, with_step


def summary(variance=None, mean=0.5, **options):
    (made := study(**options)).tell_summary(0, 9, mean, variance)
    return made.result.total_pulls + made.reserve.sum() == 9


def figures(f=jnp.sum, count=(30, 9), mean=(0.5, 0.5), **options):
    return afe.analyze_summary(f, count, mean, UNIT, **options).ok


def in_hand(values, noise=None):
    return afe.analyze(lambda p: p.ravel()[0], values, ARMS, noise, guarantee="normal").ok


class Constant(afe.oracles.Oracle):
    n, noise = 3, UNIT

    def __init__(self, **fields):
        self.fields = {"mean": np.ones(3), "sum_squares": np.zeros(3)} | fields

    def draw(self, key, counts):
        return Batch(**self.fields)


def under_jit(noise=UNIT, **options):
    def run(mean):
        return afe.analyze_summary(jnp.sum, [30, 9], mean, noise, **options)

    return jax.eval_shape(run, jnp.ones(2)).value.shape == ()


def rehearsed(oracle=COINS, **options):
    quiet = {"key": KEY, "progress": False, "runs": 7, "method": Delta(), "max_pulls": 150}
    return afe.rehearse(jnp.sum, oracle, **quiet | options).results[0].ok.all()


def with_ids(ids):
    return {"items": pd.DataFrame({"x": SCORES}, ids)}


DATA = [
    case(
        table,
        {"values": pl.LazyFrame(FRAME.to_dict("list"))},
        "collect",
        {"values": pl.DataFrame(FRAME.to_dict("list"))},
    ),
    case(table, {"values": FRAME[["x", "x"]]}, "its own name", {"values": FRAME}),
    case(
        table,
        {"values": FRAME.rename(columns={"x": 0})},
        "all strings",
        {"values": FRAME.rename(columns={"x": "0"})},
    ),
    case(table, {"values": ["0,5"] * 8}, "comma", {"values": ["0.5"] * 8}),
    case(table, {"values": np.ones((8, 300))}, "Keep only those", {"values": np.ones((8, 3))}),
    case(table, {"arms": ["a", 1] * 4}, "all to strings", {"arms": ["a", "1"] * 4}),
    case(table, {"arms": ["a", None] * 4}, "fill them in", {"arms": ["a", "other"] * 4}),
    case(table, {"arms": FRAME}, "the column itself", {"arms": FRAME["x"]}),
    case(
        table,
        {"values": ARMS, "noise": Categorical(["a", "c"])},
        "add that class",
        {"noise": Categorical(["a", "b", "c"])},
    ),
    case(
        table,
        {"values": np.ones((8, 3)), "noise": Bounded(0, [1, 2])},
        r"\[:, None\]",
        {"noise": Bounded(0, np.asarray([1, 2])[:, None])},
    ),
    case(told, {"samples": np.ones((4, 2))}, "with like=", {"like": PAIR}),
    case(told, {"samples": [0.5, 2]}, "a wider afe.noise.Bounded", {"noise": Bounded(0, 2)}),
    case(told, {"samples": [1e200], "noise": Unknown()}, "a larger unit", {"samples": [1e20]}),
    case(
        told,
        {"samples": [[0.5, 0.5]], "noise": Categorical(["a", "b"])},
        r"Bounded\(0, 1\).*like=",
        {"noise": UNIT, "like": PAIR},
    ),
    case(summary, {"noise": Unknown(), "method": Delta()}, "its variance too", {"variance": 1}),
    case(summary, {"method": "betting"}, 'with method="anytime"', {"method": "anytime"}, False),
    case(
        called,
        {"sample": lambda arm, count: [1]},
        "exactly `count`",
        {"sample": lambda arm, count: [1] * count},
    ),
    case(
        called,
        {"sample": lambda counts: np.ones(counts.sum()), "whole_round": True},
        "a list with",
        {"sample": lambda counts: [*map(np.ones, counts)]},
    ),
    case(figures, {}, "give their variance", {"variance": [0.1, 0.1]}, False),
    case(
        figures,
        {"count": (30, 0), "guarantee": "normal"},
        "leave it out of f",
        {"f": lambda p: p[0]},
        False,
    ),
    case(under_jit, {}, "pass guarantee=", {"guarantee": "normal"}, False),
    case(
        under_jit,
        {"noise": Unknown(), "guarantee": "normal"},
        "need their variance",
        {"variance": [1, 1]},
        False,
    ),
]


SETTINGS = [
    case(
        own, {"f": lambda p: np.exp(p).sum()}, "with jax.numpy", {"f": lambda p: jnp.exp(p).sum()}
    ),
    case(
        own,
        {"f": lambda p, k: p[:k].sum(), "args": (2,)},
        "inside f, not in args",
        {"f": lambda p: p[:2].sum(), "args": ()},
    ),
    case(own, {"f": jnp.dot, "args": np.ones(3)}, r"args=\(value,\)", {"args": (np.ones(3),)}),
    case(own, {"epsilon": None}, "Say when to stop", {"max_pulls": 150}),
    case(own, {"max_cost": 1, "costs": [1, 2, 3]}, "larger max_cost", {"max_cost": 6}),
    case(own, {"min_batch": 5}, "leave out allocation", {"min_batch": None}),
    case(own, {"noise": Unknown(), "guarantee": "proved"}, "Declare afe.noise", {"noise": UNIT}),
    case(
        own,
        {"noise": Unknown(), "guarantee": "proved"},
        "Or pass guarantee",
        {"guarantee": "normal"},
    ),
    case(
        counts,
        {"tau": 1, "target_rounds": 3},
        "Leave target_rounds out",
        {"target_rounds": None},
        False,
    ),
    case(
        counts,
        {"f": jnp.prod, "method": "betting"},
        'Use method="anytime"',
        {"method": "anytime"},
        False,
    ),
    case(counts, {"method": "bootstrap"}, "ask for it as", {"guarantee": "bootstrap"}, False),
    case(
        counts,
        {"method": "betting", "guarantee": "bootstrap"},
        "method of its own",
        {"method": "auto"},
        False,
    ),
    case(
        counts,
        {"like": PAIR, "allocation": lambda *_: 1},
        "fixed weights",
        {"allocation": [1, 2, 3]},
        False,
    ),
    case(
        counts,
        {"allocation": lambda g, s, n: np.abs(g)},
        "Write it with jax.numpy",
        {"allocation": lambda g, s, n: jnp.abs(g)},
        False,
    ),
    case(rehearsed, {"over": {"delta": 0.1}}, "list of values", {"over": {"delta": [0.1]}}, False),
    case(
        rehearsed,
        {"oracle": Callback(print, 3, UNIT)},
        "Rehearse on",
        {"oracle": Bernoulli([0.5] * 3)},
        False,
    ),
]


ITEMS = [
    case(items, {"noise": Unknown()}, "Items need a range", {"noise": UNIT}),
    case(items, {"method": "anytime"}, "Leave method= out", {"method": "auto"}),
    case(items, {"guess": SCORES}, "in predictions=", {"guess": None, "predictions": SCORES}),
    case(items, {"predictions": 100 * SCORES}, "percents by 100", {"predictions": SCORES}),
    case(
        items,
        {"predictions": np.where(PASSED, SCORES, np.nan)},
        "Fill them in",
        {"predictions": np.where(PASSED, SCORES, 0.5)},
    ),
    case(items, {"items": ARMS}, "Drop repeats", {"items": list("abcdefgh")}),
    case(items, with_ids(ARMS), "reset_index", with_ids(None)),
    case(items, with_ids(1.0 * LONG_IDS), "again as integers", with_ids(LONG_IDS)),
    case(
        items,
        {"metric": lambda v: jnp.mean(v == PASSED)},
        "write v == p as",
        {"metric": lambda v: jnp.mean(v * PASSED + (1 - v) * (1 - PASSED))},
        False,
    ),
    case(
        items,
        {"metric": lambda v: v.reshape(2, 4).mean(axis=1).min()},
        "Return them all",
        {"metric": lambda v: v.reshape(2, 4).mean(axis=1)},
        False,
    ),
    case(items, {"guarantee": "bootstrap"}, "each item is an arm", {"guarantee": "normal"}, False),
]


OWN, WORDS = {"method": Delta()}, np.where(PASSED, "pass", "fail")


FIGURES = [
    case(told, {"samples": [0.5, np.nan]}, "Measure it again", {"samples": [0.5, 0.4]}),
    case(summary, OWN | {"variance": 0.4}, "standard deviation", {"variance": 0.16}),
    case(summary, OWN | {"variance": 0.4}, "a wider", {"noise": Bounded(0, 2)}),
    case(summary, OWN | {"variance": 1e290, "noise": Unknown()}, "larger unit", {"variance": 1}),
    case(summary, {"like": PAIR, "mean": np.ones((2, 2))}, "like one", {"mean": PAIR}),
    case(in_hand, {"values": WORDS}, "list them", {"noise": Categorical(["pass", "fail"])}, False),
    *(
        case(figures, {"guarantee": "normal", name: wrong}, message, {name: mended}, False)
        for name, wrong, message, mended in [
            ("count", [0, 0], "at least one", [30, 9]),
            ("count", [30, 0], "Take some samples", [30, 9]),
            ("variance", [0.1], r"Give it shape \(2,\)", [0.1, 0.1]),
        ]
    ),
]


RUNS = [
    case(run, {"call": afe.threshold, "tau": None}, "must be the number", {"tau": 1}),
    case(run, {"oracle": [0.5] * 3}, "such as afe.oracles.Gaussian", {"oracle": Gaussian([1.0])}),
    case(run, {"method": Delta}, r"MyMethod\(\)", OWN),
    case(run, {"oracle": Constant(sum_squares=None)}, "needs sum_squares", {"oracle": Constant()}),
    case(
        run,
        {"oracle": Constant(minimum=np.ones((3, 2)))},
        r"shape \(3,\)",
        {"oracle": Constant(minimum=np.ones(3))},
    ),
    case(own, {"bounds": afe.bounds.Interval}, "an instance", {"bounds": afe.bounds.Interval()}),
    case(own, {"epsilon": None}, "epsilon .absolute", {"epsilon": 0.1}),
    case(own, {"epsilon": None}, "rtol .relative", {"rtol": 0.1}),
    case(own, {"epsilon": None}, "max_cost .a budget", {"max_cost": 150}),
    case(own, {"tau": 1, "rtol": 0.1}, "that distance as epsilon", {"rtol": None}),
    case(own, {"noise": Unknown(), "guarantee": "proved"}, "Finite", {"noise": FiniteVariance(1)}),
    case(
        counts,
        {"like": PAIR, "allocation": lambda *_: 1},
        "leave it out",
        {"allocation": "adaptive"},
        False,
    ),
    case(own, {"method": with_step(plan=lambda *_: PAIR)}, "a count for each", OWN),
    case(own, {"method": with_step(interval=lambda *_: (0.0, 1.0))}, "value, low, high", OWN),
    case(
        own,
        {"method": with_step(init=lambda *_: 0, update=lambda *_: 0.5)},
        "Make init return",
        {"method": with_step(init=lambda *_: 0.0, update=lambda *_: 0.5)},
    ),
    case(counts, {"allocation": [1, 2]}, "a weight for each", {"allocation": [1, 2, 3]}, False),
    case(
        counts,
        {"allocation": lambda g, s, n: 1},
        "must return shape",
        {"allocation": lambda g, s, n: jnp.abs(g)},
        False,
    ),
    case(rehearsed, {"over": {"max_pulls": [150]}}, "one place", {"over": None}, False),
    *(
        case(counts, {"method": "betting"} | wrong, message, mended, False)
        for wrong, message, mended in [
            ({"noise": Unknown()}, "need a range", {"noise": UNIT}),
            ({"tau": 1, "epsilon": None}, "needs max_pulls", {"max_pulls": 150}),
            ({"tau": 1, "epsilon": None}, "too close to call", {"epsilon": 0.1}),
        ]
    ),
    *(
        case(items, {"metric": wrong}, message, {"metric": mended}, False)
        for wrong, message, mended in [
            (lambda v: jnp.mean((v - SCORES) ** 2), "each item's own term", jnp.mean),
            (lambda v: 1.0 * (v.mean() > 0.5), "the total itself", jnp.mean),
            (lambda v: v @ jnp.log(1.0 * PASSED), "off 0 and 1", lambda v: v @ np.log(SCORES)),
        ]
    ),
    case(items, OWN, "and not <", {"method": "auto"}),
    case(items, {"method": "bootstrap"}, "and not 'bootstrap'", {"method": "auto"}),
]


@pytest.mark.parametrize(
    ("call", "wrong", "message", "mended"), FIGURES + RUNS + DATA + SETTINGS + ITEMS
)
def test_the_advice_works(call, wrong, message, mended):
    with pytest.raises(REFUSALS, match=message):
        call(**wrong)
    assert call(**wrong | mended)


def test_a_call_that_is_named_in_place_of_another_works():
    def callback(key):
        return run(oracle=Callback(lambda arm, count: np.ones(count), 3, UNIT, progress=False))

    def simulator(key):
        return run(oracle=afe.oracles.Simulator(lambda key, arm: 1.0, 3, UNIT), key=key)

    refused("Call them directly.*Simulator", jax.jit(callback), KEY)
    assert callback(KEY) and jax.jit(simulator)(KEY)
    refused("use afe.estimate", run, afe.threshold, tau=None)
    assert run(afe.estimate)


@pytest.mark.end_to_end
def test_what_the_paper_and_items_refuse_runs_where_the_message_says():
    goal = {"key": KEY, "epsilon": 0.1}
    refused("Use afe.estimate", afe.paper.estimate, jnp.exp, COINS, **goal)
    assert afe.estimate(lambda p: p, COINS, **goal).ok
    refused("from_rows or afe.oracles.Population", audit, guarantee="bootstrap")
    goal = {"max_pulls": 6, "guarantee": "bootstrap"}
    assert afe.Study.from_rows(jnp.mean, ARMS, UNIT, **goal).ask_rows().size
    assert afe.estimate(jnp.mean, Population(PASSED, ARMS, UNIT), key=KEY, **goal).ok


def test_too_many_items_can_be_grouped(monkeypatch):
    monkeypatch.setattr(prior, "MAX_ITEMS", 7)
    refused("afe.oracles.Population", afe.oracles.Items, SCORES, UNIT)
    assert table(noise=UNIT)


@pytest.mark.end_to_end
def test_a_rehearsal_counts_misses_in_the_users_own_units():
    goal = {"key": KEY, "progress": False, "runs": 20, "max_pulls": 300}
    row = afe.rehearse(jnp.sum, Gaussian([3e70], 1e70), **goal).to_dict()
    assert row["missed_low"] == row["missed_high"] == [0]
