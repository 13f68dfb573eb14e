"""Misses, counted over all rounds, are at most δ, and the intervals are not wide for it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax.noise import Bounded
from afe_jax.oracles import Bernoulli, Items, Population
from tests.support import assert_rate_at_most, ever_misses, keys, one_by_one

RUNS, STUDIES = 1000, 500
RNG = np.random.default_rng(0)
STRATUM = RNG.choice(3, 150, p=[0.6, 0.3, 0.1])
SKEWED = np.minimum(RNG.pareto(1.5, 3000) / 50, 1)
WRONG = RNG.random(150) < np.array([0.05, 0.4, 0.9])[STRATUM]
SHARES, RATES = np.bincount(STRATUM) / 150, np.array([0.02, 0.3, 0.9])
SCORES = RNG.beta(0.3, 1.5, 400)
LABELS = RNG.random(400) < 1 - SCORES  # the predictions are the wrong way round


def recall(p):
    return SHARES[1:] @ p[1:] / (SHARES @ p)


def missed_ends(result, truth):
    """Whether the lower end was ever too high, and whether the upper was ever too low."""
    return (result.history.low > truth).any(axis=-1), (result.history.high < truth).any(axis=-1)


def limit_width(f, means, scale, budget):
    """The standard error of a sampler that knew the gradient and the variances."""
    return np.sum(np.abs(jax.grad(f)(np.asarray(means, float))) * scale) / budget**0.5


def coins(f, rates, budget):
    error = limit_width(f, rates, np.sqrt(rates * (1 - rates)), budget)
    return f, Bernoulli(rates), {"max_pulls": budget}, f(rates), error


# f, the oracle, the goal, the truth, a textbook standard error, and the cap on the width over it.
# The caps are those of the benchmarks' nearest rows, or 2 where a few values decide the error:
# rare events, a long tail, or the last rows of a table.
CASES = {
    "a rare event": (*coins(jnp.mean, np.array([0.01]), 200), 2),
    "a ratio": (*coins(recall, RATES, 100), 2),
    "fewer samples than arms": (
        jnp.mean, Bernoulli(np.arange(200) % 2), {"max_pulls": 60}, 0.5, 0.5 / 60**0.5, 1.45
    ),
    "skewed values": (
        jnp.mean, Population(SKEWED, np.zeros(3000), Bounded(0, 1)), {"max_pulls": 150},
        SKEWED.mean(), SKEWED.std() / 150**0.5, 2,
    ),
    "a used-up table": (
        lambda p: SHARES @ p, Population(WRONG, STRATUM, Bounded(0, 1)), {"max_pulls": 130},
        WRONG.mean(), WRONG.std() * (1 / 130 - 1 / 150) ** 0.5, 2,
    ),
    "bad predictions": (
        jnp.mean, Items(LABELS, Bounded(0, 1), SCORES), {"max_pulls": 80},
        LABELS.mean(), 0.5 / 80**0.5, 2,
    ),
}  # fmt: skip


def test_each_end_of_a_ratio_covers_at_a_large_delta():
    f, oracle, goal, truth, error, cap = CASES["a ratio"]

    def run(key):
        return afe.estimate(f, oracle, key=key, delta=0.3, method="betting", history=True, **goal)

    result = one_by_one(run)(keys(300, seed=1))
    assert result.ok.all() and result.certified.all()
    for misses in missed_ends(result, truth):
        assert_rate_at_most(misses, 0.15)
    assert np.mean(result.high - result.low) <= 2 * cap * stats.norm.isf(0.15) * error


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_covers_and_is_narrow(name):
    f, oracle, goal, truth, error, cap = CASES[name]

    def run(key, delta):
        return afe.estimate(f, oracle, key=key, delta=delta, method="betting", history=True, **goal)

    runs = one_by_one(run)
    for delta in (0.3, 0.05):
        result = runs(keys(RUNS), delta)
        assert result.ok.all() and result.certified.all() and result.rounds.max() <= 4
        assert ever_misses(result, truth).mean() <= delta
        for misses in missed_ends(result, truth):
            assert_rate_at_most(misses, delta / 2)
        assert np.mean(result.high - result.low) <= 2 * cap * stats.norm.isf(delta / 2) * error


@pytest.mark.slow
def test_long_runs_in_blocks_cover_and_take_fewer_samples_than_anytime():
    def run(method, key, rates, epsilon):
        oracle, goal = Bernoulli(rates), {"epsilon": epsilon, "delta": 0.3}
        return afe.estimate(jnp.mean, oracle, key=key, method=method, history=True, **goal)

    betting, anytime = (one_by_one(partial(run, method)) for method in ("betting", "anytime"))
    for rates in np.array([[0.1, 0.5, 0.0], [3e-4, 0, 0]]):
        error = limit_width(jnp.mean, rates, np.sqrt(rates * (1 - rates)), 1e7)
        result, other = (
            x(keys(120), rates, stats.norm.isf(0.15) * error) for x in (betting, anytime)
        )
        assert result.ok.all() and result.total_pulls.mean() <= 0.8 * other.total_pulls.mean()
        assert ever_misses(result, rates.mean()).mean() <= 0.3


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.3, 0.05])
def test_a_study_covers_with_earlier_rows_missing_rows_and_refine(delta):
    misses, widths, order = [], [], np.argsort(WRONG)  # the table is sorted by value
    arms, values = STRATUM[order], WRONG[order]

    def share(rates):
        return SHARES @ rates

    for seed in range(STUDIES):
        rng, goal = np.random.default_rng(seed + STUDIES), {"max_pulls": 16, "target_rounds": 1}
        study = afe.Study.from_rows(share, arms, Bounded(0, 1), seed, delta=delta, **goal)
        pilot = np.sort(rng.choice(150, 8, replace=False))
        study.tell_rows(pilot, values[pilot], earlier=True)
        rows = study.ask_rows()
        rows = rows[rng.random(rows.size) < 0.8]
        study.tell_rows(rows, values[rows])
        study.close_round()
        for budget in (16, 32):
            if budget > 16:
                study.refine(max_pulls=budget)
            while not study.done:
                rows = study.ask_rows()
                study.tell_rows(rows, values[rows])
        result = study.result
        misses.append(missed_ends(result, values.mean()))
        widths.append(result.high - result.low)
    assert result.certified and np.any(misses, axis=1).mean() <= delta
    for end in np.transpose(misses):
        assert_rate_at_most(end, delta / 2)
    # The second half is played with a tenth of δ.
    assert np.mean(widths) <= 2 * 1.45 * stats.norm.isf(delta / 20) * values.std() / 32**0.5
