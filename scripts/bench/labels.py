"""Print the intervals that a few labels buy, beside ppi-python, Clopper-Pearson and Stringer."""

import argparse
import csv
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ppi_py import ppi_mean_ci
from scipy import stats

import afe_jax as afe
from scripts import labelling
from scripts.bench.measuring import print_table_row

DELTA, BUDGETS = 0.05, (300, 1000)
METRICS = {"accuracy": labelling.accuracy, "recall": labelling.recall, "F1": labelling.f1}


def ours(
    metric: Callable[..., Any], items: afe.oracles.Items, runs: int, arg: np.ndarray, **options: str
) -> list[np.ndarray]:
    """Each run's low and high, for each budget."""

    @jax.jit
    def repeat(items: afe.oracles.Items, arg: jax.Array, budget: jax.Array) -> jax.Array:
        def run(key: jax.Array) -> jax.Array:
            goal: dict[str, Any] = {"max_pulls": budget, "delta": DELTA, "args": (arg,), **options}
            result = afe.estimate(metric, items, key=key, **goal)
            return jnp.stack([result.low, result.high])

        return jax.lax.map(run, jax.random.split(jax.random.key(0), runs))

    return [np.asarray(repeat(items, arg, np.float64(budget))) for budget in BUDGETS]


def clopper_pearson(successes: np.ndarray) -> tuple[float, float]:
    if not successes.size:
        return 0, 1
    return stats.binomtest(int(successes.sum()), successes.size).proportion_ci(1 - DELTA)


def peers(name: str, labels: np.ndarray, scores: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
    """Their intervals from a uniform sample of rows."""
    flagged = scores > 0.5
    if name == "recall":
        return {"Clopper-Pearson": clopper_pearson(flagged[rows][labels[rows] > 0])}
    if name == "F1":  # it rises with TP / (TP + FP + FN)
        found, either = flagged[rows] & (labels[rows] > 0), flagged[rows] | (labels[rows] > 0)
        return {"Clopper-Pearson": [2 * x / (1 + x) for x in clopper_pearson(found[either])]}
    is_right, sureness = 1.0 * (labels == flagged)[rows], np.maximum(scores, 1 - scores)
    ppi = ppi_mean_ci(is_right, sureness[rows], np.delete(sureness, rows), alpha=DELTA)
    return {"Clopper-Pearson": clopper_pearson(is_right), "PPI++": np.ravel(ppi)}


def describe(intervals: Any, truth: float) -> str:
    low, high = np.transpose(intervals)
    return f"{np.mean(high - low) / 2:.4f} ({np.mean((truth < low) | (high < truth)):.1%})"


def print_metrics(labels: np.ndarray, scores: np.ndarray, runs: int) -> None:
    others, flagged = ["Clopper-Pearson", "PPI++"], scores > 0.5
    print_table_row(["metric", "labels", "proved", "normal", *others], is_header=True)
    items, rng = (
        afe.oracles.Items(labels, afe.noise.Bounded(0, 1), scores),
        np.random.default_rng(0),
    )
    for name, metric in METRICS.items():
        truth = float(metric(labels, flagged))
        own = [ours(metric, items, runs, flagged, guarantee=g) for g in ("proved", "normal")]
        for budget, *intervals in zip(BUDGETS, *own, strict=True):
            samples = (rng.choice(labels.size, budget, replace=False) for _ in range(runs))
            theirs = [peers(name, labels, scores, rows) for rows in samples]
            intervals += [[run[peer] for run in theirs] for peer in others if peer in theirs[0]]
            cells = [describe(each, truth) for each in intervals]
            print_table_row([name, f"{budget:,}", *cells, *[""] * (4 - len(cells))])


def print_audit(runs: int) -> None:
    (amounts, taints), rng = labelling.ledger(), np.random.default_rng(0)
    shares = amounts / amounts.sum()
    print_table_row(["lines", "true share", "our bound", "Stringer's"], is_header=True)
    own = ours(
        jnp.dot, afe.oracles.Items(taints, afe.noise.Bounded(0, 1)), runs, shares, side="upper"
    )
    for budget, intervals in zip(BUDGETS, own, strict=True):
        theirs = [labelling.stringer(shares, taints, budget, DELTA, rng) for _ in range(runs)]
        truth, bounds = shares @ taints, (intervals[:, 1], np.array(theirs))
        cells = [f"{high.mean():.4f} ({np.mean(high < truth):.1%})" for high in bounds]
        print_table_row([f"{budget:,}", f"{truth:.4f}", *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--scores", help="a CSV file with a header, and a label and a score a row")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    labels, scores = labelling.scored_items()
    if options.scores:
        with open(options.scores, newline="", encoding="utf-8") as file:
            labels, scores = np.array([row[:2] for row in csv.reader(file)][1:], float).T
    print_metrics(labels, scores, options.runs)
    print()
    print_audit(options.runs)


if __name__ == "__main__":
    main()
