"""Interval solutions and determinants, against exact rational arithmetic."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest

from afe_jax.bounds.interval import matrices
from afe_jax.bounds.interval.arithmetic import Range
from tests.bounds.interval.checks import QUICK

COUNT, SIZE = 200, 4


@pytest.fixture(scope="module")
def enclose():
    def both(low, high, b):
        a = Range(low, high)
        return matrices.solve(a, Range(b, b)), *matrices.sign_and_log_det(a)

    compiled = jax.jit(both, compiler_options=QUICK)
    return lambda *arrays: jax.tree.map(np.asarray, compiled(*arrays))


def exactly(a, b):
    """The solution and the determinant, by elimination."""
    rows, det = [list(map(Fraction, row)) for row in np.hstack([a, b]).tolist()], Fraction(1)
    for k in range(SIZE):
        det *= rows[k][k]
        pivot = [x / rows[k][k] for x in rows[k]]
        rows = [[x - row[k] * p for x, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[-1] for row in rows], det


def ill_conditioned(rng):
    left, _, right = np.linalg.svd(rng.normal(size=(COUNT, SIZE, SIZE)))
    return left * np.geomspace(1, 1e-10, SIZE) @ right, 0


def badly_scaled(rng):
    scales = 10 ** rng.uniform(-6, 6, (2, COUNT, SIZE, 1))
    return rng.normal(size=(COUNT, SIZE, SIZE)) * scales[0] * scales[1].mT, 1e-6


def wide(rng):
    return rng.normal(size=(COUNT, SIZE, SIZE)), 0.05


@pytest.mark.parametrize("kind", [ill_conditioned, badly_scaled, wide])
def test_a_corner_of_the_range_is_enclosed(enclose, kind):
    rng = np.random.default_rng(0)
    (a, share), b = kind(rng), rng.normal(size=(COUNT, SIZE, 1))
    low, high = a - share * np.abs(a), a + share * np.abs(a)
    x, sign, log_det = enclose(low, high, b)
    bounded = np.flatnonzero(np.isfinite(x.lo).all((1, 2)) & np.isfinite(log_det.lo))
    assert len(bounded) > 0.6 * COUNT
    for i in bounded:
        solution, det = exactly(np.where(rng.random(a[i].shape) < 0.5, low[i], high[i]), b[i])
        ends = zip(x.lo[i, :, 0].tolist(), solution, x.hi[i, :, 0].tolist(), strict=True)
        assert all(lo <= value <= hi for lo, value, hi in ends)
        assert log_det.lo[i] <= math.log(abs(det)) <= log_det.hi[i]
        assert sign.lo[i] == sign.hi[i] == math.copysign(1, det)
    assert np.median((log_det.hi - log_det.lo)[bounded]) < 1e-3 + 40 * share


def test_a_range_that_holds_a_singular_matrix_is_undefined(enclose):
    rng = np.random.default_rng(1)
    a = rng.integers(-9, 10, (COUNT, SIZE, SIZE)).astype(float)
    a[:, -1] = a[:, 0] - 3 * a[:, 1]
    below, above = rng.choice([0, 1e-15, 1e-6, 0.1], (2, COUNT, 1, 1)) * rng.random((2, *a.shape))
    b = np.where(np.arange(COUNT)[:, None, None] % 2, a[..., :1], 0.0)  # These have solutions.
    assert all(np.isnan(end).all() for end in jax.tree.leaves(enclose(a - below, a + above, b)))
