"""How time and memory grow, and the largest sizes that are promised."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import afe_jax as afe
from scripts import problems
from scripts.bench.measuring import Row, median_seconds, peak_gigabytes, seconds
from scripts.bench.speed import coin_simulator, draw_instances, estimate_norm
from scripts.problems import Array


def _estimate(key: jax.Array, profile: Array) -> afe.Result:
    """By the search, which takes more time and memory than the closed form."""
    return estimate_norm(key, (profile,), afe.bounds.ProjectedGradient(separable=False))


def growth() -> list[Row]:
    return [
        *_tenfold("arms: n = 10,000 to 100,000", (1, 10_000), (1, 100_000)),
        *_tenfold("instances: 1,000 to 10,000", (1000, 100), (10_000, 100)),
    ]


def growth_of_vectors() -> list[Row]:
    def compare(name: str, *sizes: tuple[int, int]) -> list[Row]:
        return compare_sizes(name, [_paired_ratios(*size) for size in sizes])

    return [
        *compare("arms, with 3 values and 4 outputs: 2,000 to 20,000", (2000, 4), (20_000, 4)),
        *compare("outputs, with 2,000 such arms: 12 to 120", (2000, 12), (2000, 120)),
    ]


def _paired_ratios(n: int, outputs: int) -> tuple[Callable[..., afe.Result], tuple[Any, ...]]:
    def run(key: jax.Array, means: Array, weights: Array) -> afe.Result:
        oracle = afe.oracles.Gaussian(means, covariance=jnp.ones((n, 1, 1)) * (1 + jnp.eye(3)))
        return afe.estimate(
            lambda mu: weights @ mu[:, 0] / mu[:, 1:].sum(), oracle, key=key, rtol=1e-3
        )

    rng = np.random.default_rng(0)
    return run, (jax.random.key(0), rng.uniform(1, 2, (n, 3)), rng.random((outputs, n)))


def _tenfold(name: str, *sizes: tuple[int, int]) -> list[Row]:
    def inputs(count: int, n: int) -> tuple[Any, ...]:
        return jax.random.split(jax.random.key(0), count), draw_instances(count, n)[0]

    return compare_sizes(name, [(jax.vmap(_estimate), inputs(*size)) for size in sizes])


def compare_sizes(name: str, calls: list[tuple[Callable[..., Any], tuple[Any, ...]]]) -> list[Row]:
    runs, rounds, megabytes = [], [], []
    for function, inputs in calls:
        compiled = jax.jit(function).lower(*inputs).compile()
        runs.append(partial(compiled, *inputs))
        rounds.append(runs[-1]().rounds.max())
        use = compiled.memory_analysis()
        assert use is not None
        megabytes.append((use.temp_size_in_bytes + use.output_size_in_bytes) / 1e6)
    times = 1e3 * np.divide(median_seconds(*runs, repeats=3), rounds)
    return [
        Row(f"10× the {name}, {what}", f"{a:.3g} to {b:.3g} {unit}", b / a, "×")
        for what, unit, (a, b) in [("time per round", "ms", times), ("memory", "MB", megabytes)]
    ]


def long_tables() -> list[Row]:
    """From a column of part names and one of booleans, to the bootstrap's interval."""
    rng, parts = np.random.default_rng(0), [f"part {number}" for number in range(16)]
    runs = []
    for rows in (100_000, 1_000_000):
        table = pd.DataFrame({"part": rng.choice(parts, rows), "passed": rng.random(rows) < 0.99})
        runs.append(partial(afe.analyze, jnp.prod, table.passed, table.part))
        runs[-1]()
    short, long = median_seconds(*runs)
    name = "10× the rows of `afe.analyze`: 100,000 to a million"
    return [Row(name, f"{short:.2f} to {long:.2f} s", long / short, "×")]


def many_arms() -> list[Row]:
    time = seconds(partial(_estimate, jax.random.key(0), draw_instances(1, 100_000)[0][0]))
    return [_peak("one run of n = 100,000", time)]


def many_instances() -> list[Row]:
    profiles = draw_instances(100_000)[0]
    time = seconds(partial(afe.sweep, _estimate, profiles, key=jax.random.key(0), progress=False))
    return [_peak("`afe.sweep` of 100,000 instances", time)]


def many_samples() -> list[Row]:
    f, _, args = problems.strata()
    run = partial(
        afe.estimate, f, coin_simulator(), key=jax.random.key(0), max_pulls=1e9, args=args
    )
    return [_peak("1e9 samples of a `Simulator`", seconds(run))]


def _peak(name: str, time: float) -> Row:
    measured = f"{time:.0f} s, compiling included"
    return Row(f"peak memory, {name}", measured, peak_gigabytes(), " GB")
