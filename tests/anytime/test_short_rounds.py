"""Batches that stop at their first failure, so that their size depends on their values."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._problem.batches import read_batch
from afe_jax._problem.goal import Estimate
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax._run import steps
from afe_jax.anytime import confidence
from afe_jax.anytime.method import Anytime
from tests.support import assert_rate_at_most, ever_misses, keys, only_quick, over_keys

RATES, ROWS, LONGEST = np.array([0.1, 0.05, 0.2]), 600, 64
DELTA, EPSILON, MOST_ROUNDS = 0.3, 0.03, 400
FUNCTIONS = {"affine": jnp.mean, "curved": lambda p: p @ p / 0.7}


def until_failure(key, seen, request, is_finite):
    """Each arm's request, cut after its first failure or at LONGEST samples."""
    passed = jnp.arange(LONGEST)[None]
    failures_left = jnp.round(ROWS * RATES - seen.count * seen.mean)
    hazard = failures_left[:, None] / jnp.maximum(ROWS - seen.count[:, None] - passed, 1)
    fails = jax.random.uniform(key, hazard.shape) < (hazard if is_finite else RATES[:, None])
    first = jnp.where(fails.any(axis=1), fails.argmax(axis=1) + 1, jnp.inf)
    count = jnp.minimum(jnp.minimum(request, LONGEST), first)
    mean = jnp.where(count == first, 1 / first, 0)
    return Moments(count=count, mean=mean, sum_squares=count * mean * (1 - mean))


@pytest.mark.parametrize("is_finite", [False, True], ids=["with", "without replacement"])
@pytest.mark.parametrize("name", only_quick(FUNCTIONS, ["affine"], pytest.mark.slow))
@pytest.mark.slow
def test_every_round_covers(name, is_finite):
    f, oracle = FUNCTIONS[name], afe.oracles.Bernoulli(RATES)
    if is_finite:
        rows = np.arange(ROWS) < ROWS * RATES[:, None]
        oracle = afe.oracles.Population(rows.ravel(), np.arange(3 * ROWS) // ROWS)
    problem = Problem(f, oracle, delta=DELTA)
    schedule = Schedule(3, None, None, None, is_hosted=True)
    method, truth = Anytime(problem, Estimate(problem, EPSILON, None), schedule), f(RATES)

    @over_keys
    def run(key, stops, bets_again):
        def one_round(carry):
            state = steps.plan(method, carry[0])
            seen, request, index = state.seen, state.progress.request, state.progress.rounds
            short = until_failure(jax.random.fold_in(key, index), seen, request, is_finite)
            whole = oracle.draw_next(key, index, seen.count, request)
            whole = replace(read_batch(problem, request, whole)[0], extremes=None)
            batch = select(stops, short, whole)
            if name == "affine" and not is_finite:
                state = select(bets_again, method.accept(state, batch.count), state)
            state = method.take(state, batch)
            box = confidence.find_box(problem, state, DELTA)
            missed = (truth < state.progress.low) | (state.progress.high < truth)
            left_box = ((box.low > RATES + 1e-12) | (box.high < RATES - 1e-12)).any()
            return state, carry[1] | missed, carry[2] | left_box

        def goes_on(carry):
            return carry[0].progress.running & (carry[0].progress.rounds < MOST_ROUNDS)

        return jax.lax.while_loop(goes_on, one_round, (method.start(), False, False))

    state, missed, left_box = run(keys(500), True, False)
    assert np.all(state.progress.status == afe.Status.CONVERGED)
    assert_rate_at_most(missed, DELTA)
    assert_rate_at_most(left_box, DELTA / 2)
    # The slowest arm delivers a quarter of what the quickest does, which sets the worst waste.
    whole = run(keys(500), False, False)[0]
    assert state.seen.count.sum() < RATES.max() / RATES.min() * whole.seen.count.sum()
    if name == "affine" and not is_finite:  # weights for the counts that came are what goes wrong
        assert run(keys(500), True, True)[1].mean() > DELTA


@pytest.mark.parametrize("sizes", [None, ROWS], ids=["with", "without replacement"])
def test_a_study_stays_certified(sizes):
    misses = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = rng.permuted(np.arange(ROWS) < ROWS * RATES[:, None], axis=1)
        rows = rows if sizes else rng.random((3, 10_000)) < RATES[:, None]
        goal = {"epsilon": 2 * EPSILON, "delta": DELTA, "sizes": sizes}
        study, told = afe.Study(jnp.mean, 3, afe.noise.Bounded(0, 1), **goal), [0, 0, 0]
        while not study.done:
            for arm, count in enumerate(study.ask()):
                batch = rows[arm, told[arm] : told[arm] + count]
                batch = batch[: batch.argmax() + 1] if batch.any() else batch
                study.tell(arm, batch)
                told[arm] += len(batch)
            study.close_round()
        assert study.result.ok and study.result.certified and sum(told) < 1000
        misses.append(ever_misses(study.result, RATES.mean()))
    assert_rate_at_most(misses, DELTA / 2)
