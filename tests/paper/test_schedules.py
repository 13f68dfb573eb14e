"""The algorithms against a NumPy reading of each listing, and against reference figures."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts import problems
from scripts.problems import sum_of_squares
from tests.paper import listings
from tests.support import KEY, keys, over_keys

MEANS = np.array([0.9, 0.31, 0.02, 0.004, 0.55])


def scripted_batch(counts):
    """Errors of a realistic size that depend on the counts alone."""
    variance = MEANS * (1 - MEANS)
    means = MEANS + np.cos(np.arange(5.0)) * (variance / (counts + 50)) ** 0.5
    return means, variance * counts


class Scripted(afe.oracles.Oracle):
    def __init__(self, noise):
        self.n, self.noise = 5, noise

    def draw(self, key, counts):
        mean, sum_squares = scripted_batch(counts)
        return afe.oracles.Batch(mean=mean, sum_squares=sum_squares)


UNIT, RANGED = Scripted(afe.noise.SubGaussian(1)), Scripted(afe.noise.Bounded(0, 1))


def assert_agrees(result, expected):
    value, pulls, rounds = expected
    assert result.ok and result.rounds == rounds
    np.testing.assert_allclose(result.pulls, pulls, rtol=1e-6)
    np.testing.assert_allclose(result.value, value, rtol=1e-9)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.5, 0.3), (0.01, 0.01), (1e-4, 1e-6)])
class TestAgainstListings:
    def test_algorithm1(self, epsilon, delta):
        result = afe.paper.estimate(
            sum_of_squares, UNIT, key=KEY, epsilon=epsilon, delta=delta, lipschitz=2
        )
        assert_agrees(result, listings.algorithm1(scripted_batch, 5, epsilon, delta))

    def test_algorithm1_with_the_joint_alpha(self, epsilon, delta):
        tuning = afe.paper.Tuning(joint_alpha=True)
        result = afe.paper.estimate(
            sum_of_squares, UNIT, key=KEY, epsilon=epsilon, delta=delta, lipschitz=2, tuning=tuning
        )
        expected = listings.algorithm1(scripted_batch, 5, epsilon, delta, joint_alpha=True)
        assert_agrees(result, expected)

    def test_practical_algorithm1(self, epsilon, delta):
        result = afe.paper.estimate(
            sum_of_squares, UNIT, key=KEY, epsilon=epsilon, delta=delta, tuning="practical"
        )
        assert_agrees(result, listings.practical_algorithm1(scripted_batch, 5, epsilon, delta))

    def test_corollary1(self, epsilon, delta):
        result = afe.paper.estimate_squared_norm(UNIT, key=KEY, epsilon=epsilon, delta=delta)
        assert_agrees(result, listings.algorithm1(scripted_batch, 5, epsilon, delta, True))

    def test_algorithm2(self, epsilon, delta):
        tau = MEANS @ MEANS - epsilon
        result = afe.paper.threshold(sum_of_squares, UNIT, tau, key=KEY, delta=delta, lipschitz=2)
        assert result.decision == 1
        assert_agrees(result, listings.algorithm2(scripted_batch, 5, tau, delta))

    def test_algorithm3(self, epsilon, delta):
        result = afe.paper.estimate_heteroskedastic(
            sum_of_squares, RANGED, key=KEY, epsilon=epsilon, delta=delta, lipschitz=2
        )
        assert_agrees(result, listings.algorithm3(scripted_batch, 5, epsilon, delta))


def test_algorithm1_matches_the_reference_figures():
    case = problems.squared_norm()
    run = over_keys(
        lambda k, e: afe.paper.estimate(case.f, case.oracle, key=k, epsilon=e, lipschitz=2)
    )
    for epsilon, ratio, rounds in [(1e-4, 104.2, 13), (1e-2, 80.8, 6)]:
        result = run(keys(11), epsilon)
        assert np.median(result.total_pulls) / case.limit(epsilon) == pytest.approx(ratio, rel=0.02)
        assert jnp.median(result.rounds) == rounds


@pytest.mark.parametrize(
    ("case", "ratios"), [(problems.strata, {1e-5: 54, 2e-4: 85}), (problems.lih, {1.6e-3: 71})]
)
def test_algorithm3_matches_the_reference_figures(case, ratios):
    f, oracle, args = case = case()
    run = over_keys(
        lambda k, e: afe.paper.estimate_heteroskedastic(f, oracle, key=k, epsilon=e, args=args)
    )
    for epsilon, ratio in ratios.items():
        measured = np.median(run(keys(11), epsilon).total_pulls) / case.limit(epsilon)
        assert measured == pytest.approx(ratio, rel=0.1)
