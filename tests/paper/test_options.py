"""Tunings, allocations, stopping rules and awkward problems, for the paper's algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts.problems import sum_of_squares, weighted_sum
from tests.support import KEY, holds

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

SKEWED = afe.oracles.Gaussian([8.0, 0.1, 0.1, 0.0, 0.1, 0.1])
RARE = afe.oracles.Bernoulli([0.5, 1e-4, 1e-4, 0.0, 1e-4, 1.0])
ONES = (np.ones(6),)

ALGORITHMS = {
    "1": lambda **k: afe.paper.estimate(sum_of_squares, SKEWED, epsilon=1e-3, lipschitz=2, **k),
    "corollary": lambda **k: afe.paper.estimate_squared_norm(SKEWED, epsilon=1e-3, **k),
    "2": lambda **k: afe.paper.threshold(sum_of_squares, SKEWED, 64.039, lipschitz=2, **k),
    "3": lambda **k: afe.paper.estimate_heteroskedastic(
        weighted_sum, RARE, epsilon=1e-4, args=ONES, **k
    ),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_practical_tuning_is_cheaper_than_uniform_and_not_certified(name):
    adaptive = ALGORITHMS[name](key=KEY, tuning="practical")
    uniform = ALGORITHMS[name](key=KEY, tuning="practical", allocation="uniform")
    assert adaptive.ok and uniform.ok and not adaptive.certified
    assert holds(adaptive, 1.5003 if name == "3" else 64.04)
    assert np.ptp(uniform.pulls) == 0 and uniform.total_pulls > 1.9 * adaptive.total_pulls


def test_growth_and_last_round_set_the_schedule():
    tuning = afe.paper.Tuning(practical=True, growth=3, last_round=4, greed=2)
    result = ALGORITHMS["1"](key=KEY, tuning=tuning, allocation="uniform")
    assert result.status == afe.Status.BUDGET_EXHAUSTED
    assert result.pulls.tolist() == [3 + 9 + 27 + 81 + 2 * 81] * 6


def test_last_round_is_reached_with_an_epsilon_below_rounding():
    tuning = afe.paper.Tuning(practical=True, last_round=9)
    result = afe.paper.estimate_squared_norm(SKEWED, key=KEY, epsilon=1e-20, tuning=tuning)
    assert result.status == afe.Status.BUDGET_EXHAUSTED and result.rounds == 9


def test_joint_rule_stops_sooner_when_the_partials_peak_apart():
    def f(mu):  # ‖∇f‖ is 1 everywhere on a circle, but each partial reaches 1
        return jnp.sqrt(mu @ mu + 1e-6)

    def pulls(stopping):
        oracle = afe.oracles.Gaussian(np.zeros(8))
        return afe.paper.estimate(
            f, oracle, key=KEY, epsilon=0.5, tuning="practical", stopping=stopping
        ).total_pulls

    assert pulls("joint") <= pulls("coordinatewise") / 2


def test_budget_is_kept_and_the_interval_still_holds():
    result = ALGORITHMS["3"](key=KEY, max_pulls=100_000)
    assert result.status == afe.Status.BUDGET_EXHAUSTED and result.certified
    assert 20_000 < result.total_pulls <= 100_000
    assert holds(result, 1.5003) and result.high - result.low < 0.2


@pytest.mark.parametrize(
    ("f", "oracle", "truth"),
    [
        (lambda mu: mu[0] ** 2, afe.oracles.Gaussian([2]), 4),
        (lambda mu: 7.0, SKEWED, 7),
        (sum_of_squares, afe.oracles.Gaussian(np.zeros(6, np.float32)), 0),
        (sum_of_squares, afe.oracles.Gaussian(np.arange(6), [1, 0, 1, 1, 1, 0]), 55),
        (sum_of_squares, afe.oracles.Gaussian(np.arange(6), 0), 55),
    ],
    ids=["one arm", "constant", "zero gradient", "an arm with no noise", "no noise"],
)
def test_degenerate_problems_converge(f, oracle, truth):
    result = afe.paper.estimate(f, oracle, key=jax.random.PRNGKey(1), epsilon=1e-3, lipschitz=2)
    assert result.ok and holds(result, truth)


def test_counts_that_would_overflow_end_in_a_status():
    for epsilon in (1e-9, 1e-300):
        with pytest.warns(RuntimeWarning, match="larger epsilon"):
            result = afe.paper.estimate(
                sum_of_squares, SKEWED, key=KEY, epsilon=epsilon, lipschitz=2
            )
        assert result.status == afe.Status.TOO_MANY_PULLS and result.total_pulls >= 0


def test_a_function_that_is_nan_is_no_success():
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = afe.paper.estimate(
            lambda mu: jnp.log(-mu[0]), SKEWED, key=KEY, epsilon=0.1, lipschitz=1
        )
    assert result.status == afe.Status.NONFINITE and not result.certified


def test_what_an_algorithm_cannot_use_is_refused():
    unknown = afe.oracles.Gaussian([1.0], known_scale=False)
    with pytest.raises(ValueError, match="not UnknownGaussian"):
        afe.paper.estimate(jnp.sum, unknown, key=KEY, epsilon=0.1)
    with pytest.raises(ValueError, match="not SubGaussian"):
        afe.paper.estimate_heteroskedastic(jnp.sum, SKEWED, key=KEY, epsilon=0.1)
    with pytest.raises(ValueError, match="needs lipschitz="):
        afe.paper.threshold(sum_of_squares, SKEWED, 0.0, key=KEY)
    with pytest.raises(ValueError, match="tuning must be"):
        ALGORITHMS["1"](key=KEY, tuning="fast")
    with pytest.raises(ValueError, match="growth must be at least"):
        afe.paper.Tuning(growth=0.5)
