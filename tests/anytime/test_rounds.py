"""`target_rounds`, `min_batch` and the rounds of a hosted test, in compiled runs."""

import numpy as np
import pytest

import afe_jax as afe
from scripts.bench.sample_table import entries, hosted_threshold
from scripts.problems import strata
from tests.anytime.test_efficiency import CEILINGS
from tests.support import KEY, assert_rate_at_most, ever_misses, keys, only_quick, over_keys

CASE = strata()


def estimate(key, **options):
    return afe.estimate(CASE.f, CASE.oracle, key=key, args=CASE.args, history=True, **options)


def test_a_target_is_met_at_a_price():
    run = over_keys(
        lambda key, rounds, delta: estimate(key, epsilon=2e-4, target_rounds=rounds, delta=delta)
    )
    # One round is planned with no samples, so for the greatest variance that the range allows. The
    # rates are mostly near 0, so that is 67 times the limit. The proof and a margin make it 161.
    for rounds, cap in [(1, 170), (2, 2.8), (3, 2.05), (4, 1.95), (6, 1.85)]:
        result = run(keys(300), rounds, 0.01)
        assert result.ok.all() and np.mean(result.rounds <= rounds) >= 0.9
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


@pytest.mark.parametrize(
    "name", only_quick(["strata", "squared norm"], ["strata"], pytest.mark.slow)
)
def test_a_hosted_test_takes_few_rounds_and_covers(name):
    entry = entries()[f"threshold, {name}"]
    (f, oracle, args), (gap,), truth = entry.case, entry.accuracies, entry.case.truth

    @over_keys
    def run(key, delta):
        return hosted_threshold(f, oracle, truth - gap, key=key, args=args, delta=delta)

    result = run(keys(300), 0.01)
    assert np.all(result.decision == 1) and result.rounds.mean() <= 15
    # Few rounds may cost half as much again as the compiled test's ceiling.
    assert result.total_pulls.mean() < 1.5 * CEILINGS[f"threshold, {name}"][0] * entry.case.limit(
        gap
    )
    assert_rate_at_most(ever_misses(run(keys(300), 0.3), truth), 0.3)


@pytest.mark.parametrize("name", ["target_rounds", "min_batch"])
@pytest.mark.parametrize("value", [0, 2.5, np.nan])
def test_bad_settings_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        estimate(KEY, epsilon=1e-3, **{name: value})
