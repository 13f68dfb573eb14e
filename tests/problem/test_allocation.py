"""Fixed weights and rules steer the samples, and no rule can break the guarantee."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from afe_jax.noise import Bounded
from afe_jax.oracles import Bernoulli, Callback, Gaussian, Population
from tests.support import (
    KEY,
    assert_rate_at_most,
    assert_same_run,
    holds,
    keys,
    one_by_one,
    only_quick,
)

RATES, SLOPES = np.array([0.5, 0.1, 0.02]), np.array([0.7, 0.2, -0.1])
TRUTH = SLOPES @ RATES
METHODS = {
    "anytime": {"method": "anytime"},
    "betting": {"method": "betting"},
    "normal": {"guarantee": "normal"},
}


def f(mu):
    return SLOPES @ mu


def neyman(gradient, deviation, counts):
    return jnp.abs(gradient) * deviation


def shares(result):
    pulls = np.asarray(result.pulls).reshape(-1, 3).sum(axis=0)
    return pulls / pulls.sum()


@cache
def runs(name):
    """One program for many rules: Neyman's, times `keep`, plus `add`, which may take turns."""

    def run(key, keep, add, turns):
        def rule(gradient, deviation, counts):
            turn = (turns * counts.sum()).astype(int)
            return keep * neyman(gradient, deviation, counts) + jnp.roll(add, turn)

        goal = {"epsilon": 0.06, "delta": 0.3, **METHODS[name]}
        return afe.estimate(f, Bernoulli(RATES), key=key, allocation=rule, **goal)

    return partial(one_by_one(run), keys(150))


@pytest.mark.parametrize("name", only_quick(METHODS, ["anytime"], pytest.mark.slow))
def test_a_bad_rule_ends_and_covers(name):
    good = runs(name)(1.0, np.zeros(3), 0)
    # Arm 0 has 83% of Neyman's shares, and the floor leaves it 0.66%: 126 times fewer.
    bad = {
        "zeros": ([0, 0, 0], 0, 3), "NaN": ([np.nan] * 3, 0, 3), "negative": ([-1, -2, -3], 0, 3),
        "the wrong arm": ([0, 0, 1], 0, 126), "infinite": ([1, np.inf, np.nan], 0, 126),
        "erratic": ([0, 0, 1], 1, 126),
    }  # fmt: skip
    for rule, (add, turns, most) in bad.items():
        result = runs(name)(0.0, np.array(add, float), turns)
        assert result.ok.all() and result.certified.all() == (name != "normal"), rule
        assert (result.high - result.low <= 0.12 * (1 + 1e-9)).all(), rule
        assert_rate_at_most(~holds(result, TRUTH), 0.3)
        if (name, rule) != ("normal", "erratic"):  # its high end misses 21%, and its low end 6%
            assert_rate_at_most(result.low > TRUTH, 0.15)
            assert_rate_at_most(result.high < TRUTH, 0.15)
        ratio = result.total_pulls.mean() / good.total_pulls.mean()
        assert 1.2 < ratio < most, (rule, ratio)


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", METHODS)
def test_weights_are_followed_under_vmap(name):
    def run(weights):
        goal = {"max_pulls": 20_000, **METHODS[name]}
        return afe.estimate(f, Bernoulli(RATES), key=KEY, allocation=weights, **goal)

    weights = np.array([[1, 1, 2], [6, 3, 1], [1, -1, 1], [0, 0, 0]])
    result = jax.vmap(run)(weights)
    wanted = [[0.25, 0.25, 0.5], [0.6, 0.3, 0.1]]
    np.testing.assert_allclose(result.pulls[:2] / 20_000, wanted, atol=0.015)
    assert (
        holds(result, TRUTH)[:2].all() and (result.status[2:] == afe.Status.INVALID_ARGUMENT).all()
    )


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", ["anytime", "betting"])
def test_a_rule_on_a_callback_sees_the_users_numbers(name):
    rng, seen = np.random.default_rng(0), []

    def rule(*per_arm):
        jax.debug.callback(lambda *x: seen.append(np.array(x)), *per_arm)
        return neyman(*per_arm)

    oracle = Callback(lambda arm, count: 10.0 * (rng.random(count) < RATES[arm]), 3, Bounded(0, 10))
    result = afe.estimate(f, oracle, epsilon=0.03, allocation=rule, method=name)
    gradient, deviation, counts = seen[-1]
    scale = 10 * np.sqrt(RATES * (1 - RATES))
    np.testing.assert_allclose(gradient, SLOPES)
    np.testing.assert_allclose(deviation, scale, rtol=0.15)
    assert (counts <= result.pulls).all() and counts.sum() > result.total_pulls / 2
    np.testing.assert_allclose(
        shares(result), abs(SLOPES) * scale / (abs(SLOPES) @ scale), atol=0.03
    )
    assert result.certified and holds(result, 10 * TRUTH)


