"""Each case provokes a refusal, and then does what its message says."""

import copy
import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

import afe_jax as afe
from afe_jax._inputs import prior
from afe_jax.noise import Bounded, Categorical, FiniteVariance, Unknown
from afe_jax.oracles import Batch, Bernoulli, Callback, Gaussian, Population
from tests.support import KEY
from tests.test_own_method import COINS, Delta, with_step

UNIT, SCORES, ARMS = Bounded(0, 1), np.linspace(0.1, 0.9, 8), list("abababab")
PASSED, FRAME = SCORES > 0.3, pd.DataFrame({"x": SCORES, "y": SCORES**2})
REFUSALS = TypeError, ValueError, IndexError, OSError, UserWarning  # warnings are errors here


class Fixed(Delta):
    """It takes samples of any layout."""

    def interval(self, f, seen, state, delta):
        return f(seen.mean), f(seen.mean) - 1, f(seen.mean) + 1


def study(f=jnp.sum, n=3, noise=UNIT, **options):
    return afe.Study(f, n, noise, **{"epsilon": 0.1} | options)


def counts(**options):
    return study(**options).ask().any()


def own(**options):
    """A method of one's own compiles quickest."""
    return counts(**{"method": Delta()} | options)


def audit(metric=jnp.mean, items=8, noise=UNIT, **options):
    return afe.Study.from_metric(metric, items, noise, **{"max_pulls": 6} | options)


def items(**options):
    return audit(**options).ask_rows().size


def table(values=SCORES, arms=ARMS, noise=None):
    return Population(values, arms, noise).sizes.sum() == 8


def told(samples, arm=0, **options):
    (made := study(method=Fixed(), **options)).tell(arm, samples)
    return made.result.total_pulls


def summary(variance=None, mean=0.5, **options):
    (made := study(**options)).tell_summary(0, 9, mean, variance)
    return made.result.total_pulls + made.reserve.sum() == 9


def figures(f=jnp.sum, count=(30, 9), mean=(0.5, 0.5), **options):
    return afe.analyze_summary(f, count, mean, UNIT, **options).ok


def in_hand(values, noise=None):
    return afe.analyze(lambda p: p.ravel()[0], values, ARMS, noise, guarantee="normal").ok


def run(call=afe.estimate, f=jnp.sum, oracle=COINS, **options):
    return call(f, oracle, **{"key": KEY, "max_pulls": 150, "method": Delta()} | options).ok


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


def called(sample, **options):
    oracle = Callback(sample, 3, UNIT, progress=False, **options)
    return afe.estimate(jnp.sum, oracle, max_pulls=150, method=Delta()).ok


def rehearsed(oracle=COINS, **options):
    quiet = {"key": KEY, "progress": False, "runs": 7, "method": Delta(), "max_pulls": 150}
    return afe.rehearse(jnp.sum, oracle, **quiet | options).results[0].ok.all()


def case(call, wrong, message, mended, quick=True):
    marks = () if quick else pytest.mark.end_to_end
    return pytest.param(call, wrong, message, mended, id=message[:40], marks=marks)


def with_ids(ids):
    return {"items": pd.DataFrame({"x": SCORES}, ids)}


LONG_IDS, PAIR = 2**60 + 1000 * np.arange(8), np.zeros(2)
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


def refused(message, call, *arguments, **options):
    with pytest.raises(REFUSALS, match=message):
        call(*arguments, **options)


def test_the_advice_for_rows_works():
    made = audit(min_batch=4)
    first, second, *_ = rows = made.ask_rows()
    refused("use tell_rows", made.tell, 0, [1])
    refused("Tell the other rows", made.tell_rows, [first, second], [1, None])
    made.tell_rows([first], [1])
    refused("Give them to tell_rows", made.correct_rows, [second], [0])
    refused("with correct_rows", made.tell_rows, [first], [0])
    made.correct_rows([first], [0])
    refused("earlier=True", made.tell_rows, other := np.setdiff1d(range(8), rows)[:1], [1])
    made.tell_rows(other, [1], earlier=True)
    refused("rows that have no value", made.close_round, give_up=rows)
    refused(r"pass study.ask_rows\(\)", made.close_round, give_up=True)
    made.close_round(give_up=made.ask_rows())
    assert f"{len(rows) - 1} rows never came" in str(made) and made.result.means[first] == 0


