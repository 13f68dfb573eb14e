"""With one or two coins, the bootstrap can be held against exact figures."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.bootstrap import interval
from tests.support import KEY

UNIT = afe.noise.Bounded(0, 1)
FUNCTIONS = {
    "first": lambda a, b: a + 0 * b,
    "product": lambda a, b: a * b,
    "difference": lambda a, b: a - b,
    "ratio": lambda a, b: a / b,
}


@jax.jit
def ends(choice, counts, passes, delta):
    """For each row of `passes`, with the counts fixed beforehand."""

    def f(p):
        return jax.lax.switch(choice, list(FUNCTIONS.values()), *p)

    def one(passes):
        seen = Moments(count=counts, mean=passes / counts, sum_squares=None)
        problem = Problem(f, afe.oracles.Bernoulli([0.5, 0.5]))
        return interval.find(problem, seen, None, jnp.full(2, delta / 2), KEY)[1:]

    return jax.lax.map(one, passes)


def find(name, counts, passes, delta):
    """Padded to one length, so that it compiles once."""
    passes, choice = np.array(passes, float), list(FUNCTIONS).index(name)
    padded = np.resize(passes, (-(-len(passes) // 7), 7, 2))
    found = [ends(choice, np.array(counts, float), some, delta) for some in padded]
    return np.concatenate(found, axis=1)[:, : len(passes)]


@pytest.mark.parametrize("delta", [0.3, 0.05, 1e-3, 1e-6])
@pytest.mark.parametrize("count", [20, 1000, 10**9])
def test_one_coin_gives_clopper_and_pearsons_interval(count, delta):
    passes = [0, 1, 3, count // 4, count // 2, count - 2, count]
    low, high = find("first", [count, 10], [[x, 5] for x in passes], delta)
    x = np.array(passes)
    exact_low = np.nan_to_num(stats.beta.ppf(delta / 2, x, count - x + 1))
    exact_high = np.nan_to_num(stats.beta.isf(delta / 2, x + 1, count - x), nan=1)
    errors = np.array([low - exact_low, high - exact_high]) / (exact_high - exact_low)
    assert np.abs(errors).max() < 0.05 and np.abs(errors[1] - errors[0]).max() < 0.05
    assert (low[0], high[-1]) == (0, 1)


@pytest.mark.parametrize("name", ["product", "difference", "ratio"])
@pytest.mark.end_to_end
def test_no_pair_of_rates_makes_an_end_miss_often(name):
    outcomes = np.array(list(itertools.product(range(21), range(31))))
    low, high = find(name, [20, 30], outcomes, 0.05)
    rates = np.array(list(itertools.product(np.linspace(0.01, 0.99, 50), repeat=2)))
    chances = stats.binom.pmf(outcomes[None], [20, 30], rates[:, None]).prod(axis=2)
    truth = FUNCTIONS[name](*rates.T)[:, None]
    worst = [(chances * misses).sum(axis=1).max() for misses in (low > truth, high < truth)]
    assert max(worst) <= 0.04 and min(worst) > 0.02, worst


@pytest.mark.end_to_end
def test_an_infinite_end_is_explained_and_the_value_stays_near_the_data():
    result = afe.analyze_summary(lambda p: jnp.log(p[0] / p[1]), [10, 10], [0.3, 0], UNIT)
    assert result.high == np.inf and result.value == pytest.approx(np.log(3.25 / 0.25))
    assert not result.ok and "still infinite" in result.message


def test_an_end_that_nothing_rules_out_is_infinite():
    low, high = find("ratio", [20, 30], [[5, 0], [0, 0], [0, 5]], 0.05)
    assert low[0] > 1 and low[1:].tolist() == [0, 0] and high[2] < 2
    assert high[:2].tolist() == [np.inf, np.inf]
    # At this δ, no point of the path is ruled out, and f does not settle beyond it.
    assert find("first", [1e9, 10], [[5e8, 5]], 1e-80).ravel().tolist() == [-np.inf, np.inf]
