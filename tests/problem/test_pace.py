"""The pacer's rounds, against tables worked out by hand."""

import numpy as np
import pytest

from afe_jax._problem import pace

PACE = pace.Pace(approach=0.5, stride=lambda drawn, _: 3 * drawn, near=0.2, least=0.01, fewest=10)


def test_rounds_stride_then_approach_then_land():
    drawn = 0.0
    for size in (10, 30, 120, 420, 210, 105, 105):
        assert PACE.next_round(drawn, 1000 - drawn) == size
        drawn += size
    assert PACE.next_round(5000.0, 1.0) == 50
    assert PACE.count_rounds(10, 1000, min_batch=1) == 6
    assert PACE.count_rounds(10, 1000, min_batch=400) == 3


def test_hurried_rounds_end_on_time():
    # With two rounds left, one goes 3/4 of the way from 10 to 100,000 on a log scale.
    assert PACE.hurried_round(10.0, 99_990.0, 2, 1, 7) == pytest.approx(10_000 - 10)
    assert PACE.hurried_round(10_000.0, 90_000.0, 1, 1, 7) == 90_007


@pytest.mark.parametrize("totals", [(60, 180, 540, 1620), (1000, 8000, 64_000, 512_000)])
def test_a_budget_grows_by_equal_factors_of_at_most_eight(totals):
    drawn = 0.0
    for rounds_left, total in zip((4, 3, 2, 1), totals, strict=True):
        drawn += pace.budget_round(drawn, totals[-1] - drawn, rounds_left)
        assert drawn == pytest.approx(total)


def test_counts_fill_a_batch_and_fit_a_budget():
    counts, unseen = np.array([1.0, 3, 0]), np.array([2.0, 99, 99])
    assert pace.fill_batch(counts, unseen, np.zeros(3), 20).tolist() == [2, 18, 0]
    assert pace.fit_to_budget(np.array([11.0, 31, 0]), counts > 0, 22).tolist() == [6, 16, 0]
