import jax
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from scripts.problems import sum_of_squares
from tests.support import KEY, assert_rate_at_most, ever_misses, keys, over_keys

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

UNIT = afe.noise.Bounded(0, 1)


def matrices(m, d, p):
    rng = np.random.default_rng(0)
    return rng.random((m, d)), rng.random((d, p)) / d


def test_a_used_up_product_is_exact_and_in_row_order():
    A, B = (
        np.arange(10, dtype=np.int8).reshape(2, 5) * 12,
        np.arange(15, dtype=np.int8).reshape(5, 3),
    )
    oracle = afe.oracles.MatMul(A, B, afe.noise.Unknown())
    batch = jax.jit(afe.oracles.MatMul.draw)(oracle, KEY, np.full(6, 5.0))
    samples = 5 * np.einsum("ik,kj->ijk", A.astype(float), B).reshape(6, 5)
    np.testing.assert_allclose(batch.mean, (A.astype(float) @ B).ravel())
    np.testing.assert_allclose(batch.sum_squares, 5 * samples.var(axis=1))
    np.testing.assert_array_equal(batch.maximum, samples.max(axis=1))


def test_entries_are_sampled_independently_and_without_replacement():
    row = np.arange(8.0)
    oracle = afe.oracles.MatMul(np.array([row, row]), np.ones((8, 2)) / 8, afe.noise.Unknown())
    means = over_keys(lambda key: oracle.draw(key, np.full(4, 4.0)).mean)(keys(4000))
    variance = row.var() / 4 * (8 - 4) / (8 - 1)
    np.testing.assert_allclose(np.cov(means.T), variance * np.eye(4), atol=0.08 * variance)


def test_the_interval_covers_on_a_small_part_of_the_product():
    A, B = matrices(2, 20_000, 2)
    scale = np.array([[1], [0.1]])
    A = scale * A
    oracle, truth = afe.oracles.MatMul(A, B, afe.noise.Bounded(0, scale)), np.sum((A @ B) ** 2)

    @over_keys
    def run(key, delta):
        options = {
            "epsilon": 0.01,
            "delta": delta,
            "history": True,
            "bounds": afe.bounds.Interval(),
        }
        return afe.estimate(sum_of_squares, oracle, key=key, **options)

    for delta, most in {0.01: 7500, 0.3: 5000}.items():  # of 80,000
        result = run(keys(300), delta)
        assert result.ok.all() and result.certified.all()
        assert_rate_at_most(ever_misses(result, truth), delta)
        assert result.total_pulls.mean() < most
        assert result.pulls[:, :2].sum() > 5 * result.pulls[:, 2:].sum()


def test_noise_may_be_shaped_like_the_product():
    A, B = matrices(2, 4, 3)
    for high in (np.arange(1.0, 7).reshape(2, 3), np.arange(1.0, 7)):
        oracle = afe.oracles.MatMul(A, B, afe.noise.Bounded([[0], [-1]], high))
        assert oracle.noise.low.tolist() == [0, 0, 0, -1, -1, -1]
        assert oracle.noise.high.tolist() == [1, 2, 3, 4, 5, 6]


def test_frames_are_matched_as_pandas_would():
    A = pd.DataFrame([[1.0, 2.0, 3.0]], columns=list("abc"))
    B = pd.DataFrame([[100.0], [1.0], [10.0]], index=list("cab"))
    oracle = afe.oracles.MatMul(A, B, afe.noise.Unknown())
    assert (oracle.A @ oracle.B).item() == (A @ B).iloc[0, 0] == 321


@pytest.mark.parametrize(
    ("A", "B", "noise", "message"),
    [
        (np.ones((2, 3)), np.ones((4, 2)), UNIT, "a row for each of A's 3 columns"),
        (np.ones((2, 3)), np.ones(3), UNIT, "MatVec"),
        (np.ones((0, 3)), np.ones((3, 2)), UNIT, "not empty"),
        (np.ones((2, 3), complex), np.ones((3, 2)), UNIT, "A must"),
        (np.ones((2**14, 1)), np.ones((1, 2**14)), UNIT, "Split it"),
        (np.ones((2, 3)), np.ones((3, 3)), afe.noise.Bounded(0, np.ones((3, 2))), "shape of AB"),
        (np.ones((2, 3)), np.ones((3, 2)), 1.0, "afe.noise"),
    ],
)
def test_bad_input_is_refused(A, B, noise, message):
    with pytest.raises((TypeError, ValueError), match=message):
        afe.oracles.MatMul(A, B, noise)