def test_a_study_that_cannot_correct_rows_does_not_advise_it():
    made = afe.Study.from_rows(jnp.sum, np.arange(900) % 3, UNIT, epsilon=0.1, method=Delta())
    made.tell_rows(rows := made.ask_rows()[:1], [1])
    refused(r"Leave those rows out\.", made.tell_rows, rows, [0])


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


def test_a_generator_that_is_seeded_once_gives_fresh_samples():
    with pytest.warns(RuntimeWarning, match="Seed your generator once"):
        called(lambda arm, count: np.random.default_rng(0).random(count), max_batch=25)
    rng = np.random.default_rng(0)
    assert called(lambda arm, count: rng.random(count))
    assert called(lambda arm, count: np.random.default_rng().random(count))


@pytest.mark.end_to_end
def test_a_callback_takes_a_new_max_cost_once_it_has_resumed():
    def sample(arm, count):
        if arm == 1 and failures:
            raise failures.pop()
        return rng.random(count)

    rng, failures = np.random.default_rng(0), [OSError("The rig is down.")]
    oracle = Callback(sample, 3, UNIT, progress=False)
    refused("rig is down", afe.estimate, jnp.sum, oracle, max_cost=300)
    refused(r"Callback's resume\(\)", oracle.refine, max_cost=400)
    assert oracle.resume().total_pulls == 300 and oracle.refine(max_cost=400).total_pulls == 400


def test_the_advice_for_a_plot_works():
    def result(key=KEY, history=True):
        return afe.estimate(jnp.sum, COINS, key=key, max_pulls=150, history=history, **OWN)

    made = study(**OWN)
    batch = jax.tree.map(lambda x: x[None], result())
    for plot, wrong, message, mended in [
        (afe.plot.convergence, {"result": result(history=False)}, "history=True", {}),
        (afe.plot.convergence, {"output": "first"}, "leave out output", {}),
        (afe.plot.convergence, {"result": batch}, r"result\[0\]", {"result": batch[0]}),
        (afe.plot.allocation, {"result": made}, "study.result", {"result": made.result}),
        (afe.plot.allocation, {"labels": "ab"}, "one entry per arm", {"labels": "abc"}),
    ]:
        ax = Figure().subplots()
        refused(message, plot, **{"result": result(), "ax": ax} | wrong)
        assert plot(**{"result": result(), "ax": ax} | mended) is ax


@pytest.mark.end_to_end
def test_a_rehearsal_is_plotted_once_a_goal_varies():
    def plotted(**options):
        table = afe.rehearse(jnp.sum, COINS, key=KEY, progress=False, runs=7, **OWN | options)
        return afe.plot.rehearsal(table, Figure().subplots())

    refused("in its over=: max_pulls", plotted, max_pulls=150)
    assert plotted(over={"max_pulls": [150, 300]}).lines


def test_too_many_items_can_be_grouped(monkeypatch):
    monkeypatch.setattr(prior, "MAX_ITEMS", 7)
    refused("afe.oracles.Population", afe.oracles.Items, SCORES, UNIT)
    assert table(noise=UNIT)


def test_the_least_budget_that_is_named_is_taken():
    made = study(method=Delta(), max_pulls=900)
    refused("at least the 150 samples", made.refine, max_pulls=100)
    made.refine(max_pulls=150)
    assert made.ask().sum() == 150


