"""No point of a region escapes the Hessian's range, or the bounds that are built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.curvature import enclose_hessian
from afe_jax.bounds.interval.envelopes import bound_by_diagonals
from afe_jax.bounds.region import Region
from tests.bounds.interval.checks import QUICK, SIZE
from tests.bounds.interval.test_rules import CASES

REGIONS, POINTS = 200, 300


def random_regions(rng):
    """Regions of many sizes, some with a fixed coordinate, and points in them, many on an edge."""
    anchor = rng.uniform(0.1, 0.9, (REGIONS, SIZE))
    size = rng.choice([1e-4, 0.01, 0.1, 0.5], (REGIONS, 1)) * rng.uniform(0.2, 1, anchor.shape)
    size[1:] *= rng.random(anchor.shape)[1:] > 0.1
    anchor[0], size[0] = [0.21, 0.37, 0.62, 0.83], 1e-3
    below, above, axes = size * rng.uniform([[[0.3]], [[0.3]], [[0.8]]], 2, (3, *size.shape))
    u = rng.normal(size=(REGIONS, POINTS, SIZE)) ** rng.choice([1, 3], (1, POINTS, 1))
    u *= np.minimum(2 * rng.random((1, POINTS, 1)), 1) / np.linalg.norm(u, axis=2, keepdims=True)
    offsets = np.clip(u * axes[:, None], -below[:, None], above[:, None])
    return anchor, anchor - below, anchor + above, axes, anchor[:, None] + offsets


@jax.custom_jvp
def flat_looking(x):
    return jnp.exp(x)


flat_looking.defjvp(lambda primals, tangents: (flat_looking(*primals), 1.0 * tangents[0]))

# With the most by which each may overstate the sampled range, on a small region.
FUNCTIONS = {
    "separable": (lambda y: jnp.sum(y * jnp.log(y)), 1.5),
    "separable, with kinks and steps": (lambda y: jnp.sum(jnp.abs(y - 0.5) ** 3 + (y > 0.95)), 1.5),
    "smooth": (lambda y: jax.nn.logsumexp(3 * y), 2),
    "hidden curvature, a kink and a step": (
        lambda y: flat_looking(y[0] - y[1]) * lax.stop_gradient(y[2]) + y.max() + (y[3] < 0.1),
        2,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_remainder_holds_every_point(name):
    function, most = FUNCTIONS[name]
    f, rng = bind(function, SIZE), np.random.default_rng(0)

    def compare(anchor, low, high, axes, points, error):
        slope = jnp.where(error.any(), f.gradient(anchor), true_gradient) + error
        region = Region(anchor, low, high, axes, -np.inf, np.inf, 100.0, True, None)
        values = jax.vmap(f)(points)
        h = values - f(anchor) - (points - anchor[None]) @ slope
        return afe.bounds.Interval().remainder(f, region, slope), values, h

    regions = random_regions(rng)
    steps = regions[0][0] + 1e-6 * np.stack([np.eye(SIZE), -np.eye(SIZE)])
    true_gradient = np.subtract(*jax.jit(jax.vmap(jax.vmap(f)))(steps)) / 2e-6
    errors = rng.normal(size=(REGIONS, SIZE)) * rng.choice([1e-9, 0.01, 1], (REGIONS, 1))
    errors[0] = 0
    found, values, h = jax.jit(jax.vmap(compare), compiler_options=QUICK)(*regions, errors)
    for low, high, points in [(found.low, found.high, h), (found.f_low, found.f_high, values)]:
        low, high = np.asarray(low)[:, None], np.asarray(high)[:, None]
        holds = (low <= points + 1e-14) & (points - 1e-14 <= high)
        holds = np.where(np.isnan(points), high - low == np.inf, holds).all(axis=1)
        assert holds.all(), [
            (i, low[i], high[i], points[i].min(), points[i].max())
            for i in np.flatnonzero(~holds)[:3]
        ]
        assert high[0] - low[0] < most * np.ptp(points[0])


def test_the_diagonals_bound_every_matrix_in_the_range():
    rng = np.random.default_rng(2)
    middle, radius, corner = (x + x.mT for x in rng.normal(size=(3, REGIONS, SIZE, SIZE)))
    radius = np.abs(radius) * rng.choice([0, 0.1, 3], (REGIONS, 1, 1))
    axes = rng.uniform(0.1, 3, (REGIONS, SIZE))

    def bound(low, high, axes):
        region = Region(0 * axes, -(axes**2), axes, axes, -1.0, 1.0, 9.0, True, None)
        return bound_by_diagonals(Range(low, high), region)

    bends = jax.jit(jax.vmap(bound), compiler_options=QUICK)(middle - radius, middle + radius, axes)
    form = (middle + np.sign(corner) * radius)[:, None, None] * np.array([-1, 1])[:, None, None]
    spare = np.linalg.eigvalsh(np.asarray(bends)[..., None] * np.eye(SIZE) - form)[..., 0]
    assert spare.min() > -1e-12 and np.median(spare[radius.sum((1, 2)) == 0]) < 1e-3


QUICK_CASES = ["logsumexp", "max", "clamp", "xlogy", "arctan2", "normal quantile"]
WITHOUT_HESSIAN = {"sort", "top_k"}  # JAX's derivative of a sort looks entries up by rank.


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK_CASES else pytest.mark.slow) for n in CASES]
)
def test_the_hessian_bounds_every_change_in_the_gradient(name):
    f = CASES[name]

    def compare(low, high, points):
        # Not vmap: jaxlib can deadlock on the LAPACK calls of thousands of matrices at once.
        return enclose_hessian(f, low, high), lax.map(jax.grad(f), points)

    _, low, high, _, points = random_regions(np.random.default_rng(1))
    hessian, gradients = jax.jit(jax.vmap(compare), compiler_options=QUICK)(low, high, points)
    assert (hessian is None) == (name in WITHOUT_HESSIAN)
    if hessian is not None:
        ends = np.array(hessian)[:, :, None] * (points - points[:, :1])[:, :, None]
        change, noise = gradients - gradients[:, :1], 1e-9 * (1 + np.abs(gradients))
        escapes = (change < ends.min(0).sum(3) - noise) | (change > ends.max(0).sum(3) + noise)
        assert not (escapes & (low < high)[:, None]).any()
        assert np.max(hessian.hi[0] - hessian.lo[0]) < 1 + np.abs(hessian.hi[0]).max()
