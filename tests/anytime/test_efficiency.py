"""Median samples ÷ `afe.theory.limit` may not rise above these. docs/benchmarks.md has today's."""

from functools import partial

import numpy as np
import pytest

import afe_jax as afe
from scripts.sample_table import entries, measure
from tests.support import keys

CEILINGS = {
    "squared norm": [1.75, 2.2, 2.2, 4.5],
    "strata": [1.7, 1.9, 2.8],
    "LiH": [1.75],
    "series-parallel": [1.8, 2.2, 5],
    "ratio": [1.8, 2.2, 3],
    "soft maximum": [1.8, 2.2, 5],
    "entropy": [1.8, 2.2, 4],
    "unknown scales, sum": [2.2],
    "unknown scales, squared norm": [2.2, 3.5],
    "threshold, strata": [2.8],
    "threshold, squared norm": [4.5],
}


@pytest.mark.parametrize("name", CEILINGS)
def test_samples_stay_near_the_limit(name):
    entry = entries()[name]
    method, runs = (afe.threshold, 1000) if entry.is_threshold else (afe.estimate, 40)
    ratios = measure(entry, method, keys(runs))
    np.testing.assert_array_less(ratios, CEILINGS[name])
    assert min(ratios) > 1


@pytest.mark.parametrize("name", ["squared norm", "series-parallel", "ratio", "soft maximum"])
def test_a_certificate_costs_little_at_high_accuracy(name):
    entry = entries()[name]
    entry = entry._replace(accuracies=[entry.case.epsilon_for(5e7)])
    (certified,) = measure(entry, partial(afe.estimate, bounds=afe.bounds.Interval()), keys(20))
    (searched,) = measure(entry, afe.estimate, keys(20))
    assert certified <= 1.3 * searched
