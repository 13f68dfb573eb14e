"""Ratios of affine functions: which are found, their denominators, and their bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._numerics.pytree import jit_arrays
from afe_jax.bounds.denominator import denominator
from afe_jax.bounds.ratio import ratio_remainder
from tests.bounds.regions import ends_of, random_region, region_of, steps_in
from tests.support import KEY, assert_rate_at_most, holds, keys, over_keys

BOUND = jit_arrays(ratio_remainder)


def ratio(y, top, bottom, offset):
    return (top @ y + 1) / (bottom @ y + offset)


def metrics(y):
    tp, fp, fn = y[0] / 2, (1 - y[0]) / 2, y[1:].mean() / 2
    return {
        "precision": tp / (tp + fp),
        "recall": tp / (tp + fn),
        "F1": 2 * tp / (2 * tp + fp + fn),
    }


def with_unused_steps(y):
    _, lift = jax.jit(lambda y: (jnp.exp(y).sum(), y[0] / y[1]))(y)
    return lift + 0 * len(jnp.sin(y) / y)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: 100 * (y[0] / y[1] - 1),
        lambda y: 1 - (y[0] - y[1]) / y[1] / 3,
        lambda y: -(1 / y),
        lambda y: y / y.sum(),
        lambda y: y[0] * (2 / y.sum()),
        lambda y: y[1] ** -1 * y,
        lambda y: 1 / (1 + y[0] / y[1]),
        lambda y: (y[1:] / y[:-1])[::-1] * np.array([2.0, 3.0]),
        lambda y: (y / (1 - y))[np.array([2, 0])],
        lambda y: jnp.where(np.array([True, False, True]), y / y[1], 2 * y),
        lambda y: jnp.zeros(2).at[0].set(y[0] / y[1]),
        lambda y: jnp.average(np.arange(3.0), weights=y),
        lambda y: (y[0] / y[2], y.sum(), 3.0),
        metrics,
        with_unused_steps,
    ],
)
def test_a_ratio_is_found_with_its_denominator(f):
    f, (start, end) = bind(f, 3), np.random.default_rng(0).uniform(0.1, 0.9, (2, 3))
    assert f.structure.ratio and afe.bounds.ProjectedGradient().proves(f)
    both = jax.jit(jax.vmap(lambda y: (f(y), denominator(f)(y))))
    values, bottoms = both(np.linspace(start, end, 4))
    assert np.all(bottoms != 0)
    for affine in (bottoms, values * bottoms):
        np.testing.assert_allclose(np.diff(affine, 2, axis=0), 0, atol=1e-12)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: y[0] / y[1] - y[2],
        lambda y: y[0] / y[1] * y[2],
        lambda y: y[0] / y[1] / y[2],
        lambda y: y[2] / (y[0] / y[1]),
        lambda y: y[0] * (1 / y[1] + 1),
        lambda y: y[0] * jnp.append(1 / y, 1.0),
        lambda y: (1 / y[0]) * (1 / y[1]),
        lambda y: jnp.sum(1 / y),
        lambda y: jnp.cumsum(1 / y),
        lambda y: np.ones(3) @ (y / y[0]),
        lambda y: jnp.zeros(1).at[np.array([0, 0, 0])].add(1 / y),
        lambda y: y[0] ** 2 / y[1],
        lambda y: y[0] ** -2,
        lambda y: jnp.where(y[1] > 0, y[0] / y[1], 0),
        lambda y: y[0] / jnp.maximum(y[1], 1e-9),
        lambda y: (y[0] / y[1]).astype(jnp.float32),
        lambda y: jax.lax.stop_gradient(y[0]) / y[1],
        lambda y: (y[0] / y[1], y[0] * y[1]),
    ],
)
def test_nothing_else_is_taken_for_a_ratio(f):
    assert not afe.bounds.ProjectedGradient(separable=True).proves(bind(f, 3))


@pytest.mark.parametrize("n", [1, 2, 4])
def test_it_holds_sampled_points_and_is_not_loose(n):
    rng, looseness = np.random.default_rng(n), []
    for trial in range(150):
        anchor, top, bottom = rng.normal(size=(3, n))
        args = (top, bottom, rng.choice([-1, 1]) * rng.uniform(0.5, 6) - bottom @ anchor)
        earlier = anchor + 0.05 * rng.normal(size=n)
        slope = (top - ratio(earlier, *args) * bottom) / (bottom @ earlier + args[2])
        slope = slope if trial % 3 else rng.normal(size=n)
        region = random_region(rng, anchor, 10 ** rng.uniform(-2, 0), slope)
        found, points = (
            BOUND(bind(ratio, n, args), region, slope),
            anchor + steps_in(rng, region, slope),
        )

        values, (low, high) = (
            ratio(points.T, *args),
            ratio(anchor, *args) + np.array(ends_of(found, region)),
        )
        assert max(low, found.f_low) <= values.min() and values.max() <= min(high, found.f_high)
        if trial % 3:
            looseness.append((found.f_high - found.f_low) / np.ptp(values))
    assert np.median(looseness) < 1.03 and np.quantile(looseness, 0.9) < 1.25


@pytest.mark.parametrize(
    ("low", "slab", "is_bounded"),
    [
        (0.1, np.inf, True),
        (0.0, np.inf, False),
        (-1.0, np.inf, False),
        (-np.inf, np.inf, False),
        (-1.0, 0.5, True),
    ],
)
def test_it_is_unbounded_just_where_the_denominator_may_vanish(low, slab, is_bounded):
    region = region_of([1.0], [low], [2.0], slab=(-slab, slab))
    found = BOUND(bind(lambda y: 1 / y[0], 1), region, np.array([-1.0]))
    ends = np.array([found.low, found.f_low, -found.high, -found.f_high])
    assert np.isfinite(ends).all() if is_bounded else (ends == -np.inf).all()


def test_a_denominator_that_is_lost_to_rounding_gives_no_bound():
    f = bind(lambda y: 1 / (y[0] + 1e16 - 1e16), 1)
    assert BOUND(f, region_of([3.0], [2.9], [3.1]), np.array([-0.1])).f_high == np.inf


def test_coverage_and_cost_near_a_pole():
    oracle = afe.oracles.Gaussian([1.0, 0.2])
    f, means = (lambda mu: mu[0] / mu[1] - 1), oracle.means
    run = over_keys(lambda key, delta: afe.estimate(f, oracle, key=key, epsilon=0.5, delta=delta))
    for delta, most in [(0.3, 6), (0.05, 3)]:
        result = run(keys(1000), delta)
        assert result.ok.all() and result.certified.all()
        assert_rate_at_most(~holds(result, 4.0), delta)
        assert result.total_pulls.mean() < most * afe.theory.limit(f, means, 1.0, 0.5, delta)


@pytest.mark.slow
def test_three_metrics_hold_together():
    oracle = afe.oracles.Bernoulli([0.8, 0.3, 0.05])
    run = over_keys(lambda key: afe.estimate(metrics, oracle, key=key, epsilon=0.02, delta=0.3))
    result, truth = run(keys(500)), metrics(oracle.means)
    assert result.ok.all() and result.certified.all() and result.total_pulls.mean() < 16_000
    covered = [(result.low[k] <= value) & (value <= result.high[k]) for k, value in truth.items()]
    assert_rate_at_most(~np.all(covered, axis=0), 0.3)


def test_a_ratio_in_tiny_units():
    oracle = afe.oracles.Gaussian([3e-100, 2e-100], 1e-100)
    result = afe.estimate(lambda mu: mu[0] / mu[1], oracle, key=KEY, epsilon=0.01)
    assert result.ok and result.certified and holds(result, 1.5)
