"""What a call, a pool of workers and a large study cost on the host."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from afe_jax._inputs.objective import bind
from scripts import problems
from scripts.bench.measuring import Row, median_seconds, seconds


def repeated_call() -> list[Row]:
    (f, oracle, _), key = problems.nonlinear()["series-parallel"], jax.random.key(0)

    def call() -> afe.Result:
        return afe.estimate(lambda p: f(p), oracle, key=key, epsilon=0.01)

    seconds(call)
    whole, tracing = median_seconds(call, lambda: bind(lambda p: f(p), oracle.n), repeats=51)
    name = "the fresh trace of f, in a repeated small `afe.estimate`"
    return [Row(name, f"the whole call {1e3 * whole:.1f} ms", 1e3 * tracing, " ms")]


def callback_call() -> list[Row]:
    rng, calls = np.random.default_rng(0), []

    def sample(arm: int, count: int) -> np.ndarray:
        calls.append(count)
        return rng.random(count) < arm / 2000

    def row(method: str) -> Row:
        oracle = afe.oracles.Callback(sample, 1000, afe.noise.Bounded(0, 1), progress=False)
        run = partial(afe.estimate, jnp.mean, oracle, epsilon=2e-3, method=method)
        run()
        calls.clear()
        time = seconds(run)
        measured = f"a whole run of {len(calls):,} calls of {np.mean(calls):.0f} samples"
        return Row(f"a call of a `Callback`, {method}", measured, 1e3 * time / len(calls), " ms")

    return [row("anytime"), row("betting")]


def workers() -> list[Row]:
    def sample(arm: int, count: int) -> np.ndarray:
        time.sleep(2e-3 * count)
        return np.random.default_rng().random(count) < (0.02, 0.1, 0.5)[arm]

    def seconds_per_sample(count: int) -> float:
        with ThreadPoolExecutor(count) as pool:
            oracle = afe.oracles.Callback(
                sample, 3, afe.noise.Bounded(0, 1), progress=False, executor=pool
            )
            run = partial(afe.estimate, jnp.mean, oracle)
            run(epsilon=0.3)
            return seconds(partial(run, epsilon=0.015)) / int(oracle.result.total_pulls)

    one, eight = seconds_per_sample(1), seconds_per_sample(8)
    measured = f"{1e3 * eight:.2f} ms a sample, one thread {1e3 * one:.2f} ms"
    return [Row("a `Callback` that sleeps, on 8 threads", measured, one / eight, "× the speed")]


def time_rounds(study: afe.Study, labels: np.ndarray) -> list[float]:
    def one_round(path: Path) -> None:
        rows = study.ask_rows()
        study.tell_rows(rows, labels[rows])
        study.ask()  # closes the round
        study.save(path)

    times = []
    with tempfile.TemporaryDirectory() as folder:
        while not study.done:
            times.append(seconds(partial(one_round, Path(folder) / "run.npz")))
    return times


def many_items() -> list[Row]:
    rng = np.random.default_rng(0)
    strata = rng.integers(20, size=10**6)
    labels = rng.random(strata.size) < strata / 40
    study = afe.Study.from_rows(jnp.mean, strata, afe.noise.Bounded(0, 1), epsilon=0.002)
    times = time_rounds(study, labels)
    name = "the slowest round of a `Study` of 1,000,000 items, after the first"
    return [Row(name, "`ask_rows`, `tell_rows` and `save`", max(times[1:]), " s")]
