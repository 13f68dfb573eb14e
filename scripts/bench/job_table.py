"""Print the samples and misses of the jobs in scripts/jobs.py, and the price of few rounds."""

import argparse
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import afe_jax as afe
from scripts import jobs, problems
from scripts.bench.measuring import choose_among, print_table_row, rehearse

RUNS = 1000
OPTIONS = {"anytime": {}, "betting": {"method": "betting"}, "normal": {"guarantee": "normal"}}
# The name, the job, ε, δ, the key of OPTIONS and the runs.
Entry = tuple[str, jobs.Job | problems.Case, float, float, str, int]


def entries() -> Iterator[Entry]:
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


def print_jobs(chosen: Sequence[Entry]) -> None:
    print_table_row(["job", "ε", "δ", "method", "samples", "÷ limit", "misses"], is_header=True)
    for name, job, epsilon, delta, way, runs in chosen:
        row = rehearse(job, runs, epsilon=epsilon, delta=delta, **OPTIONS[way]).to_dict()
        samples = row["pulls"][0] if row["ok"] == [1] else np.inf
        cost = [f"{samples:,.0f}", f"{samples / job.limit(epsilon, delta):.2f}"]
        # A run in which one output is too high and another too low counts twice.
        misses = f"{runs * (row['missed_low'][0] + row['missed_high'][0]):.0f} in {runs:,}"
        print_table_row([name, f"{epsilon:.2g}", str(delta), way, *cost, misses])


def print_rounds(targets: Sequence[int]) -> None:
    titles = ["1 round from true guesses", *(f"{x} round{'s' * (x > 1)}" for x in targets)]
    print_table_row(["job", "default", *titles], is_header=True)
    strata, f1 = problems.strata(), jobs.classifier("F1")
    for name, job, means, goal in [
        ("strata, ε = 2e-4", strata, strata.oracle.means, {"epsilon": 2e-4}),
        ("F1, ε = 0.02, δ = 0.05", f1, f1.means, {"epsilon": 0.02, "delta": 0.05}),
    ]:
        (usual,) = rehearse(job, 200, **goal).results
        results = rehearse(job, 200, target_rounds=1, guess=means, **goal).results
        results += rehearse(job, 200, over={"target_rounds": targets}, **goal).results
        cells = [name, f"{usual.rounds.mean():.1f} rounds"]
        for count, result in zip([1, *targets], results, strict=True):
            price = result.total_pulls.mean() / usual.total_pulls.mean()
            cells.append(f"{price:.2f}× ({np.mean(result.rounds <= count):.0%})")
        print_table_row(cells)


def print_refining(runs: int = 40) -> None:
    """What a study of the strata pays to halve ε later, and for being able to."""
    (f, oracle, args), epsilon = problems.strata(), 2e-4

    def samples(seed: int, *tolerances: float) -> int:
        rng = np.random.default_rng(seed)
        study = afe.Study(f, oracle.n, oracle.noise, args=args, epsilon=tolerances[0])
        for tolerance in tolerances:
            study.refine(tolerance)
            while not study.done:
                for arm, count in enumerate(study.ask()):
                    study.tell_summary(arm, count, rng.binomial(count, oracle.means[arm]) / count)
        return int(study.result.total_pulls)

    plans = [epsilon], [2 * epsilon, epsilon]
    direct, refined = (np.mean([samples(seed, *plan) for seed in range(runs)]) for plan in plans)
    compiled = rehearse(problems.strata(), 200, epsilon=epsilon).to_dict()["pulls"][0]
    print(f"A study of the strata takes {direct / compiled:.2f} times a compiled run's samples.")
    print(f"By way of twice the tolerance, it takes {refined / direct:.2f} times its own.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, nargs="+", default=[1, 2, 3, 4, 6], help="of rounds")
    jax.config.update("jax_enable_x64", True)
    every = list(entries())
    choose_among(parser, only=[*(row[0] for row in every), "rounds", "refine"], methods=OPTIONS)
    chosen = parser.parse_args(argv)
    print_jobs([row for row in every if row[0] in chosen.only and row[4] in chosen.methods])
    if "rounds" in chosen.only and "anytime" in chosen.methods:
        print()
        print_rounds(chosen.targets)
    if "refine" in chosen.only and "anytime" in chosen.methods:
        print()
        print_refining()


if __name__ == "__main__":
    main()
