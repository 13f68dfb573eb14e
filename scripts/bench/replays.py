"""The bootstrap's speed, and how it grows with the arms."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.bench import numpy_bootstrap
from scripts.bench.measuring import Row, median_seconds, seconds
from scripts.bench.scale import compare_sizes
from scripts.curved import PARTS, fault_tree

BUDGET, RUNS = 1600, 256


def estimate(f: Any, budget: int, key: jax.Array, rates: Any) -> afe.Result:
    goal: Any = {"max_pulls": budget, "delta": 0.05, "guarantee": "bootstrap"}
    return afe.estimate(f, afe.oracles.Bernoulli(rates), key=key, **goal)


def bootstrap_sweep() -> list[Row]:
    run, rates = partial(estimate, fault_tree, BUDGET), np.tile(PARTS, (RUNS, 1))
    ours = partial(afe.sweep, run, rates, key=jax.random.key(0), progress=False)
    baseline = numpy_bootstrap.Bootstrap(fault_tree, PARTS.size, BUDGET, 0.05)
    first, _ = seconds(ours), baseline.run(PARTS, 16)
    fast, slow = median_seconds(
        ours, lambda: [baseline.run(PARTS, 16) for _ in range(RUNS // 16)], repeats=3
    )
    measured = f"{fast:.2f} s, NumPy {slow:.2f} s; compiling {first - fast:.1f} s"
    return [Row(f"the bootstrap, {RUNS} fault trees", measured, slow / fast, "× the speed")]


def bootstrap_growth() -> list[Row]:
    def call(n: int) -> tuple[Any, tuple[Any, ...]]:
        rates = np.random.default_rng(0).beta(0.4, 0.8, n)
        pass_at_5 = partial(estimate, lambda p: jnp.mean(1 - (1 - p) ** 5), 10 * n)
        return pass_at_5, (jax.random.key(0), rates)

    return compare_sizes("arms, under the bootstrap: 200 to 2,000", [call(200), call(2000)])
