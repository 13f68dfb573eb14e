"""Print the samples and misses of the jobs in scripts/jobs.py, and the price of few rounds."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import afe_jax as afe
from scripts import jobs, problems
from scripts.bench.measuring import print_table_row

RUNS = 1000
OPTIONS = {"anytime": {}, "betting": {"method": "betting"}, "normal": {"guarantee": "normal"}}


def repeat(job: Any, runs: int, **goal: Any) -> afe.Result:
    def run(key: jax.Array) -> afe.Result:
        return afe.estimate(job.f, job.oracle, key=key, args=job.args, **goal)

    return jax.lax.map(run, jax.random.split(jax.random.key(0), runs))


def count_misses(result: afe.Result, truth: Any) -> int:
    outside = jax.tree.map(lambda a, x, b: (x < a) | (b < x), result.low, truth, result.high)
    return int(np.any(jax.tree.leaves(outside), axis=0).sum())


def entries() -> Iterator[tuple[str, jobs.Job | problems.Case, float, float, str, int]]:
    """The name, the job, ε, δ, the key of OPTIONS and the runs."""
    flights = jobs.flight_speed()
    for way in OPTIONS:
        yield "flight speed to 0.5%", flights, 0.005 * float(flights.truth), 0.05, way, 200
        for metric in ("F1", "recall", None):
            name = metric or "precision, recall and F1"
            yield name, jobs.classifier(metric), 0.02, 0.05, way, 200
    yield "LiH", problems.lih(), 1.6e-3, 0.01, "betting", 40
    yield "Student's t", jobs.student(), 0.02, 0.05, "anytime", 40
    yield "Pareto", jobs.pareto(), 0.01, 0.05, "anytime", 40
    for delta in (0.01, 0.05):
        yield "lognormals", jobs.lognormals(), 0.3, delta, "normal", RUNS
        yield "mostly zero", jobs.mostly_zero(), 2, delta, "normal", RUNS
        yield "a queue at load 0.02", jobs.queues(0.02), 0.006, delta, "normal", RUNS
        yield "queues at 0.02, 0.2 and 0.8", jobs.queues(0.02, 0.2, 0.8), 0.4, delta, "normal", RUNS


def print_jobs(most_rows: int | None) -> None:
    columns = ["job", "ε", "δ", "method", "samples", "÷ limit", "misses"]
    print_table_row(columns, is_header=True)
    for name, job, epsilon, delta, way, runs in list(entries())[:most_rows]:
        result = repeat(job, runs, epsilon=epsilon, delta=delta, **OPTIONS[way])
        samples = float(np.where(result.ok, result.total_pulls, np.inf).mean())
        cost = [f"{samples:,.0f}", f"{samples / job.limit(epsilon, delta):.2f}"]
        misses = f"{count_misses(result, job.truth)} in {runs:,}"
        print_table_row([name, f"{epsilon:.2g}", str(delta), way, *cost, misses])


def print_rounds(targets: Sequence[int]) -> None:
    titles = ["1 round from true guesses", *(f"{count} rounds" for count in targets)]
    print_table_row(["job", "default", *titles], is_header=True)
    strata, f1 = problems.strata(), jobs.classifier("F1")
    for name, job, means, goal in [
        ("strata, ε = 2e-4", strata, strata.oracle.means, {"epsilon": 2e-4}),
        ("F1, ε = 0.02, δ = 0.05", f1, f1.means, {"epsilon": 0.02, "delta": 0.05}),
    ]:
        usual = repeat(job, 200, **goal)
        cells = [name, f"{usual.rounds.mean():.1f} rounds"]
        for count, guess in [(1, means), *((count, None) for count in targets)]:
            result = repeat(job, 200, target_rounds=count, guess=guess, **goal)
            price = result.total_pulls.mean() / usual.total_pulls.mean()
            cells.append(f"{price:.2f}× ({np.mean(result.rounds <= count):.0%})")
        print_table_row(cells)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one row and one target, for the tests"
    )
    quick = parser.parse_args(argv).quick
    jax.config.update("jax_enable_x64", True)
    print_jobs(1 if quick else None)
    print()
    print_rounds([4] if quick else [2, 3, 4, 6])


if __name__ == "__main__":
    main()
