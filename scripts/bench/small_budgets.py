"""Print each method's samples ÷ `afe.theory.limit` on budgets of a few hundred, at δ = 0.05.

On a budget, that is the squared ratio of the mean width to the limit's. In brackets are the share
of runs that missed, and the value's root mean square error ÷ the limit's standard error.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import afe_jax as afe
from scripts import jobs, problems
from scripts.bench.measuring import choose_among, print_table_row, rehearse
from scripts.problems import Case, weighted_sum

DELTA, RUNS = 0.05, 2000
METHODS = {
    "anytime": {"method": "anytime"},
    "betting": {"method": "betting"},
    "normal": {"guarantee": "normal"},
}


class Entry(NamedTuple):
    case: Case
    budgets: tuple[int, ...]
    can_bet: bool = True  # whether f is affine or a ratio


def mean_of(rates: Sequence[float] | np.ndarray, sizes: np.ndarray | None = None) -> Case:
    sizes = np.ones(len(rates)) if sizes is None else sizes
    return Case(weighted_sum, afe.oracles.Bernoulli(rates), (sizes / sizes.sum(),))


def f1(rates: jax.Array, sizes: jax.Array) -> jax.Array:
    return jobs.metrics(rates, sizes)["F1"]


def entries() -> dict[str, Entry]:
    scores = np.random.default_rng(0).beta(0.25, 1.5, 50_000)
    strata = np.digitize(scores, jobs.SCORE_CUTS)
    sizes = np.bincount(strata) * 1.0
    rates, nonlinear = np.bincount(strata, scores) / sizes, problems.nonlinear()
    return {
        "one coin of 0.3": Entry(mean_of([0.3]), (100, 1000)),
        "one coin of 0.02": Entry(mean_of([0.02]), (300, 3000)),
        "10 arms": Entry(mean_of(np.linspace(0.05, 0.6, 10)), (200, 2000)),
        "57 subjects": Entry(mean_of(np.random.default_rng(0).beta(7, 3, 57)), (300, 2000)),
        "200 arms": Entry(mean_of(np.random.default_rng(0).beta(2, 5, 200)), (1500,)),
        "7 strata": Entry(mean_of(rates, sizes), (300, 3000)),
        "F1": Entry(Case(f1, afe.oracles.Bernoulli(rates), (sizes,)), (300, 3000)),
        **{
            name: Entry(nonlinear[name], (3000,), False)
            for name in ("series-parallel", "soft maximum")
        },
    }


class Outcome(NamedTuple):
    ratio: float  # samples ÷ limit
    misses: float  # the share of runs
    error: float  # the value's root mean square error ÷ the limit's standard error

    def __str__(self) -> str:
        return f"{self.ratio:.2f} ({self.misses:.1%}, {self.error:.2f})"


def measure(entry: Entry, runs: int, delta: float, **options: Any) -> list[Outcome]:
    """An outcome for each of the entry's budgets."""
    case, over = entry.case, {"max_pulls": entry.budgets, "delta": [delta]}

    def outcome(result: afe.Result, budget: int) -> Outcome:
        least, truth = (case.limit(1.0, delta) / budget) ** 0.5, case.truth
        ratio = (np.mean(result.high - result.low) / (2 * least)) ** 2
        misses = np.mean((truth < result.low) | (result.high < truth))
        error = np.sqrt(np.mean((result.value - truth) ** 2)) * stats.norm.isf(delta / 2) / least
        return Outcome(float(ratio), float(misses), float(error))

    return list(map(outcome, rehearse(case, runs, over=over, **options).results, entry.budgets))


def clopper_pearson(case: Case, budget: int) -> float:
    """Samples ÷ limit of the exact binomial interval for a mean, from an unstratified sample."""
    events = np.arange(budget + 1)
    low = np.nan_to_num(stats.beta.ppf(DELTA / 2, events, budget - events + 1))
    high = np.nan_to_num(stats.beta.isf(DELTA / 2, events + 1, budget - events), nan=1)
    half_width = stats.binom.pmf(events, budget, case.truth) @ (high - low) / 2
    return budget / case.limit(half_width, DELTA)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS)
    jax.config.update("jax_enable_x64", True)
    choose_among(parser, only=entries(), columns=METHODS)
    chosen = parser.parse_args(argv)
    print_table_row(["problem", "budget", *chosen.columns, "Clopper-Pearson"], is_header=True)
    for name in chosen.only:
        entry = entries()[name]
        columns = [
            measure(entry, chosen.runs, DELTA, **METHODS[method])
            if entry.can_bet or method != "betting"
            else [""] * len(entry.budgets)
            for method in chosen.columns
        ]
        is_mean = entry.case.f is weighted_sum
        for budget, *cells in zip(entry.budgets, *columns, strict=True):
            exact = f"{clopper_pearson(entry.case, budget):.2f}" if is_mean else ""
            print_table_row([name, f"{budget:,}", *map(str, cells), exact])


if __name__ == "__main__":
    main()
