"""How time and memory grow, and the largest sizes that are promised."""

from functools import partial

import jax
import numpy as np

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


def _tenfold(name: str, *sizes: tuple[int, int]) -> list[Row]:
    runs, rounds, megabytes = [], [], []
    for count, n in sizes:
        profiles, key = draw_instances(count, n)[0], jax.random.key(0)
        run = partial(afe.sweep, _estimate, profiles, key=key, progress=False)
        runs.append(run)
        rounds.append(run().rounds.mean())
        vmapped = jax.jit(jax.vmap(_estimate)).lower(jax.random.split(key, count), profiles)
        use = vmapped.compile().memory_analysis()
        assert use is not None
        megabytes.append((use.temp_size_in_bytes + use.output_size_in_bytes) / 1e6)
    times = 1e3 * np.divide(median_seconds(*runs, repeats=3), rounds)
    return [
        Row(f"10× the {name}, {what}", f"{a:.3g} to {b:.3g} {unit}", b / a, "×", at_most=12)
        for what, unit, (a, b) in [("time per round", "ms", times), ("memory", "MB", megabytes)]
    ]


def many_arms() -> list[Row]:
    time = seconds(partial(_estimate, jax.random.key(0), draw_instances(1, 100_000)[0][0]))
    return [_peak("one run of n = 100,000", time, at_most=2)]


def many_instances() -> list[Row]:
    profiles = draw_instances(100_000)[0]
    time = seconds(partial(afe.sweep, _estimate, profiles, key=jax.random.key(0), progress=False))
    return [_peak("`afe.sweep` of 100,000 instances", time, at_most=2)]


def many_samples() -> list[Row]:
    f, _, args = problems.strata()
    run = partial(
        afe.estimate, f, coin_simulator(), key=jax.random.key(0), max_pulls=1e9, args=args
    )
    return [_peak("1e9 samples of a `Simulator`", seconds(run), at_most=1)]


def _peak(name: str, time: float, at_most: float) -> Row:
    measured = f"{time:.0f} s, compiling included"
    return Row(f"peak memory, {name}", measured, peak_gigabytes(), " GB", at_most=at_most)
