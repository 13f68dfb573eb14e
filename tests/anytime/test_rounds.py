"""`target_rounds` and `min_batch`, in compiled runs."""

import numpy as np
import pytest

import afe_jax as afe
from scripts.problems import strata
from tests.support import KEY, assert_rate_at_most, ever_misses, keys, over_keys

CASE = strata()


def estimate(key, **options):
    return afe.estimate(CASE.f, CASE.oracle, key=key, args=CASE.args, history=True, **options)


def test_a_target_is_met_at_a_price():
    run = over_keys(
        lambda key, rounds, delta: estimate(key, epsilon=2e-4, target_rounds=rounds, delta=delta)
    )
    for rounds, cap in [(1, 170), (2, 2.8), (3, 2.05), (4, 1.95), (6, 1.85)]:
        result = run(keys(300), rounds, 0.01)
        assert result.ok.all() and np.mean(result.rounds <= rounds) >= (
            0.85 if rounds == 3 else 0.9
        )
        assert result.total_pulls.mean() < cap * CASE.limit(2e-4)
        assert_rate_at_most(ever_misses(run(keys(300), rounds, 0.3), CASE.truth), 0.15)


def test_no_round_is_below_min_batch_until_the_budget_ends():
    run = over_keys(
        lambda key, budget: estimate(key, epsilon=1e-3, delta=0.3, min_batch=5000, max_pulls=budget)
    )
    result = run(keys(300), 1e9)
    sizes = np.diff(result.history.pulls, prepend=0)
    assert result.ok.all() and sizes[sizes > 0].min() >= 5000
    assert result.total_pulls.mean() < 40_000
    assert_rate_at_most(ever_misses(result, CASE.truth), 0.15)
    assert np.all(run(keys(300), 7000.0).total_pulls == 7000)


@pytest.mark.parametrize("name", ["target_rounds", "min_batch"])
@pytest.mark.parametrize("value", [0, 2.5, np.nan])
def test_bad_settings_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        estimate(KEY, epsilon=1e-3, **{name: value})
