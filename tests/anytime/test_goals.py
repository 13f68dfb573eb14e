"""Tolerances, budgets, costs and allocations."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts.problems import Case, weighted_sum
from tests.support import KEY, assert_rate_at_most, holds, keys, over_keys

RNG = np.random.default_rng(3)
CASE = Case(lambda p: jnp.sum(p**2) - 1, afe.oracles.Bernoulli(RNG.beta(0.5, 2, 10)))


@pytest.mark.slow
def test_relative_tolerance():
    run = over_keys(
        lambda key, rtol: afe.estimate(CASE.f, CASE.oracle, key=key, rtol=rtol, delta=0.3)
    )
    for rtol in (0.9, 0.1, 1e-3):
        result = run(keys(500), rtol)
        assert result.ok.all()
        assert_rate_at_most(abs(result.value / CASE.truth - 1) > rtol, 0.3)
    assert np.median(result.total_pulls) < 1.2 * 3.8 / 1.07 * CASE.limit(
        1e-3 * abs(CASE.truth), 0.3
    )


@pytest.mark.parametrize("f", [jnp.sum, lambda mu: mu @ mu], ids=["linear", "curved"])
def test_relative_tolerance_at_zero_asks_for_epsilon(f):
    oracle = afe.oracles.Gaussian([0.0, 0.0])
    with pytest.warns(RuntimeWarning, match="Give epsilon"):
        result = afe.estimate(f, oracle, key=KEY, rtol=0.1)
    assert result.status == afe.Status.NEEDS_EPSILON and holds(result, 0)
    assert afe.estimate(f, oracle, key=KEY, rtol=0.1, epsilon=0.01).ok


@pytest.mark.parametrize("allocation", ["adaptive", "uniform"])
@pytest.mark.slow
def test_a_budget_alone_is_spent_and_never_exceeded(allocation):
    run = over_keys(
        lambda key, budget: afe.estimate(
            CASE.f, CASE.oracle, key=key, max_pulls=budget, delta=0.3, allocation=allocation
        )
    )
    for budget in (10, 11, 25, 999, 10**6, 10**12):
        result = run(keys(500), budget)
        assert result.ok.all()
        assert np.all((budget - 10 < result.total_pulls) & (result.total_pulls <= budget))
        assert_rate_at_most(~holds(result, CASE.truth), 0.3)
    gain = (
        1
        if allocation == "adaptive"
        else afe.theory.gain(CASE.f, CASE.oracle.means, CASE.oracle.scale)
    )
    best = np.sqrt(gain * CASE.limit(1.0) / budget * 2 * np.log(2 / 0.3)) / 2.576
    assert np.median(result.high - result.low) / 2 < 1.05 * best


@pytest.mark.end_to_end
def test_a_budget_that_runs_out_leaves_a_valid_interval():
    run = over_keys(
        lambda key, epsilon: afe.estimate(
            CASE.f, CASE.oracle, key=key, epsilon=epsilon, max_pulls=1e5
        )
    )
    short = run(keys(500), 1e-7)
    assert np.all(short.status == afe.Status.BUDGET_EXHAUSTED) and short.total_pulls.max() <= 1e5
    assert_rate_at_most(~holds(short, CASE.truth), 0.01)
    assert np.median(short.high - short.low) / 2 < CASE.epsilon_for(1e5 / 2.5)
    assert run(keys(500), 0.1).total_pulls.max() < 5e4


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.end_to_end
def test_costs_spread_over_a_hundredfold(linear):
    costs = np.geomspace(1, 100, 10)
    case = Case(weighted_sum, CASE.oracle, (np.ones(10),)) if linear else CASE
    epsilon = case.epsilon_for(1e7)
    run = over_keys(
        lambda key, costs: afe.estimate(
            case.f, case.oracle, key=key, epsilon=epsilon, args=case.args, costs=costs
        )
    )
    spent = np.median(run(keys(50), costs).pulls @ costs)
    assert spent < 1.8 * case.limit(epsilon, costs=costs)
    assert spent < 0.9 * np.median(run(keys(50), np.ones(10)).pulls @ costs)


@pytest.mark.end_to_end
def test_uniform_allocation_costs_the_predicted_gain():
    def pulls(allocation):
        return afe.estimate(CASE.f, CASE.oracle, key=KEY, epsilon=1e-4, allocation=allocation).pulls

    uniform, gain = pulls("uniform"), afe.theory.gain(CASE.f, CASE.oracle.means, CASE.oracle.scale)
    assert np.ptp(uniform) == 0
    assert uniform.sum() / pulls("adaptive").sum() == pytest.approx(float(gain), rel=0.05)
