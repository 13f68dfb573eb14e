"""Table 1: the seconds that one run of Figure 3's problem takes, compilation aside."""

import heapq
import math
import time
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

import afe_jax as afe
from scripts.figures.experiment import Experiment, Row, draw_curves
from scripts.figures.figure3_bernoulli import (
    DOMINATED,
    PAPERS_BETA,
    algorithm3,
    make_case,
    with_budget,
)
from scripts.problems import Case


def python_mc_ucb(case: Case, uniforms: list[float]) -> float:
    """The form that the paper timed: a priority queue, on randomness drawn in advance."""
    weights, probs = case.args[0].tolist(), case.oracle.means.tolist()
    counts, hits, bonus = [0] * len(probs), [0] * len(probs), 2 * float(PAPERS_BETA)
    queue = [(-math.inf, arm) for arm in range(len(probs))]
    for uniform in uniforms:
        arm = queue[0][1]
        counts[arm] = count = counts[arm] + 1
        hits[arm] += uniform < probs[arm]
        mean = hits[arm] / count
        index = weights[arm] * (math.sqrt(mean * (1 - mean)) + bonus / math.sqrt(count)) / count
        heapq.heapreplace(queue, (-index if count > 1 else -math.inf, arm))
    return float(np.dot(weights, np.divide(hits, counts)))


def time_compiled(run: Callable[..., afe.Result], keys: jax.Array, setting: float) -> Row:
    each_key = list(keys)
    jax.block_until_ready(run(each_key[0], setting))
    start = time.perf_counter()
    results = [jax.block_until_ready(run(key, setting)) for key in each_key]
    seconds = (time.perf_counter() - start) / len(results)
    return {"samples": np.mean([np.sum(np.asarray(r.pulls)) for r in results]), "seconds": seconds}


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("table1_wall_clock", __doc__, argv)
    budgets, trials = ([10**4, 3 * 10**4], 10) if experiment.quick else ([10**4, 10**5, 10**6], 100)
    case, keys = make_case(experiment.rng, 100, DOMINATED), jax.random.split(experiment.key, trials)
    paper = jax.jit(partial(algorithm3, case))
    uniform, anytime, ucb = (
        jax.jit(partial(with_budget, method, case))
        for method in (afe.baselines.uniform, afe.estimate, afe.baselines.mc_ucb)
    )
    rows = []
    for budget in budgets:
        last_round = next(r for r in range(1, 40) if paper(keys[0], r).total_pulls >= budget)
        uniforms = experiment.rng.random((trials // 10, budget))
        seconds = []
        for stream in uniforms:
            stream, start = stream.tolist(), time.perf_counter()
            python_mc_ucb(case, stream)
            seconds.append(time.perf_counter() - start)
        timings = {
            "uniform": time_compiled(uniform, keys, budget),
            "Algorithm 3": time_compiled(paper, keys, last_round),
            "afe.estimate": time_compiled(anytime, keys, budget),
            "MC-UCB, compiled": time_compiled(ucb, keys[: trials // 10], budget),
            "MC-UCB, Python": {"samples": budget, "seconds": np.mean(seconds)},
        }
        rows += [{"budget": budget, "method": name, **row} for name, row in timings.items()]
        print(
            f"T = {budget:,}:", ", ".join(f"{k} {v['seconds']:.2g} s" for k, v in timings.items())
        )
    (ax,) = experiment.panels()
    styles = ["uniform", "paper", "anytime", "other rival", "rival"]
    draw_curves(ax, rows, "budget", "seconds", dict(zip(timings, styles, strict=True)))
    ax.set(xscale="log", yscale="log", xlabel="budget T (samples)", ylabel="seconds per run")
    experiment.save(rows)


if __name__ == "__main__":
    main()