@pytest.mark.end_to_end
def test_betting_takes_a_new_max_cost_between_rounds():
    made = study(method="betting", epsilon=0.01, max_cost=1e4)
    made.tell(int(made.ask().argmax()), [1])
    refused("Finish it first", made.refine, max_cost=5000)
    for arm, count in enumerate(made.ask()):
        made.tell(arm, np.arange(count) % 2)
    asked = made.result.total_pulls + made.ask().sum()
    refused("one more sample", made.refine, max_cost=asked)
    made.refine(max_cost=asked + 1)
    assert made.ask().any()


class Search(afe.bounds.ProjectedGradient):
    pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pair:
    left: float
    right: float


@pytest.mark.parametrize(
    ("keyword", "value"),
    [("bounds", Search()), pytest.param("like", Pair(0.0, 0.0), marks=pytest.mark.end_to_end)],
)
def test_what_a_file_cannot_hold_is_given_again(keyword, value, tmp_path):
    def f(mu):
        return sum(map(jnp.sum, jax.tree.leaves(mu)))

    study(f, method=Fixed(), **{keyword: value}).save(path := tmp_path / "run.npz")
    refused(f"Give .*{keyword}=", afe.Study.load, path, f, method=Fixed())
    assert afe.Study.load(path, f, method=Fixed(), **{keyword: value}).ask().any()


def test_the_advice_for_saving_and_loading_works(tmp_path):
    made, path = study(), tmp_path / "new" / "run.npz"
    refused(r"study.save\(path\)", copy.deepcopy, made)
    refused("create the folder", made.save, path)
    path.parent.mkdir()
    made.save(path)
    shutil.copy(path, spare := tmp_path / "copy.npz")
    path.write_text("arm,value")
    refused("Check the path", afe.Study.load, path, jnp.sum)
    path.write_bytes(spare.read_bytes()[:100])
    refused("Restore it from a copy", afe.Study.load, path, jnp.sum)
    shutil.copy(spare, path)
    others = {"bounds": afe.bounds.Interval(), "method": Delta(), "allocation": "uniform"}
    for keyword, value in others.items():
        refused(f"Leave {keyword}= out", afe.Study.load, path, jnp.sum, **{keyword: value})
    assert afe.Study.load(path, jnp.sum).ask().tolist() == made.ask().tolist()


@pytest.mark.end_to_end
def test_a_study_with_target_rounds_opens_after_it_became_a_test(tmp_path):
    made = study(target_rounds=3)
    made.refine(tau=1)
    made.save(tmp_path / "run.npz")
    assert afe.Study.load(tmp_path / "run.npz", jnp.sum).ask().tolist() == made.ask().tolist()


def test_the_advice_for_a_sweep_works(tmp_path):
    def sweep(run=lambda key, x: x, inputs=SCORES, folder="old"):
        return afe.sweep(run, inputs, key=KEY, progress=False, checkpoint=tmp_path / folder)

    (tmp_path / "file").touch()
    refused("Pick a new path", sweep, folder="file")
    refused("close over", sweep, lambda key, x: x[0] * x[1], (SCORES, 2.0))
    np.testing.assert_array_equal(sweep(lambda key, x: x * 2.0), 2 * SCORES)
    refused("Give a new folder", sweep)
    np.testing.assert_array_equal(sweep(folder="new"), SCORES)
    refused("delete this one", sweep)
    shutil.rmtree(tmp_path / "old")
    refused(r"run\(key, input\)", sweep, SCORES)
    np.testing.assert_array_equal(sweep(), SCORES)
    refused("Use jax.vmap", jax.jit(lambda x: sweep(inputs=x)), SCORES)
    assert jax.jit(jax.vmap(lambda key: run(key=key)))(jax.random.split(KEY)).all()


@pytest.mark.end_to_end
def test_a_rehearsal_counts_misses_in_the_users_own_units():
    goal = {"key": KEY, "progress": False, "runs": 20, "max_pulls": 300}
    row = afe.rehearse(jnp.sum, Gaussian([3e70], 1e70), **goal).to_dict()
    assert row["missed_low"] == row["missed_high"] == [0]