@pytest.mark.end_to_end
def test_a_rule_is_read_afresh_and_in_the_users_units():
    favoured = np.array([8.0, 1, 1])

    def rule(gradient, deviation, counts):
        return favoured * jnp.isclose(deviation / 1e100, 1) * jnp.isclose(gradient, SLOPES)

    for arm in (0, 2):
        favoured = np.roll(favoured, arm)
        oracle = Gaussian(RATES, 1e100)
        result = afe.estimate(f, oracle, key=KEY, epsilon=1e98, allocation=rule)
        assert shares(result)[arm] == pytest.approx(0.8, abs=0.01)


@pytest.mark.end_to_end
def test_weights_are_matched_by_label_and_serve_several_outputs():
    values, arms = np.random.default_rng(0).random(30_000), np.repeat(["b", "a", "c"], 10_000)
    oracle, weights = Population(values, arms, Bounded(0, 1)), pd.Series({"c": 1, "a": 6, "b": 3})
    result = afe.estimate(jnp.cumsum, oracle, key=KEY, max_pulls=3000, allocation=weights)
    np.testing.assert_allclose(shares(result), [0.6, 0.3, 0.1], atol=0.02)
    with pytest.raises(ValueError, match=r"A rule for allocation takes.*Give fixed weights"):
        afe.estimate(jnp.cumsum, oracle, key=KEY, max_pulls=3000, allocation=neyman)


@pytest.mark.parametrize(
    ("allocation", "error", "message"),
    [
        ("neyman", ValueError, "'adaptive' or 'uniform'"),
        (None, ValueError, "'adaptive' or 'uniform'"),
        ([1, 2], ValueError, "a weight for each of the 3 arms"),
        (0.5, ValueError, "a weight for each of the 3 arms"),
        ([1, -1, 1], ValueError, r"allocation\[1\] is -1"),
        ([0, 0, 0], ValueError, "sum of allocation must be positive"),
        (lambda gradient: gradient, TypeError, r"calls allocation\(gradient, deviation, counts\)"),
        (lambda g, d, c: np.sqrt(d), TypeError, "Write it with jax.numpy"),
        (lambda g, d, c: c.argmin(), ValueError, r"must return shape \(3,\)"),
        (lambda g, d, c: None, TypeError, "weights of a rule must hold real numbers"),
    ],
)
def test_a_bad_allocation_is_refused(allocation, error, message):
    with pytest.raises(error, match=message):
        afe.estimate(f, Bernoulli(RATES), key=KEY, epsilon=0.1, allocation=allocation)


@pytest.mark.parametrize("allocation", [neyman, [1, 2, 3]])
def test_the_papers_algorithms_refuse_a_rule(allocation):
    with pytest.raises(ValueError, match=r"of your own, use afe\.estimate"):
        afe.paper.estimate(f, Bernoulli(RATES), key=KEY, epsilon=0.1, allocation=allocation)


def advance(study, is_wrong, rounds=99):
    while not study.done and (rounds := rounds - 1) >= 0:
        rows = study.ask_rows()
        study.tell_rows(rows, is_wrong[rows])
    return study.result


@pytest.mark.end_to_end
@pytest.mark.parametrize("method", ["anytime", "betting"])
@pytest.mark.parametrize("allocation", [neyman, {"c": 1, "a": 6, "b": 3}], ids=["rule", "weights"])
def test_a_saved_study_keeps_its_allocation(method, allocation, tmp_path):
    arms, path = np.repeat(["a", "b", "c"], 20_000), tmp_path / "study.npz"
    is_wrong = np.random.default_rng(0).random(arms.size) < np.repeat(RATES, 20_000)
    goal = {"max_pulls": 3000, "allocation": allocation, "method": method}
    study = afe.Study.from_rows(f, arms, Bounded(0, 1), **goal)
    advance(study, is_wrong, rounds=2)
    study.save(path)

    right, wrong = (neyman, None) if callable(allocation) else (None, neyman)
    with pytest.raises(ValueError, match=r"Give it again: allocation=|Leave allocation= out"):
        afe.Study.load(path, f, allocation=wrong)
    result = advance(afe.Study.load(path, f, allocation=right), is_wrong)
    assert_same_run(result, advance(study, is_wrong))
    wanted = [0.825, 0.141, 0.033] if callable(allocation) else [0.6, 0.3, 0.1]
    np.testing.assert_allclose(shares(result), wanted, atol=0.04)


@pytest.mark.end_to_end
def test_weights_for_a_metric_are_matched_to_the_items():
    items = pd.Index([f"item {i}" for i in range(2000)])
    weights = pd.Series(np.where(np.arange(2000) < 1000, 9, 1), items)[::-1]
    study = afe.Study.from_metric(
        jnp.mean, items, Bounded(0, 1), max_pulls=200, target_rounds=1, allocation=weights
    )
    assert np.mean(weights[study.ask_rows()] == 9) == pytest.approx(0.9, abs=0.07)
