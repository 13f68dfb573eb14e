"""Samples that come early, late, in excess or not at all."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.anytime.rig import (
    RATES,
    TRUTH,
    finish_study,
    new_study,
    reliability,
    summarize_round,
    summarize_to_end,
)
from tests.support import assert_rate_at_most, assert_same_run, ever_misses

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

RUNS = 150


def tell_sorted(study, counts, rng):
    for arm, count in enumerate(counts):
        study.tell(arm, np.sort(rng.random(count) < RATES[arm]))


def mean_needs(**options):
    return np.mean([summarize_to_end(new_study(**options), s).result.pulls for s in range(20)], 0)


def test_extra_samples_wait_and_are_used_first():
    study = new_study()
    study.tell(0, np.arange(50) % 2)
    assert study.reserve.tolist() == [49, 0, 0] and study.ask().tolist() == [0, 1, 1]
    assert study.result.total_pulls == 1 and "2 samples owed and 49 in reserve" in str(study)
    assert not finish_study(study).reserve.any()


def test_a_sorted_pilot_saves_its_size_and_covers():
    needs, misses, bought = mean_needs(delta=0.3), [], []
    pilot = (needs // 2).astype(int)
    for seed in range(RUNS):
        study, rng = new_study(delta=0.3, seed=seed), np.random.default_rng(seed)
        tell_sorted(study, pilot, rng)
        result = summarize_to_end(study, seed + RUNS).result
        misses.append(ever_misses(result, TRUTH))
        bought.append(result.total_pulls + study.reserve.sum() - pilot.sum())
    assert_rate_at_most(misses, 0.15)  # half of δ is what a right constant gives
    assert needs.sum() - np.mean(bought) > 0.8 * pilot.sum()


def test_the_plan_does_not_see_the_values_in_reserve():
    asked = []
    for value in (0, 1):
        study = new_study(min_batch=50)
        study.tell(0, np.full(5000, value))
        asked.append(study.ask().tolist())
    assert asked[0] == asked[1]


def test_a_summary_is_taken_whole_but_never_past_the_budget():
    study = new_study(max_pulls=1000)
    study.tell_summary(0, 300, 0.3)
    study.tell_summary(1, 5000, 0.05)
    result = summarize_to_end(study).result
    assert study.reserve.tolist() == [0, 5000, 0]
    assert result.pulls[0] >= 300 and result.total_pulls <= 1000


@pytest.mark.parametrize("guarantee", ["proved", "normal"])
@pytest.mark.parametrize("spare", [0, 100])
@pytest.mark.parametrize("summaries", [(), (1,), (0, 1, 2)])
def test_earlier_data_is_all_used_when_the_budget_ends(guarantee, spare, summaries):
    counts, rng = np.array([60, 700, 140]), np.random.default_rng(0)
    study = new_study(epsilon=None, max_pulls=900 + spare, guarantee=guarantee)
    for arm, count in enumerate(counts):
        samples = rng.random(count) < RATES[arm]
        if arm in summaries:
            study.tell_summary(arm, count, samples.mean())
        else:
            study.tell(arm, samples)
    result = summarize_to_end(study).result
    assert result.total_pulls == 900 + spare and (result.pulls >= counts).all()
    assert result.ok and result.low < TRUTH < result.high and not study.reserve.any()


@pytest.mark.parametrize("spare", [0, 7, 500])
def test_earlier_data_is_all_used_when_the_money_ends(spare):
    counts, costs = np.array([60, 700, 140]), np.array([5, 1, 2])
    study = new_study(epsilon=None, costs=costs, max_cost=counts @ costs + spare)
    tell_sorted(study, counts, np.random.default_rng(0))
    result = summarize_to_end(study).result
    assert 0 <= (result.pulls - counts) @ costs <= spare and (result.pulls >= counts).all()
    assert result.ok and result.low < TRUTH < result.high


def test_betting_draws_follow_earlier_data_that_fills_the_budget():
    study = afe.Study(jnp.mean, 3, afe.noise.Bounded(0, 1), max_pulls=4000, method="betting")
    tell_sorted(study, [400, 3000, 600], np.random.default_rng(0))
    result = finish_study(study).result
    assert study.reserve.sum() < 3 * 4000**0.5 and result.low < np.mean(RATES) < result.high


@pytest.mark.slow
def test_earlier_data_against_the_plan_covers():
    misses = []
    for seed in range(RUNS):
        study = new_study(epsilon=None, max_pulls=3000, delta=0.3, seed=seed)
        tell_sorted(study, [300, 2200, 500], np.random.default_rng(seed))
        assert study.done and study.result.high - study.result.low < 0.25
        misses.append(ever_misses(study.result, TRUTH))
    assert_rate_at_most(misses, 0.15)


@pytest.mark.parametrize(("kept", "most"), [(0.9, 1.3), (0.3, 4.5)])
def test_short_rounds_cover_and_cost_little(kept, most):
    misses, requests = [], np.zeros(RUNS)
    for seed in range(RUNS if kept > 0.5 else RUNS // 3):
        study, rng = new_study(delta=0.3), np.random.default_rng(seed)
        while not study.done:
            requests[seed] += study.ask().sum()
            summarize_round(study, rng, kept)
            study.close_round()
        assert study.result.ok
        misses.append(ever_misses(study.result, TRUTH))
    assert_rate_at_most(misses, 0.15)
    assert requests.sum() / len(misses) < most * mean_needs(delta=0.3).sum()


def test_an_arm_that_misses_a_round_is_not_left_out_of_the_interval():
    means, misses = np.array([0.9, 0.1]), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        study = afe.Study(jnp.sum, 2, afe.noise.Bounded(0, 1), epsilon=0.02, delta=0.3)
        while not study.done:
            is_away = study.result.rounds in (1, 4, 5)
            for arm, count in list(enumerate(study.ask()))[is_away:]:
                study.tell(arm, rng.random(count) < means[arm])
            study.close_round()
        assert study.result.ok and study.result.total_pulls < 12_000
        misses.append(ever_misses(study.result, 1.0))
    assert_rate_at_most(misses, 0.15)


def test_closing_an_empty_round_does_nothing():
    study = new_study()
    summarize_round(study, np.random.default_rng(0))
    owed = study.ask()
    study.close_round()
    study.close_round()
    assert study.result.rounds == 1 and study.ask().tolist() == owed.tolist()


@pytest.mark.slow
def test_min_batch_holds_beyond_the_reserve_and_covers():
    misses = []
    for seed in range(RUNS):
        study, rng = new_study(delta=0.3, min_batch=400, seed=seed), np.random.default_rng(seed)
        tell_sorted(study, [30, 0, 100], rng)
        while not study.done:
            assert study.ask().sum() >= 400
            summarize_round(study, rng)
        assert study.result.total_pulls < 8000
        misses.append(ever_misses(study.result, TRUTH))
    assert_rate_at_most(misses, 0.15)


def test_the_same_samples_cannot_be_told_twice(tmp_path):
    study, samples = new_study(), np.random.default_rng(0).random(500) < 0.3
    study.tell(0, samples)
    study.save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", reliability)
    with pytest.raises(ValueError, match="told before"):
        study.tell(0, samples)
    for chance_may_repeat in (np.sort(samples), np.zeros(500), np.arange(500) % 2, samples[:9]):
        study.tell(0, chance_may_repeat)
        study.tell(0, chance_may_repeat)
    assert study.reserve[0] == 500 + 2 * 1509 - 1


def test_more_than_a_finite_arm_has_is_refused():
    study = afe.Study(jnp.sum, 2, afe.noise.Bounded(0, 1), epsilon=0.1, sizes=[5, 9])
    study.tell(0, [1, 0, 1])
    with pytest.raises(ValueError, match="only 2 items left"):
        study.tell(0, [1, 0, 1])


def test_the_reserve_and_its_order_are_saved(tmp_path):
    study = new_study(seed=7)
    tell_sorted(study, [900, 0, 500], np.random.default_rng(0))
    study.tell_summary(1, 40, 0.05)
    study.tell_summary(1, 60, 0.1)
    study.tell_summary(1, 50, 0.04)
    study.ask()
    study.save(tmp_path / "run.npz")
    loaded = afe.Study.load(tmp_path / "run.npz", reliability)
    assert loaded.reserve.tolist() == study.reserve.tolist() and study.reserve.any()
    assert_same_run(finish_study(loaded).result, finish_study(study).result)


def test_the_printed_forecast_is_about_right():
    study, rng = new_study(epsilon=0.002), np.random.default_rng(0)
    while study.result.total_pulls < 30_000:
        summarize_round(study, rng)
    so_far, printed = study.result, str(study).replace(",", "")
    samples, rounds = map(int, re.search(r"(\d+) more samples in (\d+) round", printed).groups())
    result = summarize_to_end(study, 1).result
    assert samples == pytest.approx(result.total_pulls - so_far.total_pulls, rel=0.25)
    assert abs(rounds - (result.rounds - so_far.rounds)) <= 2
