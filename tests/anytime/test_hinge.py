"""The facts that the hinge's proof rests on, in docs/theory/derivation.md, and its coverage."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import afe_jax as afe
from afe_jax.anytime import hinge
from afe_jax.noise.bounded import psi
from tests.support import ever_misses, keys, over_keys


def u(y, w, theta):
    """The smoothed hinge and its derivative in y, written apart from the package's."""
    s = np.sqrt(np.maximum(w, 1e-300))
    with np.errstate(over="ignore"):
        up, down = (
            np.exp(
                theta**2 * w.clip(0) / 2 + t * y + special.log_ndtr(-np.sign(t) * y / s - theta * s)
            )
            for t in (theta, -theta)
        )
        bell = s * np.exp(-((y / s) ** 2) / 2) / np.sqrt(2 * np.pi)
    past = np.exp(theta**2 * np.minimum(w, 0) / 2)
    value = y * special.ndtr(y / s) + bell + (up + down) / (2 * theta)
    return past * value, past * (special.ndtr(y / s) + (up - down) / 2)


def random_points(count=200_000):
    rng = np.random.default_rng(0)
    theta = rng.uniform(1, 20, count)
    near_the_kink = rng.normal(size=count) / theta
    y = np.where(rng.random(count) < 0.5, rng.uniform(-5, 2, count), near_the_kink)
    return rng, y, rng.uniform(-0.2, 1, count) ** 3, theta


@pytest.mark.parametrize(("share", "holds"), [(1, True), (0.9, False)])
def test_the_lemma_and_that_its_clock_has_no_slack(share, holds):
    rng, y, w, theta = random_points()
    eta = rng.uniform(-0.95, 0.95, y.size) / theta
    step = share * 2 * np.asarray(psi(theta * np.abs(eta))) / theta**2
    value, slope = u(y, w, theta)
    assert np.all(u(y + eta, w - step, theta)[0] <= value * (1 + 1e-9) + eta * slope) == holds


@pytest.mark.parametrize(("share", "holds"), [(1, True), (0.9, False)])
@pytest.mark.parametrize("law", ["Gaussian", "two points"])
def test_a_sub_gaussian_step_is_a_supermartingale(law, share, holds):
    rng, y, w, theta = random_points(10_000)
    s = rng.uniform(0.01, 0.6, y.size)
    nodes, weights = special.roots_hermitenorm(60) if law == "Gaussian" else ([-1, 1], [1, 1])
    later = w - share * s**2 / (1 - s) / theta**2
    values = [u(y + node * s / theta, later, theta)[0] for node in nodes]
    assert np.all(np.average(values, 0, weights) <= u(y, w, theta)[0] * (1 + 1e-8)) == holds


def test_the_formula_is_the_expectation():
    def given_laplace(x, y, theta):
        normal_hinge = (y + x) * special.ndtr(y + x) + np.exp(-((y + x) ** 2) / 2) / (
            2 * np.pi
        ) ** 0.5
        return normal_hinge * theta / 2 * np.exp(-theta * abs(x))

    for y, theta in [(-0.7, 2.0), (-2.5, 10.0), (-8, 50.0)]:
        expected = integrate.quad(given_laplace, -20, 20, (y, theta), points=[0], epsabs=0)[0]
        assert hinge.smoothed_hinge(y, theta)[0] == pytest.approx(expected, rel=1e-6)


def test_every_hinge_lies_under_the_exponential_and_its_bound_is_reached_late_enough():
    table = hinge.hinges()
    for sharpness, horizon, offset in zip(*(column.ravel() for column in table[:3]), strict=True):
        gamma = (2 * horizon) ** -0.5
        theta, gaps = sharpness / gamma, offset + np.linspace(-9.5, 3, 500) / gamma

        def log_wealth(gap, w, theta=theta, gamma=gamma):
            return np.log(u(gamma * gap, np.asarray(w), theta)[0] / gamma)

        # The hinge's wealth is u/γ, in units of e^ℓ, when M is `gap` above ℓ + Ψ + offset.
        assert np.all(log_wealth(gaps - offset, 1.0) <= gaps + 1e-9)
        assert np.max(log_wealth(gaps - offset, 1.0) - gaps) > -0.01
        for overshoot in (-horizon / 2, 0, 0.05):
            w = -overshoot / horizon
            crossing = optimize.brentq(log_wealth, -5, 20, (w,))
            assert crossing <= hinge.tail(sharpness, overshoot) + 1e-9


CASES = {
    "pass or fail": (afe.oracles.Bernoulli([0.3, 0.02, 0.9]), 3e-4),
    "rare": (afe.oracles.Bernoulli([5e-4, 5e-4, 1e-3]), 1e-4),
    "Gaussian": (afe.oracles.Gaussian([1, 2, 3], [1, 0.1, 3]), 0.003),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_round_of_1e5_runs_covers(name):
    oracle, epsilon = CASES[name]

    @over_keys
    def run(key, delta):
        return afe.estimate(jnp.sum, oracle, key=key, epsilon=epsilon, delta=delta, history=True)

    for delta in (0.01, 0.05, 0.3):
        runs = (run(keys(10_000, seed), delta) for seed in range(10))
        rate = np.mean([ever_misses(result, oracle.means.sum()) for result in runs])
        print(f"{name}, δ = {delta}: {rate:.5f}")
        assert (0.03 if name == "rare" else 0.3) * delta < rate <= delta
