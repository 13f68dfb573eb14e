"""Samples ÷ limit at δ = 0.05, within the targets."""

import numpy as np
import pytest

import afe_jax as afe
from scripts import jobs, problems
from scripts.bench import small_budgets
from tests.support import keys, one_by_one

pytestmark = pytest.mark.slow
TARGETS = {
    "one coin of 0.3": (1.25, 1.2),
    "one coin of 0.02": (1.45, 1.3),
    "57 subjects": (1.45, 1.3),
    "F1": (1.75, 1.4),
}


def assert_mean_at_most(values, target):
    assert np.mean(values) <= target + 2 * np.std(values) / np.size(values) ** 0.5


@pytest.mark.parametrize("name", TARGETS)
def test_small_budgets(name):
    case, budgets, _ = small_budgets.entries()[name]
    options = {"args": case.args, "delta": 0.05, "method": "betting"}
    runs = one_by_one(
        lambda key, budget: afe.estimate(case.f, case.oracle, key=key, max_pulls=budget, **options)
    )
    for budget, target in zip(budgets, TARGETS[name], strict=True):
        result = runs(keys(80), float(budget))
        assert (result.total_pulls == budget).all() and result.rounds.max() <= 4
        least = 2 * (case.limit(1.0, 0.05) / budget) ** 0.5
        assert_mean_at_most((result.high - result.low) / least, target**0.5)


@pytest.mark.parametrize(
    ("job", "epsilon", "delta", "target"),
    [(lambda: jobs.classifier("F1"), 0.02, 0.05, 1.4), (problems.lih, 1.6e-3, 0.01, 1.18)],
    ids=["F1", "LiH"],
)
def test_to_a_tolerance(job, epsilon, delta, target):
    job, goal = job(), {"epsilon": epsilon, "delta": delta, "method": "betting"}
    run = one_by_one(lambda key: afe.estimate(job.f, job.oracle, key=key, args=job.args, **goal))
    result = run(keys(12))
    assert result.ok.all()
    assert_mean_at_most(result.total_pulls / job.limit(epsilon, delta), target)
