"""How the time and memory of betting grow with the samples, the arms and the items."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts import labelling
from scripts.bench.hosted import time_rounds
from scripts.bench.measuring import Row, median_seconds, peak_gigabytes, seconds


def betting_sweep() -> list[Row]:
    oracle, runs = afe.oracles.Bernoulli(np.linspace(0.05, 0.6, 10)), 256

    def run(key: jax.Array, budget: float) -> afe.Result:
        return afe.estimate(jnp.mean, oracle, key=key, max_pulls=budget, method="betting")

    sweep = partial(jax.jit(jax.vmap(run, (0, None))), jax.random.split(jax.random.key(0), runs))
    compiling = seconds(partial(sweep, 1.0))
    rows = [Row(f"{runs} runs of betting on 10 arms", "to compile", compiling, " s")]
    for budget in 300.0, 3000.0:
        (time,), result = median_seconds(partial(sweep, budget), repeats=3), sweep(budget)
        width = f"mean width {(result.high - result.low).mean():.5f}"
        rows.append(Row(f"and on a budget of {budget:,.0f}", width, 1e3 * time / runs, " ms a run"))
    return rows


def playing() -> list[Row]:
    def time_of(arms: int, samples: float) -> float:
        oracle, goal = afe.oracles.Bernoulli(np.linspace(0.1, 0.6, arms)), {"max_pulls": samples}
        run = partial(afe.estimate, jnp.mean, oracle, key=jax.random.key(0), method="betting")
        seconds(partial(run, **goal))
        return median_seconds(partial(run, **goal))[0]

    name, usual = "betting on 10,000 samples of 1,000 arms", time_of(1000, 1e4)
    rows = [Row(name, "once compiled", usual, " s")]
    for more, sizes in [
        ("10 times the arms", (10_000, 1e4)),
        ("10 times the samples", (1000, 1e5)),
    ]:
        rows.append(Row(f"and with {more}", "", time_of(*sizes) / usual, "× the time"))
    return [*rows, Row("and with 1e9 samples", "", time_of(1000, 1e9), " s")]


def _metric_round(count: int) -> list[Row]:
    labels, scores = labelling.scored_items(count)
    goal: dict[str, Any] = {"args": (scores > 0.5,), "max_pulls": 2000, "target_rounds": 4}
    study = afe.Study.from_metric(labelling.f1, count, afe.noise.Bounded(0, 1), scores, **goal)
    times = time_rounds(study, labels)
    name = f"the slowest round but the first, of F1 by `from_metric` on {count:,} items"
    return [Row(name, f"ask, tell and save; peak {peak_gigabytes():.2f} GB", max(times[1:]), " s")]


def metric_of_100_000() -> list[Row]:
    return _metric_round(100_000)


def metric_of_a_million() -> list[Row]:
    return _metric_round(1_000_000)
