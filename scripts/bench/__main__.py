"""Print the speed and memory benchmarks as a Markdown table."""

import argparse
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from scripts.bench import bets, hosted, replays, scale, speed, startup
from scripts.bench.measuring import describe_machine, print_table_row

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        speed.sweeps,
        speed.binomial,
        startup.compiling,
        startup.reopening,
        speed.simulator,
        speed.study_round,
        hosted.repeated_call,
        hosted.callback_call,
        hosted.workers,
        hosted.many_items,
        bets.betting_sweep,
        bets.playing,
        bets.metric_of_100_000,
        bets.metric_of_a_million,
        replays.bootstrap_sweep,
        startup.bootstrap_first_call,
        replays.bootstrap_growth,
        scale.growth,
        scale.growth_of_vectors,
        scale.long_tables,
        scale.many_arms,
        scale.many_instances,
        scale.many_samples,
    )
}


def in_new_process(function: Callable[[], Any]) -> Any:
    """Each benchmark gets its own peak memory and its own compilation cache."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
    names = parser.parse_args().only
    os.environ["JAX_ENABLE_X64"] = "1"
    print(in_new_process(describe_machine), end="\n\n")
    print_table_row(["benchmark", "measured", "figure"], is_header=True)
    for name in names:
        for row in in_new_process(BENCHMARKS[name]):
            print_table_row(row.cells())


if __name__ == "__main__":
    main()
