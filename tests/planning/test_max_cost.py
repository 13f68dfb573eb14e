"""A budget in the units of costs."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.planning.test_sides import COINS, RATES, Delta
from tests.support import KEY, assert_rate_at_most, keys, over_keys

UNIT = afe.noise.Bounded(0, 1)
COSTS = np.array([0.7, 30.1, 4.0])
METHODS = {
    "anytime": (jnp.prod, {}),
    "normal": (jnp.prod, {"guarantee": "normal"}),
    "bootstrap": (jnp.prod, {"guarantee": "bootstrap"}),
    "betting": (jnp.sum, {"method": "betting"}),
    "own": (jnp.prod, {"method": Delta()}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_money_is_spent_and_never_exceeded(name):
    f, options = METHODS[name]
    options = {"costs": COSTS, "delta": 0.3, **options}
    run = over_keys(
        lambda key, money, pulls: afe.estimate(
            f, COINS, key=key, max_cost=money, max_pulls=pulls, **options
        )
    )
    for money in (35.0, 333.3, 5e3, 4e6):
        result = run(keys(100), money, 1e9)
        spent = np.asarray(result.pulls) @ COSTS
        assert (spent <= money).all() and (spent > money - COSTS.sum() - 1e-3).all()
        if money > 1000:
            assert result.ok.all()
            assert_rate_at_most(result.low > f(RATES), 0.15)
            assert_rate_at_most(result.high < f(RATES), 0.15)
    for pulls in (300, 700, 1000):  # either limit may come first
        result = run(keys(100), 5e3, pulls)
        assert (result.total_pulls <= pulls).all() and (result.pulls @ COSTS <= 5e3).all()
    assert (run(keys(100), 20.0, 1e9).status == afe.Status.INVALID_ARGUMENT).all()


def finish(study, rng):
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell(arm, rng.random(count) < RATES[arm])
    return np.asarray(study.result.pulls) @ [1, 20, 3]


@pytest.mark.parametrize(
    "method", ["anytime", pytest.param("betting", marks=pytest.mark.end_to_end)]
)
def test_a_study_keeps_its_budget_in_a_file_and_can_raise_it(method, tmp_path):
    rng, goal = np.random.default_rng(0), {"epsilon": 0.05, "costs": [1, 20, 3], "method": method}
    afe.Study(jnp.sum, 3, UNIT, max_cost=2000, **goal).save(tmp_path / "study")
    study = afe.Study.load(tmp_path / "study", jnp.sum)
    assert 1976 < finish(study, rng) <= 2000
    assert "BUDGET_EXHAUSTED" in study.result.message and "max_cost" in study.result.message
    with pytest.raises(ValueError, match="max_cost must cover"):
        study.refine(max_cost=1000)
    study.refine(max_cost=5000)
    assert 4976 < finish(study, rng) <= 5000
    study.refine(max_cost=None)
    assert finish(study, rng) > 5000 and study.result.ok


@pytest.mark.end_to_end
def test_items_that_were_known_are_not_paid_for(tmp_path):
    rng = np.random.default_rng(0)
    values, costs, bought = rng.random(2000) < 0.3, rng.integers(1, 9, 2000), []
    study = afe.Study.from_metric(jnp.mean, 2000, UNIT, costs=costs, max_cost=600)
    study.tell_rows(np.arange(500), values[:500], earlier=True)
    for money in (600, 900):
        study.refine(max_cost=money)
        while not study.done:
            bought += study.ask_rows().tolist()
            study.save(tmp_path / "study")
            study = afe.Study.load(tmp_path / "study", jnp.mean)
            study.tell_rows(rows := study.ask_rows(), values[rows])
        assert money - 8 < costs[bought].sum() <= money
    before = study.result
    study.correct_rows(bought[:1], values[bought[:1]])  # plays every round again
    np.testing.assert_allclose([study.result.low, study.result.high], [before.low, before.high])


def test_a_budget_that_buys_nothing_is_refused():
    for method, money in [("anytime", 34), ("anytime", 1), ("betting", 30)]:
        with pytest.raises(ValueError, match=r"Anything over 34\.8 pays for a sample of each arm"):
            afe.estimate(jnp.sum, COINS, key=KEY, costs=COSTS, max_cost=money, method=method)
    assert afe.Study(jnp.sum, 3, UNIT, costs=COSTS, max_cost=34.81).ask().tolist() == [1, 1, 1]
    for money in (0, -1, np.nan):
        with pytest.raises(ValueError, match="max_cost must be"):
            afe.Study(jnp.sum, 3, UNIT, max_cost=money)
