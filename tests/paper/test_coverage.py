"""The proved algorithms keep their promise, between the paper's bounds on the pulls."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.support import assert_rate_at_most, ever_misses, holds, keys, over_keys

MEANS, SCALE = np.array([-3.0, 1.5, 0.2]), np.array([2.0, 0.5, 3.0])
GAUSSIAN = afe.oracles.Gaussian(MEANS, SCALE)
UNKNOWN = afe.oracles.Gaussian(MEANS, SCALE, known_scale=False)
RANGED = afe.oracles.Bernoulli([0.2, 0.6, 0.03], low=[-4, 0, 1], high=[2, 3, 1.5])
EPSILON, RUNS, LIPSCHITZ = 0.01, 1000, 2.0
FAST_SEARCH = afe.bounds.ProjectedGradient(starts=3, steps=4)  # exact for these gradients
JOINT_ALPHA = afe.paper.Tuning(joint_alpha=True)

pytestmark = pytest.mark.slow  # `make test-default-flags` runs these too


def coupled(mu):
    return mu[0] * mu[1] - 2 * mu[2] - 0.5 * mu[0] ** 2


def separable(mu):
    return jnp.sum(jnp.array([1.0, -0.5, -1.0]) * mu**2)


def check(run, f, oracle, upper_bound):
    """The errors must also be far inside ε, as they are when each constant is the paper's."""
    truth, run = f(oracle.means), over_keys(run)
    for delta in (0.01, 0.2):
        result = run(keys(RUNS), delta)
        assert result.ok.all()
        assert_rate_at_most(ever_misses(result, truth), delta)
        np.testing.assert_allclose(result.high - result.low, 2 * EPSILON)
        assert np.std(result.value - truth) <= 1.1 * EPSILON / np.sqrt(8 * np.log(6 / delta))
        lower_bound = afe.theory.lower_bound(f, oracle.means, oracle.scale, EPSILON, delta)
        assert lower_bound <= result.total_pulls.min()
        assert result.total_pulls.max() <= upper_bound(delta)
    return result


@pytest.mark.parametrize(
    ("oracle", "scale", "options"),
    [
        (GAUSSIAN, SCALE, {"bounds": FAST_SEARCH}),
        (GAUSSIAN, SCALE, {"bounds": FAST_SEARCH, "stopping": "joint"}),
        (RANGED, [3, 1.5, 0.25], {"bounds": afe.bounds.Lipschitz(LIPSCHITZ)}),
        (GAUSSIAN, SCALE, {"bounds": FAST_SEARCH, "tuning": JOINT_ALPHA}),
    ],
)
def test_algorithm1(oracle, scale, options):
    def run(key, delta):
        return afe.paper.estimate(
            coupled,
            oracle,
            key=key,
            epsilon=EPSILON,
            delta=delta,
            lipschitz=LIPSCHITZ,
            history=True,
            **options,
        )

    def upper_bound(delta):
        return afe.theory.upper_bound(
            coupled, oracle.means, scale, EPSILON, delta, lipschitz=LIPSCHITZ
        )

    result = check(run, coupled, oracle, upper_bound)
    assert np.all(result.certified == options["bounds"].encloses)


def test_corollary1():
    def run(key, delta):
        return afe.paper.estimate_squared_norm(
            GAUSSIAN, key=key, epsilon=EPSILON, delta=delta, history=True
        )

    def upper_bound(delta):
        return afe.theory.squared_norm_upper_bound(MEANS, SCALE, EPSILON, delta)

    assert check(run, lambda mu: mu @ mu, GAUSSIAN, upper_bound).certified.all()


def test_corollary1_is_unbiased_where_the_plain_estimate_is_not():
    oracle = afe.oracles.Gaussian(np.zeros(30), 2.0)
    run = over_keys(lambda key: afe.paper.estimate_squared_norm(oracle, key=key, epsilon=1.0))
    values = run(keys(RUNS)).value
    assert abs(values.mean()) < 4 * values.std() / RUNS**0.5


@pytest.mark.parametrize(
    ("f", "oracle", "options"),
    [
        (separable, RANGED, {}),
        (separable, UNKNOWN, {"tuning": JOINT_ALPHA}),
        (coupled, RANGED, {"improved_alpha": True}),
        (coupled, UNKNOWN, {}),
    ],
)
def test_algorithm3(f, oracle, options):
    def run(key, delta):
        return afe.paper.estimate_heteroskedastic(
            f,
            oracle,
            key=key,
            epsilon=EPSILON,
            delta=delta,
            lipschitz=LIPSCHITZ,
            bounds=FAST_SEARCH,
            history=True,
            **options,
        )

    def cap(delta):
        return 400 * afe.theory.limit(f, oracle.means, oracle.scale, EPSILON, delta)

    check(run, f, oracle, cap)


@pytest.mark.parametrize("oracle", [GAUSSIAN, RANGED])
def test_algorithm2(oracle):
    truth = coupled(oracle.means)

    @over_keys
    def run(key, tau, epsilon, delta):
        return afe.paper.threshold(
            coupled,
            oracle,
            tau,
            key=key,
            epsilon=epsilon,
            delta=delta,
            lipschitz=LIPSCHITZ,
            bounds=FAST_SEARCH,
            history=True,
        )

    scale = SCALE if oracle is GAUSSIAN else [3, 1.5, 0.25]
    for gap, delta in [(0.02, 0.01), (-0.02, 0.2)]:
        result = run(keys(RUNS), truth - gap, 0.0, delta)
        assert_rate_at_most(result.decision != np.sign(gap), delta)
        assert_rate_at_most(ever_misses(result, truth), delta)
        bounds = afe.theory.lower_bound(coupled, oracle.means, scale, abs(gap), delta) * np.array(
            [1, 3000]
        )
        assert bounds[0] <= result.total_pulls.min() and result.total_pulls.max() <= bounds[1]

    undecided = run(keys(RUNS), truth, 0.05, 0.2)
    assert undecided.ok.all() and holds(undecided, truth).mean() >= 0.8
    assert_rate_at_most(undecided.decision != 0, 0.2)
    endless = run(keys(RUNS), truth, 0.0, 0.01)
    assert_rate_at_most(endless.status != afe.Status.NEEDS_EPSILON, 0.01)
