"""Each end of the bootstrap's interval misses about as often as it should, and no less."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.oracles import Bernoulli
from scripts import curved
from tests.support import KEY, assert_rate_at_most

PLANT = curved.problems()["plant"]
TRUTH = float(PLANT.f(PLANT.means))
SLACK = 1.15  # it is approximate, so an end may miss this many times its share of δ


def rehearse(f, oracle, runs, **options):
    options = {"guarantee": "bootstrap", "progress": False, "key": KEY, "delta": 0.3} | options
    return afe.rehearse(f, oracle, runs=runs, **options)


def assert_each_end(result, truth, share, least=0.6):
    for misses in (result.low > truth, result.high < truth):
        assert_rate_at_most(misses, SLACK * share)
        assert misses.mean() >= least * share


@pytest.fixture(scope="module")
def on_a_budget():
    return rehearse(PLANT.f, PLANT.oracle, 600, over={"max_pulls": [600, 1e9]})


@pytest.mark.parametrize(("row", "budget", "most_cost"), [(0, 600, 1.3), (1, 1e9, 1.15)])
def test_a_budget(on_a_budget, row, budget, most_cost):
    result = on_a_budget.results[row]
    assert_each_end(result, TRUTH, 0.15)
    assert on_a_budget.to_dict()["cost"][row] < most_cost
    assert result.ok.all() and (result.total_pulls == budget).all() and (result.rounds == 4).all()
    assert result.method == "bootstrap" and not result.certified.any()
    assert np.mean(result.value > TRUTH) == pytest.approx(0.5, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{"epsilon": 0.004}, {"rtol": 0.004}])
def test_a_tolerance(goal):
    table = rehearse(PLANT.f, PLANT.oracle, 600, **goal)
    (result,), row = table.results, table.to_dict()
    assert_each_end(result, TRUTH, 0.15)
    assert result.ok.all() and (result.high - result.low <= 0.008).all()
    assert row["cost"][0] < 1.4 and row["rounds"][0] < 6


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_side_gets_all_of_delta(side):
    (result,) = rehearse(PLANT.f, PLANT.oracle, 600, max_pulls=3000, side=side).results
    misses = result.low > TRUTH if side == "lower" else result.high < TRUTH
    assert 0.22 < misses.mean() < 0.37


@pytest.mark.slow
def test_a_threshold_is_wrong_at_most_delta_of_the_time():
    over = {"tau": [TRUTH, TRUTH - 0.01]}
    tied, clear = rehearse(PLANT.f, PLANT.oracle, 200, over=over, max_pulls=20_000).results
    for wrong in (tied.decision > 0, tied.decision < 0):
        assert_rate_at_most(wrong, 0.15)
    assert np.mean(tied.decision != 0) > 0.1
    # A sampler that knew the gap would need 2,400 at the z of a sixth look, and rounds overshoot.
    assert np.mean(clear.decision == 1) > 0.9 and clear.total_pulls.mean() < 2 * 2400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_cost"),
    [("20 in series", 1.15), ("three must fail", 1.75), ("kappa", 1.15)],
)
def test_a_problem_on_which_the_delta_method_fails(name, most_cost):
    f, means, budget = problem = curved.problems()[name]
    table = rehearse(f, problem.oracle, 500, max_pulls=budget, delta=0.05)
    assert_each_end(table.results[0], float(f(means)), 0.025, least=0.2)
    assert table.to_dict()["cost"][0] < most_cost


def distance(p):
    gaps = p - curved.BINS
    return {"squares": jnp.sum(gaps**2), "absolute": jnp.abs(gaps).mean(), "range": jnp.ptp(gaps)}


@pytest.mark.slow
def test_a_truth_that_is_the_least_value_of_f():
    (result,) = rehearse(distance, Bernoulli(curved.BINS), 100, max_pulls=2000).results
    for name, typical in [("squares", 0.02), ("absolute", 0.04), ("range", 0.15)]:
        assert_rate_at_most(result.low[name] > 0, 0.05 * SLACK)
        assert result.low[name].min() > -1e-6 and np.median(result.high[name]) < typical


@pytest.mark.slow
def test_data_on_the_flat_side_of_a_clip():
    means = np.array([0.32, 0.8, 0.7])
    (result,) = rehearse(curved.prevalence, Bernoulli(means), 400, max_pulls=300).results
    assert np.mean(jax.vmap(curved.prevalence)(result.means) == 0) > 0.25
    # The truth gives a 0 in over 15% of runs, so no data rule it out as too high.
    assert_each_end(result, 0.04, 0.15, least=0)
    assert np.mean(result.low > 0.04) > 0.3 * 0.15 and np.median(result.high) < 0.25


@pytest.mark.slow
def test_a_pole_that_is_far_from_the_data_does_not_widen_the_interval():
    """The denominator is about six standard errors from 0, and the path goes on for fourteen."""
    oracle = Bernoulli([0.5, 0.4, 0.6, 0.3])
    (result,) = rehearse(
        lambda p: (p[0] - p[1]) / (p[2] - p[3]), oracle, 300, max_pulls=800
    ).results
    assert_each_end(result, 1 / 3, 0.15)
    delta_method = 2 * 1.036 * np.sqrt((0.49 + 0.45 / 9) / 200) / 0.3  # on equal counts
    assert np.quantile(result.high - result.low, 0.75) < 1.5 * delta_method


@pytest.mark.slow
def test_a_users_rule_is_replayed():
    """This rule starves an arm that has looked quiet, which biases the means."""
    options = {"max_pulls": 600, "allocation": lambda gradient, deviation, counts: deviation**4}
    (result,) = rehearse(jnp.mean, Bernoulli(np.full(20, 0.9)), 500, **options).results
    # The replays start from arms that look apart, so they show most of that bias but not all.
    bias = result.means.mean() - 0.9
    assert bias > 0.01 and abs(result.value.mean() - 0.9) < bias / 3
    assert_rate_at_most((result.low > 0.9) | (result.high < 0.9), SLACK * 0.3)


@pytest.mark.slow
def test_two_thousand_arms_with_a_large_bias():
    rates = np.random.default_rng(0).beta(0.4, 0.8, 2000)
    truth = np.mean(rates**4)
    table = rehearse(lambda p: jnp.mean(p**4), Bernoulli(rates), 8, max_pulls=16_000, delta=0.01)
    (result,) = table.results
    assert ((result.low < truth) & (truth < result.high)).all() and table.to_dict()["cost"][0] < 3


@pytest.mark.slow
def test_a_table_is_on_the_safe_side_and_exact_once_used_up():
    sizes, rates = [150, 3000, 3000], PLANT.means
    values = np.concatenate([np.arange(n) < p * n for n, p in zip(sizes, rates, strict=True)])
    rows = afe.oracles.Population(values, np.repeat([0, 1, 2], sizes), afe.noise.Bounded(0, 1))
    some, whole = rehearse(PLANT.f, rows, 150, over={"max_pulls": [1500, 10_000]}).results
    assert_each_end(some, TRUTH, 0.15, least=0.3)
    assert (some.total_pulls == 1500).all() and (whole.pulls == np.array([sizes])).all()
    assert (whole.low <= TRUTH).all() and np.ptp([whole.low, whole.high]) < 1e-12
