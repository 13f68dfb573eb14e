"""Intervals hold the exact fraction, where rounding is all that could go wrong."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax.bounds.value_range import value_range
from tests.support import only_quick

UNIT, METHODS = afe.noise.Bounded(0, 1), only_quick(["betting", "anytime"], ["betting"])
MANY = 30_000


def has(low, high, exact):
    return Fraction(float(low)) <= exact <= Fraction(float(high))


@pytest.mark.parametrize(
    "f",
    [
        lambda y, w: w @ y,
        lambda y, w: jnp.sum(w * y),
        lambda y, w: jnp.cumsum(w * y)[-1],
        lambda y, w: jax.ops.segment_sum(w * y, np.zeros(MANY, int), 1)[0],
        lambda y, w: jnp.convolve(y, w, "valid")[0],
    ],
)
def test_the_range_of_a_long_sum_is_rounded_outward(f):
    weights, low, high = np.full(MANY, 0.1), np.full(MANY, -0.3), np.full(MANY, 0.7)
    least, most = jax.jit(value_range)(bind(f, MANY, (weights,)), low, high)
    assert all(has(least, most, MANY * Fraction(0.1) * Fraction(end)) for end in (-0.3, 0.7))
    assert most - least < 3000 * (1 + 1e-9)


def finished(f, arms, values, noise=UNIT, **goal):
    study = afe.Study.from_rows(f, arms, noise, **goal)
    while not study.done:
        rows = study.ask_rows()
        study.tell_rows(rows, values[rows])
    return study.result


@pytest.mark.parametrize("method", METHODS)
def test_a_mean_at_either_end_of_its_range_is_held(method):
    arms, noise = np.arange(9000) % 3000, afe.noise.Bounded(0.1, 0.7)
    for end in (0.1, 0.7):
        for budget in (4000, 9000):
            values = np.full(9000, end)
            result = finished(jnp.mean, arms, values, noise, method=method, max_pulls=budget)
            assert result.certified and has(result.low, result.high, Fraction(end))
        assert result.high - result.low < 1e-10


@pytest.mark.end_to_end
@pytest.mark.parametrize("method", ["betting", "anytime"])
def test_a_perfect_score_is_not_found_to_be_below_one(method):
    with pytest.warns(RuntimeWarning, match="NEEDS_EPSILON"):
        result = finished(
            jnp.mean, np.arange(2500), np.ones(2500), method=method, tau=1, max_pulls=2500
        )
    assert result.decision == 0


def odds(p, shares):
    return shares @ p / (1 - shares @ p)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.end_to_end
def test_a_census_holds_large_odds_and_gives_no_interval_for_a_zero_denominator(method):
    arms = np.repeat([0, 1, 2], [4096, 8192, 20480])
    goal = {"method": method, "max_pulls": arms.size, "args": (np.bincount(arms) / arms.size,)}
    for failures in (1, 3):
        result = finished(odds, arms, 1.0 * (np.arange(arms.size) >= failures), **goal)
        assert result.certified and has(result.low, result.high, Fraction(arms.size, failures) - 1)
        assert result.high - result.low < 1e-5 * result.value
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        result = finished(odds, arms, np.ones(arms.size), **goal)
    assert not result.certified and result.high == np.inf


@pytest.mark.end_to_end
@pytest.mark.parametrize("method", ["betting", "anytime"])
def test_a_census_names_an_output_of_zero_over_zero_and_reports_the_rest(method):
    def rates(p):
        missed = np.array([0.1, 0.2, 0.7]) * (1 - p)
        return {"share": missed[0] / missed.sum(), "mean": p.mean()}

    with pytest.warns(RuntimeWarning, match="NONFINITE.*output share"):
        result = finished(rates, np.arange(90) % 3, np.ones(90), method=method, max_pulls=90)
    assert (result.low["share"], result.high["share"]) == (-np.inf, np.inf)
    assert 1 - 1e-9 < result.low["mean"] <= 1 <= result.high["mean"] and not result.certified
