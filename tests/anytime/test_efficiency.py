"""Mean samples ÷ `afe.theory.limit` may not rise above these: see docs/reference/benchmarks.md."""

from functools import partial

import numpy as np
import pytest

import afe_jax as afe
from scripts.bench.sample_table import entries, measure
from tests.support import only_quick

CEILINGS = {
    "squared norm": [1.36, 1.45, 1.65, 3.3],
    "strata": [1.34, 1.6, 2.58],
    "LiH": [1.34],
    "series-parallel": [1.45, 1.65, 3.85],
    "ratio": [1.45, 1.45, 2.2],
    "soft maximum": [1.45, 1.6, 3.2],
    "entropy": [1.45, 1.6, 3.2],
    "unknown scales, sum": [1.69],
    "unknown scales, squared norm": [2.06, 3.2],
    "threshold, strata": [2.95],
    "threshold, squared norm": [3.7],
}


@pytest.mark.parametrize("name", only_quick(CEILINGS, ["strata", "squared norm"], pytest.mark.slow))
def test_samples_stay_near_the_limit(name):
    entry = entries()[name]
    method, runs = (afe.threshold, 1000) if entry.is_threshold else (afe.estimate, 40)
    ratios, _ = measure(entry, method, runs)
    np.testing.assert_array_less(ratios, CEILINGS[name])
    assert min(ratios) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series-parallel", "soft maximum"])
def test_a_certificate_costs_little_at_high_accuracy(name):
    entry = entries()[name]
    entry = entry._replace(accuracies=[entry.case.epsilon_for(5e7)])
    (certified,), _ = measure(entry, partial(afe.estimate, bounds=afe.bounds.Interval()), 20)
    (searched,), _ = measure(entry, afe.estimate, 20)
    assert certified <= 1.3 * searched
