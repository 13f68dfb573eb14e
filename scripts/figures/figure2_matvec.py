"""Figure 2: the error in ‖Ax‖² against the budget, by the appendix's protocol."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.figures.error_curves import NEVER_MET, NORMAL, draw_errors, error_rows, print_ratios
from scripts.figures.experiment import Experiment, Row
from scripts.problems import Array, pareto_profile, sum_of_squares

SCALE = 1.0  # the paper's σ for every row, though the largest row's is about 7.5
PAPERS_GAINS = {10: 7.5, 100: 60.5}  # the predicted gains of its instances, by n


class PermutedColumns(afe.oracles.Oracle):
    """`MatVec` with a shared order, from running sums, so that a batch of any size costs O(n)."""

    def __init__(self, running_sums: Array) -> None:
        self.running_sums = running_sums
        self.n, self.independent = len(running_sums), False
        self.noise = afe.noise.SubGaussian(SCALE)
        self.sizes = np.full(self.n, running_sums.shape[1] - 1)

    def draw_next(self, run_key: jax.Array, index: Array, drawn: Array, counts: Array) -> Any:
        before, after = (
            self.running_sums[jnp.arange(self.n), end.astype(int)]
            for end in (drawn, drawn + counts)
        )
        return afe.oracles.Batch(mean=(after - before) / counts)


def make_problem(rng: np.random.Generator, n: int, d: int) -> tuple[Array, Array]:
    """The first random instance whose predicted gain is within 2% of the paper's."""
    mu = 20 * pareto_profile(rng, n)
    while abs(n * (mu @ mu) / mu.sum() ** 2 / PAPERS_GAINS[n] - 1) > 0.02:
        mu = 20 * pareto_profile(rng, n)
    x = rng.uniform(0.5, 1, d)
    A = np.outer(mu, x) / (x @ x) + rng.normal(0, 1 / d, (n, d))
    return A - (A @ x - mu)[:, None] / x.sum(), x


@jax.jit
def one_trial(running_sums: Array, key: jax.Array, rounds: Array, budgets: Array) -> Any:
    oracle, d = PermutedColumns(running_sums), running_sums.shape[1] - 1

    def paper(r: Array) -> Any:
        tuning = afe.paper.Tuning(practical=True, last_round=r)
        result = afe.paper.estimate_squared_norm(oracle, key=key, epsilon=NEVER_MET, tuning=tuning)
        return result.value, result.total_pulls

    def anytime(guarantee: str, budget: Array) -> Any:
        result = afe.estimate(
            sum_of_squares, oracle, key=key, max_pulls=budget, guarantee=guarantee
        )
        return result.value, result.total_pulls

    def uniform(budget: Array) -> Any:
        result = afe.baselines.uniform(sum_of_squares, oracle, key=key, max_pulls=budget)
        return result.value - jnp.sum(1 / result.pulls - 1 / d), result.total_pulls

    return {
        "Corollary 1": jax.vmap(paper)(rounds),
        "afe.estimate": jax.vmap(partial(anytime, "proved"))(budgets),
        NORMAL: jax.vmap(partial(anytime, "normal"))(budgets),
        "uniform, debiased": jax.vmap(uniform)(budgets),
    }


def optimism_rows(A: Array, x: Array, keys: Array, budgets: Array) -> list[Row]:
    """The stronger of the printed index and the usual one."""
    oracle = afe.oracles.MatVec(A, x, afe.noise.SubGaussian(SCALE), shared_order=True)
    truth, curves = float(np.sum((A @ x) ** 2)), []
    for index in ("printed", "usual"):

        def run(oracle: Any, key: jax.Array, budget: Array, index: str = index) -> Any:
            result = afe.baselines.optimism(oracle, key=key, max_pulls=budget, index=index)
            return result.value, result.total_pulls

        over_budgets = jax.jit(jax.vmap(run, (None, None, 0)))
        values, pulls = np.swapaxes([over_budgets(oracle, key, budgets) for key in keys], 0, 1)
        curves.append(error_rows(f"optimism, {index} index", values, pulls, truth))
    return min(curves, key=lambda rows: sum(np.log(row["error"] + 1e-9) for row in rows))


def measure(experiment: Experiment, n: int, with_optimism: bool) -> tuple[list[Row], str]:
    d, trials = (1000, 40) if experiment.quick else (10_000, 1000)
    rng = np.random.default_rng(experiment.seed)
    A, x = make_problem(rng, n, d)
    rounds, budgets = np.arange(1, int(np.log2(d))), np.geomspace(5 * n, 0.8 * n * d, 12) // n * n
    samples, sums, found = d * A * x[None], np.zeros((n, d + 1)), []
    for _ in range(trials):
        np.cumsum(samples[:, rng.permutation(d)], axis=1, out=sums[:, 1:])
        found.append(jax.device_get(one_trial(sums, experiment.key, rounds, budgets)))
    rows = []
    for method in found[0]:
        values, pulls = np.swapaxes([trial[method] for trial in found], 0, 1)
        rows += error_rows(method, values, pulls, np.sum((A @ x) ** 2))
    if with_optimism:
        rows += optimism_rows(
            A, x, jax.random.split(experiment.key, max(trials // 10, 20)), budgets
        )
    gain = afe.theory.gain(sum_of_squares, A @ x)
    title = f"‖Ax‖², n = {n}, d = {d:,}, predicted gain {gain:.1f}"
    deviation = samples.std(axis=1).max()
    title += f"\nσ is declared as {SCALE:g}; the largest row's is {deviation:.1f}"
    print(title)
    print_ratios(rows, "Corollary 1", n * d / 100, n * d / 2)
    print_ratios(rows, NORMAL, n * d / 10, 0.8 * n * d)
    return rows, title


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("figure2_matvec", __doc__, argv)
    rows, title = measure(experiment, 100, with_optimism=False)
    draw_errors(experiment.panels()[0], rows, title)
    experiment.save(rows)


if __name__ == "__main__":
    main()
