"""f's range over a box, against its values at every corner, and as the limit of every interval."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax.bounds.value_range import value_range
from tests.support import assert_rate_at_most, ever_misses, holds, keys, over_keys

SHARES, RATES = np.array([0.7, 0.2, 0.06, 0.04]), np.array([0.004, 0.08, 0.5, 0.97])


def ratio(y, top, bottom):
    return (top[0] + top[1:] @ y) / (bottom[0] + bottom[1:] @ y)


def recall(p):
    return SHARES[2:] @ p[2:] / (SHARES @ p)


def over_unit_box(f, n=4, **options):
    f = bind(f, n)
    return np.array(f.per_output(lambda f: value_range(f, np.zeros(n), np.ones(n), **options)))


def test_a_ratio_has_the_range_of_its_corners():
    rng, count = np.random.default_rng(0), 2000
    low = rng.normal(size=(count, 5))
    high = low + rng.exponential(size=low.shape) * (rng.random(low.shape) < 0.9)
    top, bottom = rng.normal(size=(2, count, 6)) * (rng.random((2, count, 6)) < 0.8)
    bottom[:, 0] = 8 * rng.normal(size=count)
    find = jax.vmap(lambda low, high, *args: value_range(bind(ratio, 5, args), low, high))
    least, most = map(np.asarray, jax.jit(find)(low, high, top, bottom))

    picks = np.array(list(itertools.product([False, True], repeat=5)))[:, None]
    corners = np.where(picks, high, low)
    tops, bottoms = (x[:, 0] + (x[:, 1:] * corners).sum(axis=-1) for x in (top, bottom))
    has_pole, values = np.ptp(np.sign(bottoms), axis=0) > 0, tops / bottoms
    assert 0.1 < has_pole.mean() < 0.9
    assert np.all(least <= values.min(axis=0)) and np.all(values.max(axis=0) <= most)
    for end, expected, side in [(least, values.min(axis=0), -1), (most, values.max(axis=0), 1)]:
        np.testing.assert_allclose(end, np.where(has_pole, side * np.inf, expected), 1e-8, 1e-12)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda p: 2 - SHARES @ p + p[0], [1.7, 2.3]),
        (recall, [0, 1]),
        (lambda p: 1 - 100 * recall(1 - p), [-99, 1]),
        (lambda p: p[0] / -p.sum(), [-1, 0]),
        (lambda p: p[0] / p[1], [0, np.inf]),
        (lambda p: (p[0] - p[2]) / p[1], [-np.inf, np.inf]),
        (lambda p: (p[0] + 1e-200) / (p[0] + p[1]), [0, np.inf]),
        (lambda p: p[0] / (p[1] - 0.5), [-np.inf, np.inf]),
        (lambda p: jnp.stack([recall(p), 3 * p[1]]), [[0, 0], [1, 3]]),
        (jnp.prod, [-np.inf, np.inf]),
    ],
)
def test_known_ranges(f, expected):
    np.testing.assert_allclose(over_unit_box(f), expected, atol=1e-11)


def test_any_other_f_is_enclosed_on_request():
    least, most = over_unit_box(jnp.prod, enclose=True)
    assert -1e-12 < least <= 0 and 1 <= most < 1 + 1e-12


@pytest.mark.parametrize("guarantee", ["proved", "normal"])
@pytest.mark.slow
def test_recall_on_a_budget_stays_in_its_range_covers_and_takes_few_rounds(guarantee):
    @over_keys
    def run(key, budget):
        goal = {"max_pulls": budget, "delta": 0.3, "guarantee": guarantee, "history": True}
        return afe.estimate(recall, afe.oracles.Bernoulli(RATES), key=key, **goal)

    for budget in (4.0, 60.0, 300.0, 3000.0):
        result = run(keys(500), budget)
        assert result.ok.all() and np.all(result.total_pulls == budget)
        assert result.history.low.min() > -1e-9 and result.history.high.max() < 1 + 1e-9
        assert result.rounds.max() <= 3 + np.log2(budget / 4)  # doubling from 4, and two to land
        truth = recall(RATES)
        misses = ever_misses(result, truth) if guarantee == "proved" else ~holds(result, truth)
        assert_rate_at_most(misses, 0.3)
    limit = afe.theory.limit(recall, RATES, np.sqrt(RATES * (1 - RATES)), 1.0, 0.3)
    assert np.median(result.high - result.low) / 2 < 4 * np.sqrt(limit / budget)


@pytest.mark.end_to_end
def test_interval_bounds_keep_a_normal_interval_in_range():
    options = {"max_pulls": 30, "guarantee": "normal", "bounds": afe.bounds.Interval()}
    oracle = afe.oracles.Bernoulli([0.99, 0.98])
    result = afe.estimate(jnp.prod, oracle, key=keys(1)[0], **options)
    assert 0 < result.low < 0.97 and result.high == pytest.approx(1)
