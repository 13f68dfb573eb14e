"""Seeded boxes, and the check that no point of a box escapes an enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from afe_jax.bounds.interval.enclosures import enclose_function

SIZE = 4
POINTS = 16

# Most of the time here goes on compiling, and unoptimised code is fast enough for small boxes.
QUICK = {"xla_backend_optimization_level": 0}


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def ranges(f, low, high):
    """The value's range and the gradient's, as NumPy arrays."""
    enclose = jax.jit(lambda low, high: enclose_function(f, low, high), compiler_options=QUICK)
    return jax.tree.map(np.asarray, enclose(np.asarray(low, float), np.asarray(high, float)))


def is_unbounded(bounds):
    return bool(np.all(bounds[0] == -np.inf) and np.all(bounds[1] == np.inf))


def random_boxes(rng, count):
    """Point, small, unit, zero-crossing, huge and infinite boxes, some ending on a kink."""
    shape = (count, SIZE)

    def per_box(*choices):
        return rng.choice(choices, (count, 1))

    centre = rng.uniform(per_box(-1.0, 0.0, 0.0), 1, shape) * per_box(1, 1, 1, 4, 50, 1e-160, 1e150)
    centre = np.where(rng.random(shape) < 0.1, rng.choice([-1, 0, 0.5, 1, 2], shape), centre)
    radius = per_box(0, 1e-9, 1e-3, 1e-3, 0.1, 0.1, 1, 10, 1e6, 1e300, np.inf)
    below, above = np.where(rng.random((2, *shape)) < 0.2, 0, radius * rng.random((2, *shape)))
    return centre - below, centre + above


def points_in(rng, low, high):
    """Corners, interior points, and the points nearest to where functions tend to turn."""
    shape = (len(low), POINTS, SIZE)
    low, high = np.maximum(low, -1e301)[:, None], np.minimum(high, 1e301)[:, None]
    share = np.where(rng.random(shape) < 0.5, rng.random(shape), rng.integers(0, 2, shape))
    points = low * (1 - share) + high * share
    special = rng.choice([-1, 0, 1 / np.e, 0.5, 1, np.pi / 2], shape)
    return np.clip(np.where(rng.random(shape) < 0.2, special, points), low, high)


class Checker:
    """Compiles the enclosures of f once, then tests them on batches of boxes."""

    def __init__(self, f):
        def evaluate(low, high, points):
            # Not vmap: jaxlib can deadlock on the LAPACK calls of thousands of matrices at once.
            values, gradients = jax.lax.map(jax.value_and_grad(f), points)
            return *enclose_function(f, low, high), values, gradients

        self.evaluate = jax.jit(jax.vmap(evaluate), compiler_options=QUICK)

    def check(self, seed):
        """Assert soundness, and return the gradient's width on a small, ordinary box."""
        rng = np.random.default_rng(seed)
        low, high = random_boxes(rng, 128)
        low[0] = [0.21, 0.37, 0.62, 0.83]
        high[0] = low[0] + 1e-6
        points = points_in(rng, low, high)
        (lo, hi), (slope_lo, slope_hi), values, gradients = jax.tree.map(
            np.asarray, self.evaluate(low, high, points)
        )
        assert np.all(lo <= hi) and np.all(slope_lo <= slope_hi), "an end is NaN"
        lo, hi, slope_lo, slope_hi = lo[:, None], hi[:, None], slope_lo[:, None], slope_hi[:, None]

        # The references are themselves rounded, and far out they overflow. Exact references are
        # in test_rounding.py.
        with np.errstate(all="ignore"):
            ordinary = np.all((np.abs(points) < 100) & ((points == 0) | (np.abs(points) > 1e-9)), 2)
            noise = 1e-11 * (1 + np.abs(values))
            escapes = (values < lo - noise) | (values > hi + noise)
            assert not escapes.any(), f"value at {points[escapes][0]}"

            missed = ordinary & np.isnan(values) & ((lo > -np.inf) | (hi < np.inf))
            assert not missed.any(), f"domain error at {points[missed][0]}"

            slack = 1e-9 * (1 + np.abs(gradients).max(2, keepdims=True))
            escapes = (gradients < slope_lo - slack) | (gradients > slope_hi + slack)
            escapes = ordinary & (escapes & (low < high)[:, None]).any(2)
            assert not escapes.any(), f"gradient at {points[escapes][0]}"

            # Unlike the gradient, the mean-value form sees jumps.
            move, change = points - points[:, :1], values - values[:, :1]
            ends = np.where(move == 0, 0, [slope_lo * move, slope_hi * move])
            noise = noise + noise[:, :1]
            escapes = (change < ends.min(0).sum(2) - noise) | (change > ends.max(0).sum(2) + noise)
            assert not escapes.any(), f"mean-value form at {points[escapes][0]}"
        return np.max(slope_hi[0] - slope_lo[0]), (hi - lo)[0, 0]


def assert_sound_and_tight(f):
    checker = Checker(f)

    @seeded(5)
    @given(st.integers(0, 2**32 - 1))
    def holds(seed):
        assert max(checker.check(seed)) < 1e-3  # On a box of width 1e-6.

    holds()


def weighted(x):
    """A scalar in which each element has its own slope, so that a misplaced one shows."""
    x = jnp.ravel(x)
    return jnp.sum(x * np.cos(1.0 + 2 * np.arange(x.size)))
