"""The search for f's range over a region and its slab, against sampled points and closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._numerics.pytree import jit_arrays
from afe_jax._numerics.sparse_cond import sparse_cond
from afe_jax.bounds.projection import Walls, as_slab, project_to_slab
from tests.bounds.regions import ends_of, random_region, region_of, steps_in
from tests.support import KEY, assert_rate_at_most, holds, keys, over_keys

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

N = 4
SEARCH = jit_arrays(afe.bounds.ProjectedGradient.remainder)


def blend(y, weights, matrix):
    """All the functions under test, so that they share one compilation."""
    parts = [y @ matrix @ y, jax.nn.logsumexp(10 * y), jnp.exp(y.sum()), jnp.abs(y).sum(), y.prod()]
    return weights @ jnp.stack(parts)


SADDLE, SOFT_MAXIMUM, INDEX, KINK, PRODUCT = np.eye(5)


def search(weights, region, slope, matrix=None):
    f = bind(blend, N, (weights, np.eye(N) if matrix is None else matrix))
    return SEARCH(afe.bounds.ProjectedGradient(), f, region, slope)


@pytest.mark.parametrize("weights", [SADDLE, SOFT_MAXIMUM, INDEX, PRODUCT])
def test_it_reaches_sampled_points_and_is_not_loose(weights):
    rng, shortfall, looseness = np.random.default_rng(0), [], []
    evaluate, gradient = jax.jit(jax.vmap(blend, (0, None, None))), jax.jit(jax.grad(blend))
    for _ in range(40):
        anchor, matrix = rng.uniform(0.3, 0.8, N), rng.normal(size=(N, N))
        slope = np.asarray(gradient(anchor + 0.02 * rng.normal(size=N), weights, matrix))
        region = random_region(rng, anchor, 0.15, slope)
        found = search(weights, region, slope, matrix)

        points = anchor + np.resize(steps_in(rng, region, slope), (20_000, N))
        values = np.asarray(evaluate(points, weights, matrix))
        low, high = evaluate(anchor[None], weights, matrix) + np.array(ends_of(found, region))
        low, high = max(low, found.f_low), min(high, found.f_high)
        shortfall.append(max(low - values.min(), values.max() - high) / np.ptp(values))
        looseness.append((high - low) / np.ptp(values))
    assert np.quantile(shortfall, 0.9) <= 0.002 and max(shortfall) < 0.06
    assert np.median(looseness) < 1.1 and np.quantile(looseness, 0.9) < 1.35


def test_the_slab_removes_curvature_along_the_slope():
    region = region_of(np.zeros(N), np.full(N, -0.2), np.full(N, 0.2), slab=(-0.1, 0.05))
    found = search(INDEX, region, np.ones(N))
    np.testing.assert_allclose([found.f_low, found.f_high], np.exp([-0.1, 0.05]), atol=1e-4)
    assert found.high - found.low < 0.01  # h reaches 0.43 outside the slab


def test_a_rare_arm_that_may_be_the_maximum_is_found():
    anchor, reach = np.array([0.8, 0.78, 0.7, 0.1]), np.array([0.03, 0.03, 0.03, 0.85])
    slope = np.asarray(jax.grad(blend)(anchor, SOFT_MAXIMUM, np.eye(N)))
    region = region_of(anchor, anchor - 0.03, anchor + reach, axes=reach, slab=(-0.05, 0.05))
    found = search(SOFT_MAXIMUM, region, slope)
    assert found.f_high >= blend(anchor + reach * np.eye(N)[3] * 0.999, SOFT_MAXIMUM, np.eye(N))
    assert found.contribution.argmax() == 3


def test_a_minimum_at_a_kink_is_inside_the_range():
    anchor = np.array([0.02, -0.03, 0.01, 0.04])
    found = search(KINK, region_of(anchor, anchor - 0.1, anchor + 0.1), np.sign(anchor))
    assert -0.5 < found.f_low <= 0 and found.f_high == pytest.approx(0.5, rel=0.01)


def test_known_coordinates_stay_put():
    anchor = np.array([1.0, 2.0, 3.0, 4.0])
    reach = np.array([0.1, 0, 0, 0])
    found = search(PRODUCT, region_of(anchor, anchor - reach, anchor + reach), 240 * reach)
    np.testing.assert_allclose([found.f_low, found.f_high], [21.6, 26.4], rtol=1e-4)
    assert not found.contribution[1:].any()


def test_a_quick_search_never_ends_a_run():
    rng, quick = np.random.default_rng(1), 0
    for _ in range(60):
        anchor, matrix = rng.normal(size=N), rng.normal(size=(N, N))
        slope = (matrix + matrix.T) @ anchor
        region = random_region(rng, anchor, 10 ** rng.uniform(-2, 0.5), slope)
        full = search(SADDLE, region, slope, matrix)
        finish = float(full.f_high - full.f_low) / 2 * rng.uniform(0.3, 1.2)
        found = search(SADDLE, replace(region, finish=np.float64(finish)), slope, matrix)
        if (found.f_low, found.f_high) != (full.f_low, full.f_high):
            quick += 1
            assert found.f_high - found.f_low > 2 * finish
    assert quick > 10


def test_a_projection_lies_in_the_box_the_ball_and_the_slab():
    @jax.jit
    def project(target, slope, low, high, walls):
        slab = as_slab(slope, low, high, walls)
        along = target @ slab.normal
        across = target - along * slab.normal
        return project_to_slab(across, across @ across, along, walls, slab)[0]

    rng = np.random.default_rng(0)
    for _ in range(300):
        target, slope = rng.normal(size=(2, 6)) * 10 ** rng.uniform(-1, 3)
        walls = Walls(*rng.uniform([[-1], [0]], [[0], [1]], (2, 6)) * rng.uniform(0.2, 2))
        low, high = np.array([-1, 1]) * rng.uniform(0, 0.1, 2) * np.linalg.norm(slope)
        point = np.asarray(project(target, slope, low, high, walls))
        assert np.all(walls.floor - 1e-12 <= point) and np.all(point <= walls.ceiling + 1e-12)
        assert point @ point <= 1 + 1e-12
        assert low - 1e-9 <= point @ slope <= high + 1e-9


def test_a_sparse_branch_is_a_cond_under_any_vmap():
    def branch(x, scale):
        case = (x > 0).astype(int) + (x > 1)
        return sparse_cond(case, lambda case, x, scale: case * x * scale, -x, x, scale)

    x = np.random.default_rng(0).normal(size=(3, 21))
    expected = np.select([x > 1, x > 0], [2 * x * 3, x * 3], -x)
    assert branch(x[0, 0], 3.0) == expected[0, 0]
    once = jax.vmap(branch, (0, None))
    np.testing.assert_array_equal(jax.vmap(once, (0, None))(x, 3.0), expected)
    for one_sided, factor in ((abs(x[0]) + 2, 6), (-abs(x[0]), -1)):
        np.testing.assert_allclose(once(one_sided, 3.0), factor * one_sided, rtol=1e-15)


@pytest.mark.slow
def test_coverage_and_cost_of_a_soft_maximum():
    oracle = afe.oracles.Bernoulli(np.linspace(0.1, 0.9, 8))

    def f(p):
        return jax.nn.logsumexp(10 * p) / 10

    run = over_keys(lambda key: afe.estimate(f, oracle, key=key, epsilon=0.01, delta=0.3))
    result, limit = run(keys(400)), afe.theory.limit(f, oracle.means, oracle.scale, 0.01, 0.3)
    assert result.ok.all() and not result.certified.any()
    assert_rate_at_most(~holds(result, f(oracle.means)), 0.3)
    assert result.total_pulls.mean() < 10 * limit


def test_f_in_float32():
    def f(p):
        p = p.astype(jnp.float32)
        return (1 - (1 - p[0]) * (1 - p[1])) * p[2]

    run = over_keys(lambda key, epsilon: afe.estimate(f, oracle, key=key, epsilon=epsilon))
    oracle = afe.oracles.Bernoulli([0.9, 0.8, 0.99])
    for epsilon, most in [(1e-2, 20_000), (1e-5, 8e9)]:
        result = run(jax.random.split(KEY, 20), epsilon)
        assert result.ok.all() and result.total_pulls.max() < most
        assert_rate_at_most(~holds(result, 0.9702), 0.01)


OPTIMIZERS = {"adam": optax.adam(0.3), "lbfgs": optax.lbfgs()}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_another_optimizer_never_narrows_the_range(name):
    rng, f = np.random.default_rng(2), bind(jnp.prod, N)
    for _ in range(60):
        anchor = rng.uniform(0.3, 0.8, N)
        region = random_region(rng, anchor, 0.15, slope := anchor.prod() / anchor)
        default, other = (
            SEARCH(afe.bounds.ProjectedGradient(optimizer=rule), f, region, slope)
            for rule in (None, OPTIMIZERS[name])
        )
        assert other.f_low <= default.f_low + 1e-12 and other.f_high >= default.f_high - 1e-12
        assert other.f_high - other.f_low < 1.2 * (default.f_high - default.f_low)


def test_what_only_the_optimizer_finds_is_in_the_range():
    peak = np.array([0.3, -0.2, 0.1, 0.4])
    f = bind(lambda y: y.sum() + 9 * jnp.exp(-1e4 * jnp.sum((y - peak) ** 2)), N)
    to_peak = optax.GradientTransformation(lambda _: (), lambda _, state, y: (peak - y, state))
    region = region_of(np.zeros(N), -np.ones(N), np.ones(N), axes=np.ones(N))
    default, other = (
        SEARCH(afe.bounds.ProjectedGradient(optimizer=rule), f, region, np.ones(N))
        for rule in (None, to_peak)
    )
    assert default.f_high < 3 and other.f_high >= 9.6
