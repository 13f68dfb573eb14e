"""Where f leaves its tangent, `guarantee="normal"` follows f, and says that it is in doubt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._caveats import Caveat
from afe_jax._inputs.objective import bind
from afe_jax._problem.normal_law import Law
from afe_jax.oracles import Bernoulli, Gaussian, Items
from scripts import problems
from tests.support import KEY, assert_rate_at_most, holds, keys, one_by_one, over_keys

UNIT = afe.noise.Bounded(0, 1)


def is_doubtful(result):
    return np.asarray(result.diagnosis.doubts) & Caveat.CURVED > 0


def runs(f, oracle, **goal):
    """A function of the keys and δ."""
    goal |= {"guarantee": "normal"}
    over = one_by_one if isinstance(oracle, Items) else over_keys
    return over(lambda key, delta: afe.estimate(f, oracle, key=key, delta=delta, **goal))


@pytest.mark.parametrize(
    ("f", "ends", "doubt"),
    [
        (lambda x: 3 * x[0] + x[1], [0.8 - 0.2 * 10**0.5, 0.8 + 0.2 * 10**0.5], False),
        (lambda x: jnp.exp(5 * x[0]), [np.exp(-0.5), np.exp(1.5)], True),
        (lambda x: jnp.clip(x[0], 0, 1), [0, 0.3], True),
        (lambda x: jnp.minimum(x[0], x[1] - 0.35), [-0.1, 0.3], True),
    ],
    ids=["a plane", "a curve", "a clip", "a ridge"],
)
def test_the_ends_are_values_of_f_but_at_a_ridge(f, ends, doubt):
    @jax.jit
    def follow(law):
        value, slope = jax.value_and_grad(f)(law.center)
        errors = jnp.full(2, 0.1 * jnp.linalg.norm(slope))
        value, errors, limits, doubt = law.follow(bind(f, 2), slope, value, errors, 2.0, 0 * errors)
        return jnp.clip(value + 2 * jnp.array([-1, 1]) * errors, *limits), doubt

    found = follow(Law(np.array([0.1, 0.5]), np.full((2, 1, 1), 0.1)))
    np.testing.assert_allclose(found[0], ends, atol=1e-12)
    assert found[1] == doubt


@pytest.mark.slow
def test_a_product_of_rare_rates_covers_at_each_end_and_the_remedies_work():
    oracle, truth = Bernoulli([0.04, 0.1, 0.06]), 0.04 * 0.1 * 0.06
    run = runs(jnp.prod, oracle, max_pulls=900)
    for delta in (0.3, 0.05):
        result = run(keys(1000), delta)
        assert_rate_at_most(result.low > truth, delta / 2)
        assert_rate_at_most(result.high < truth, delta / 2)
    assert result.low.min() >= 0 and np.median(result.high - result.low) < 3 * truth
    assert is_doubtful(result).mean() > 0.95 and "curved" in result[0].caveat
    assert not is_doubtful(runs(jnp.prod, oracle, max_pulls=1e6)(keys(100), 0.05)).any()
    remedy = afe.estimate(jnp.prod, oracle, key=KEY, max_pulls=900, guarantee="bootstrap")
    assert holds(remedy, truth) and not is_doubtful(remedy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "rates"), [(jnp.min, [0.6] * 6), (jnp.prod, [0.996] * 15)], ids=["a tie", "few events"]
)
def test_a_miss_comes_with_the_caveat(f, rates):
    result, truth = runs(f, Bernoulli(rates), max_pulls=2000)(keys(1000), 0.05), f(np.array(rates))
    assert_rate_at_most((result.low > truth) & ~is_doubtful(result), 0.025)
    assert_rate_at_most((result.high < truth) & ~is_doubtful(result), 0.025)


def excess(rate):
    return jnp.clip(rate - 0.6, 0)


@pytest.mark.slow
@pytest.mark.parametrize("are_items", [False, True])
def test_a_run_does_not_stop_just_short_of_a_slope(are_items):
    oracle = Items(np.arange(5000) < 3200, UNIT) if are_items else Bernoulli([0.54, 0.74])
    result = runs(lambda p: excess(p.mean()), oracle, epsilon=0.015)(keys(100), 0.05)
    assert result.ok.all() and result.low.min() >= 0 and result.total_pulls.mean() < 6000
    assert_rate_at_most(result.high < 0.01, 0.002)
    assert_rate_at_most(~holds(result, 0.04), 0.05)


@pytest.mark.end_to_end
def test_a_player_who_never_wins_is_rated_below_the_other():
    def rating(p):
        return 400 * jnp.log10(p / (1 - p)).mean()

    result = afe.estimate(rating, Bernoulli([0.0]), key=KEY, max_pulls=200, guarantee="normal")
    assert result.high < -400 and is_doubtful(result)  # Clopper and Pearson's end is -629


def test_a_sum_of_squares_is_never_below_zero():
    oracle, truth = Gaussian([0.05, 0, 0, 0.02], [1, 2, 1, 3]), 0.05**2 + 0.02**2
    result = runs(problems.sum_of_squares, oracle, max_pulls=2000)(keys(300), 0.05)
    assert result.low.min() == 0 and result.value.min() >= 0
    assert result.high.min() > 0 and np.median(result.high) < 0.2
    assert_rate_at_most(~holds(result, truth), 0.05)


class Scaled(afe.noise.Noise):
    """A user's own model, which says nothing of how a sample's values depend on each other."""

    parameters, needs_squares = ("scale",), False

    def __init__(self):
        self.scale = 1.0

    def tail_scale(self):
        return self.scale


@pytest.mark.slow
@pytest.mark.parametrize("model", ["declared", "learned", "own"])
def test_a_curve_in_paired_values_has_the_width_of_their_difference(model):
    """At equal means, f is about half that difference squared, so its width is of that variance."""
    covariance = [[1, 0.99], [0.99, 1]]
    oracle = Gaussian([[1.0, 1.0]], covariance=covariance, known_scale=model == "declared")
    if model == "own":
        oracle.noise = Scaled()
    run = runs(lambda mu: jnp.cosh(mu[0, 0] - mu[0, 1]), oracle, max_pulls=400)
    result, variance = run(keys(300), 0.05), (4 if model == "own" else 0.02) / 400
    assert_rate_at_most(~holds(result, 1), 0.05)
    # The best width is 3.5 variances. Unpaired values would give 100 times that, so allow 10.
    assert variance / 2 < np.median(result.high - result.low) < 35 * variance


SCORES = np.random.default_rng(3).random(3000)
VALUES = 1.0 * (np.random.default_rng(4).random(3000) < SCORES)
BINS = np.eye(12)[(12 * SCORES).astype(int)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "doubt"),
    [
        (lambda v: jnp.abs((v - SCORES) @ BINS).sum() / v.size, True),
        (lambda v: (v.reshape(-1, 2).mean(axis=1) ** 2).mean(), True),
        (lambda v: (v @ BINS / BINS.sum(axis=0))[::4].std(), False),
    ],
    ids=["calibration error", "pairs of items", "a spread with no slope at first"],
)
def test_a_metric_of_items_covers_or_is_in_doubt(metric, doubt):
    result = runs(metric, Items(VALUES, UNIT), max_pulls=400)(keys(100), 0.05)
    assert result.ok.all() and (is_doubtful(result).mean() > 0.5) == doubt
    assert_rate_at_most(~holds(result, metric(VALUES)) & ~is_doubtful(result), 0.05)
    assert doubt or np.mean(result.high - result.low) < 0.15


@pytest.mark.slow
def test_a_thin_budget_goes_where_the_slope_is():
    case = problems.lih()
    run = runs(case.f, case.oracle, args=case.args, max_pulls=1000)
    for delta in (0.3, 0.05):
        result = run(keys(300), delta)
        assert_rate_at_most(result.low > case.truth, delta / 2)
        assert_rate_at_most(result.high < case.truth, delta / 2)
    assert np.mean(result.high - result.low) < 1.3 and not is_doubtful(result).any()
