"""Print the samples, misses and time of afe-jax beside vegas, QMCPy and OpenTURNS.

All draw from one NumPy oracle, and aim for an error of ε with probability 0.99. A pilot on other
seeds picks each peer's settings: the fewest samples with at most one miss in 20 runs.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import openturns as ot
import qmcpy
import vegas

import afe_jax as afe
from scripts import problems
from scripts.bench.measuring import describe_machine, print_table_row
from scripts.problems import Array

DELTA = 0.01
Z = NormalDist().inv_cdf(1 - DELTA / 2)
PILOT_SEEDS = range(10_000, 10_020)


class Coins:
    """The oracle. The answer is `weights @ probs`."""

    def __init__(self, probs: Array, weights: Array, seed: int) -> None:
        self.probs, self.weights, self.seed = probs, weights, seed
        self.rng, self.drawn = np.random.default_rng([seed, 1]), 0

    def toss(self, arms: Array) -> Array:
        self.drawn += len(arms)
        return (self.rng.random(len(arms)) < self.probs[arms]).astype(float)

    def toss_by_weight(self, points: Array) -> Array:
        """For the peers that do not stratify: a uniform point picks an arm by its weight."""
        return self.toss(np.searchsorted(np.cumsum(self.weights)[:-1], np.asarray(points)[:, 0]))


Method = Callable[[Coins, float], float]


def run_afe(coins: Coins, epsilon: float, **options: Any) -> float:
    oracle = afe.oracles.Callback(
        lambda arm, count: coins.toss(np.full(count, arm)),
        coins.probs.size,
        afe.noise.Bounded(0, 1),
        progress=False,
    )
    options |= {"epsilon": epsilon, "args": (coins.weights,)}
    return float(afe.estimate(problems.weighted_sum, oracle, **options).value)


def run_vegas(coins: Coins, epsilon: float, neval: int, beta: float) -> float:
    n = coins.probs.size

    @vegas.lbatchintegrand
    def integrand(points: Array) -> Array:
        arms = np.minimum(points[:, 0] * n, n - 1).astype(int)
        return n * coins.weights[arms] * coins.toss(arms)

    integrator = vegas.Integrator(
        [[0, 1]],
        alpha=0,
        nstrat=[n],
        neval=neval,
        beta=beta,
        max_neval_hcube=neval,
        ran_array_generator=np.random.default_rng(coins.seed).random,
    )
    return integrator(integrand, nitn=1000, atol=epsilon / Z).mean


def run_qmcpy(coins: Coins, epsilon: float, rule: Any, **settings: float) -> float:
    points = qmcpy.Uniform(qmcpy.IIDStdUniform(1, seed=coins.seed))
    integrand = qmcpy.CustomFun(points, coins.toss_by_weight)
    return float(rule(integrand, abs_tol=epsilon, alpha=DELTA, **settings).integrate()[0])


def run_openturns(coins: Coins, epsilon: float, block: int) -> float:
    ot.RandomGenerator.SetSeed(coins.seed)
    model = ot.PythonFunction(1, 1, func_sample=lambda x: coins.toss_by_weight(x)[:, None])
    outcome = ot.CompositeRandomVector(model, ot.RandomVector(ot.Uniform(0, 1)))
    event = ot.ThresholdEvent(outcome, ot.Greater(), 0.5)
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(10**6)
    algorithm.setMaximumCoefficientOfVariation(-1)
    algorithm.setMaximumStandardDeviation(epsilon / Z)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


METHODS: dict[str, tuple[Callable[..., float], list[dict[str, Any]]]] = {
    "afe-jax, proved": (run_afe, [{}]),
    "afe-jax, normal": (partial(run_afe, guarantee="normal"), [{}]),
    "vegas": (
        run_vegas,
        [{"neval": n, "beta": b} for n in (30_000, 100_000, 300_000) for b in (0.75, 1)],
    ),
    "QMCPy `CubMCG`": (
        partial(run_qmcpy, rule=qmcpy.CubMCG),
        [{"n_init": n, "inflate": c} for n in (16_384, 131_072) for c in (1.05, 1.2)],
    ),
    "QMCPy `CubMCCLT`": (
        partial(run_qmcpy, rule=qmcpy.CubMCCLT),
        [{"n_init": n, "inflate": c} for n in (16_384, 131_072) for c in (1.0, 1.2)],
    ),
    "OpenTURNS": (run_openturns, [{"block": block} for block in (10_000, 50_000)]),
}


def measure(method: Method, problem: Any, seeds: range) -> tuple[float, int, float]:
    """The mean samples, the misses and the median seconds."""
    probs, weights, epsilon = problem
    samples, misses, times = [], 0, []
    for seed in seeds:
        coins, start = Coins(probs, weights, seed), time.perf_counter()
        value = method(coins, epsilon)
        times.append(time.perf_counter() - start)
        samples.append(coins.drawn)
        misses += not abs(value - weights @ probs) <= epsilon
    return float(np.mean(samples)), misses, float(np.median(times))


def best_settings(method: Callable[..., float], candidates: list[Any], problem: Any) -> Any:
    def cost(settings: dict[str, Any]) -> tuple[int, float]:
        samples, misses, _ = measure(partial(method, **settings), problem, PILOT_SEEDS)
        return max(misses, 1), samples

    return min(candidates, key=cost) if len(candidates) > 1 else candidates[0]


def cases() -> dict[str, tuple[Array, Array, float]]:
    """The probabilities, the weights and ε."""
    strata = problems.strata()
    return {
        "strata, ε = 2e-4": (strata.oracle.means, strata.args[0], 2e-4),
        "p = 5e-4, ε = 1e-4": (np.array([5e-4]), np.ones(1), 1e-4),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    print(describe_machine("vegas", "qmcpy", "openturns"), end="\n\n")
    columns = ["problem", "method", "settings", "samples", f"misses in {runs}", "seconds"]
    print_table_row(columns, is_header=True)
    for case, problem in cases().items():
        for name, (method, candidates) in METHODS.items():
            settings = best_settings(method, candidates, problem)
            samples, misses, seconds = measure(partial(method, **settings), problem, range(runs))
            chosen = ", ".join(f"{key}={value}" for key, value in settings.items())
            print_table_row([case, name, chosen, f"{samples:,.0f}", str(misses), f"{seconds:.3f}"])


if __name__ == "__main__":
    main()
