"""Check that afe-jax is sound on JAX's device, and print each method's speed and memory there.

It exits with status 1 if a check fails, or if there was no time to finish the checks.
"""

import argparse
import math
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.bench.device_checks import Check, check_arithmetic, check_coverage, check_repeat
from scripts.bench.measuring import choose_among, describe_machine, peak_gigabytes, print_table_row

ARMS, BUDGET, DELTA = 10, 1000, 0.3
SIZES = [1000, 10_000, 100_000]  # the checks use the first
# Half-widths in standard errors: half as much again as Chernoff's bound for a proof, and otherwise
# a quarter more than the normal quantile.
_PROVED_CAP = 1.5 * math.sqrt(2 * math.log(2 / DELTA))
_UNPROVED_CAP = 1.25 * NormalDist().inv_cdf(1 - DELTA / 2)
# The quickest come first, so that the time they leave goes to the others.
METHODS: dict[str, tuple[dict[str, Any], float]] = {
    "normal": ({"guarantee": "normal"}, _UNPROVED_CAP),
    "anytime": ({"method": "anytime"}, _PROVED_CAP),
    "bootstrap": ({"guarantee": "bootstrap"}, _UNPROVED_CAP),
    "betting": ({"method": "betting"}, _PROVED_CAP),
}


class Timing(NamedTuple):
    size: int
    text: str


class Device(NamedTuple):
    name: str
    memory: str  # what the figure for memory is


def device_gigabytes() -> float | None:
    """None on a CPU, which keeps no count."""
    peaks = [(each.memory_stats() or {}).get("peak_bytes_in_use", 0) for each in jax.devices()]
    return max(peaks) / 1e9 or None


def examine_device() -> Iterator[Device | Check]:
    memory = "the most that JAX had in use on one device"
    if jax.default_backend() == "cpu":
        memory = "the peak resident memory of the whole process, with Python and the compiler"
    yield Device(describe_machine(), memory)
    yield from check_arithmetic()


def find_obstacle(seconds: float, seconds_left: float, gigabytes: float) -> str | None:
    """Why a size that is forecast to need so much time, and memory on the host, must be skipped."""
    if seconds > seconds_left:
        return f"skipped: needs about {seconds:,.0f} s"
    if gigabytes > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2e9:
        return f"skipped: needs about {gigabytes:,.0f} GB"
    return None


def examine_method(name: str, sizes: list[int], deadline: float) -> Iterator[Check | Timing]:
    options, cap = METHODS[name]
    rates = np.random.default_rng(0).uniform(0.1, 0.9, (sizes[-1], ARMS))

    def run(key: jax.Array, rates: jax.Array) -> afe.Result:
        coins = afe.oracles.Bernoulli(rates)
        return afe.estimate(jnp.mean, coins, key=key, max_pulls=BUDGET, delta=DELTA, **options)

    def sweep(size: int) -> tuple[afe.Result, float]:
        start = time.perf_counter()
        runs = afe.sweep(run, rates[:size], key=jax.random.key(0), progress=False)
        return runs, time.perf_counter() - start

    def timing(size: int, seconds: float) -> Timing:
        return Timing(size, f"{size / seconds:,.0f}; {device_gigabytes() or peak_gigabytes():.3g}")

    last, checked = sizes[0], rates[: sizes[0]]
    (first, with_compiling), (runs, seconds) = sweep(last), sweep(last)
    error = np.sqrt(checked * (1 - checked)).mean(axis=1) / BUDGET**0.5
    yield check_coverage(name, runs, checked.mean(axis=1), DELTA, 2 * cap * error)
    yield check_repeat(name, first, runs)
    yield timing(last, seconds)

    # On a GPU, a sweep of another size has other batches. So it is run twice, first to compile.
    compiles = jax.default_backend() != "cpu"
    for size in sizes[1:]:
        needed = seconds * size / last
        needed += (needed + with_compiling) * compiles
        # A sweep fits its batches to the device, so only its results grow. They are held twice.
        results = 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(runs)) * size / last / 1e9
        if obstacle := find_obstacle(needed, deadline - time.time(), peak_gigabytes() + results):
            yield Timing(size, obstacle)
            continue
        try:
            for _ in range(1 + compiles):
                (runs, seconds), last = sweep(size), size
        except jax.errors.JaxRuntimeError as failure:
            if "RESOURCE_EXHAUSTED" not in str(failure):
                raise
            yield Timing(size, "out of memory")
        else:
            yield timing(size, seconds)


def _send_all(work: Callable[[], Iterator[Any]], pipe: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    for finding in work():
        pipe.send(finding)


def in_new_process(name: str, work: Callable[[], Iterator[Any]], deadline: float) -> Iterator[Any]:
    """What `work` yields by the deadline.

    A peak of memory cannot be reset, and compiling cannot be interrupted. A process solves both.
    """
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_send_all, args=(work, writer))
    process.start()
    writer.close()
    try:
        while reader.poll(max(deadline - time.time(), 0)):
            yield reader.recv()
    except EOFError:
        process.join(max(deadline - time.time(), 0))
        if process.exitcode:
            yield Check(f"{name} runs", False, f"its process ended with status {process.exitcode}")
    finally:
        process.kill()
        process.join()
        reader.close()


def examine(name: str, work: Callable[[], Iterator[Any]], checks: int, deadline: float) -> list:
    """Print each check as it comes. If fewer than `checks` come, that is a failure too."""

    def show(check: Check) -> None:
        print_table_row([check.name, "ok" if check.passed else "FAILED", check.found])

    findings = []
    for finding in in_new_process(name, work, deadline):
        findings.append(finding)
        if isinstance(finding, Check):
            show(finding)
    if sum(isinstance(x, Check) for x in findings) < checks and time.time() >= deadline:
        findings.append(Check(f"{name} is checked", False, "time ran out; raise --seconds"))
        show(findings[-1])
    return findings


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=450, help="the most that it may take")
    choose_among(parser, methods=METHODS)
    parser.add_argument(
        "--largest",
        type=int,
        choices=SIZES,
        default=SIZES[-1],
        help="the most instances in a sweep",
    )
    chosen = parser.parse_args(argv)
    deadline, sizes = time.time() + chosen.seconds, SIZES[: SIZES.index(chosen.largest) + 1]

    print_table_row(["check", "outcome", "found"], is_header=True)
    findings, rows = examine("arithmetic", examine_device, 6, deadline), []
    for done, name in enumerate(chosen.methods):
        # A method plans for its share of the time that is left, and is stopped only at the end.
        share = 0.9 * (deadline - time.time()) / (len(chosen.methods) - done)
        work = partial(examine_method, name, sizes, time.time() + share)
        findings += (found := examine(name, work, 2, deadline))
        cells = dict(x for x in found if isinstance(x, Timing))
        rows.append([name, *(cells.get(size, "not finished") for size in sizes)])

    for device in (x for x in findings if isinstance(x, Device)):
        print(
            f"\n{device.name}; afe-jax {afe.__version__}\n\n"
            f"An instance estimates the mean of {ARMS} pass rates from {BUDGET:,} samples.\n"
            "A cell has the instances a second of `afe.sweep`, once compiled, and then GB.\n"
            f"That is {device.memory}.\n"
        )
        print_table_row(["method", *(f"{size:,} instances" for size in sizes)], is_header=True)
        for row in rows:
            print_table_row(row)
    failed = [x.name for x in findings if isinstance(x, Check) and not x.passed]
    print("\n" + (f"FAILED: {'; '.join(failed)}." if failed else "Every check passed."))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
