"""The error in the squared Frobenius norm of AB, against entries read, products and seconds."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import afe_jax as afe
from scripts.figures.error_curves import NORMAL, STYLE_OF, print_ratios
from scripts.figures.experiment import Experiment, Row, draw_curves, legend_below
from scripts.problems import Array, pareto_profile, sum_of_squares

AXES = {"entries": "entries of A and B read", "products": "products", "seconds": "CPU seconds"}


def make_problem(rng: np.random.Generator, m: int, d: int) -> tuple[Array, Array]:
    """Rows of A and columns of B of heavy-tailed sizes, such that every sample is in [0, 1]."""
    A = pareto_profile(rng, m)[:, None] * rng.random((m, d))
    return A, rng.random((d, m)) * pareto_profile(rng, m)[None, :] / d


def debiased(means: Array, sum_squares: Array, count: Array, d: int) -> Array:
    """Unbiased for Σμᵢ², from `count` of each entry's d terms, whose `sum_squares` is in all."""
    return jnp.sum(means**2) - (1 - count / d) * sum_squares / (count * (count - 1))


@jax.jit
def adaptive(oracle: Any, key: jax.Array, budget: Array) -> tuple[Array, Array]:
    result = afe.estimate(sum_of_squares, oracle, key=key, max_pulls=budget)
    return result.value, result.total_pulls


@jax.jit
def uniform(oracle: Any, key: jax.Array, budget: Array) -> tuple[Array, Array]:
    count = budget // oracle.n
    batch = oracle.draw(key, jnp.full(oracle.n, count))
    return debiased(batch.mean, batch.sum_squares.sum(), count, len(oracle.B)), count * oracle.n


def column_row(A_columns: Array, B: Array, rng: np.random.Generator, count: int) -> Array:
    """From `count` columns of A and the same rows of B, chosen uniformly, in one BLAS call."""
    d = len(B)
    chosen = rng.choice(d, count, replace=False)
    left, right = A_columns[chosen], B[chosen]
    means = d / count * left.T @ right
    squares = d**2 * np.sum(left**2, axis=1) @ np.sum(right**2, axis=1)
    total = np.sum(means**2)
    return total - (1 - count / d) * (squares - count * total) / (count * (count - 1))


def timed(run: Callable[[Any], Any], inputs: Sequence[Any]) -> tuple[Array, float]:
    """Each input's result, and the mean CPU time once compiled."""
    jax.device_get(run(inputs[0]))
    start = time.process_time()
    results = [jax.device_get(run(each)) for each in inputs]
    return np.array(results, float), (time.process_time() - start) / len(inputs)


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("matmul", __doc__, argv)
    m, d, trials = (10, 4000, 30) if experiment.quick else (30, 20_000, 40)
    A, B = make_problem(experiment.rng, m, d)
    oracle, truth = afe.oracles.MatMul(A, B, afe.noise.Bounded(0, 1)), np.sum((A @ B) ** 2)
    keys, rows = list(jax.random.split(experiment.key, trials)), []

    def add(method: str, values: Array, entries: Any, products: Any, seconds: float) -> None:
        cost = {"entries": entries, "products": products, "seconds": seconds}
        rows.append({"method": method, **cost, "error": np.abs(values / truth - 1).mean()})

    methods: dict[str, Callable[..., Any]] = {
        "afe.estimate": partial(adaptive, oracle),
        NORMAL: partial(adaptive, afe.oracles.MatMul(A, B, afe.noise.Unknown())),
        "uniform, debiased": partial(uniform, oracle),
    }
    for name, method in methods.items():
        for budget in np.geomspace(4 * m * m, m * d, 6).round():
            found, seconds = timed(partial(method, budget=budget), keys)
            add(name, found[:, 0], 2 * found[:, 1].mean(), found[:, 1].mean(), seconds)
    sample = partial(column_row, np.ascontiguousarray(A.T), B, experiment.rng)
    for count in np.geomspace(4, 0.9 * d, 8).astype(int):
        values, seconds = timed(sample, [count] * 4 * trials)
        add("column-row, debiased", values, 2 * m * count, m * m * count, seconds)
    exact_seconds = timed(lambda _: np.sum((A @ B) ** 2), range(trials))[1]
    exact = {"entries": 2 * m * d, "products": m * m * d, "seconds": exact_seconds}

    report(rows, exact, m, d)
    axes = experiment.panels(3)
    for ax, (cost, label) in zip(axes, AXES.items(), strict=True):
        draw_curves(ax, [row for row in rows if row["error"] > 1e-12], cost, "error", STYLE_OF)
        ax.axvline(exact[cost], color="grey", linestyle=":", label="the exact product")
        ax.set(xscale="log", yscale="log", xlabel=label, ylabel="mean relative error")
        ax.legend().remove()
    experiment.figure.suptitle(f"Squared Frobenius norm of AB, {m} × {d:,} by {d:,} × {m}")
    legend_below(axes[1])
    experiment.save(rows)


def report(rows: list[Row], exact: Row, m: int, d: int) -> None:
    for cost, start, stop in (
        ("entries", m * d / 10, 1.8 * m * d),
        ("products", m * d / 20, m * d),
    ):
        curves = [{**row, "samples": row[cost]} for row in rows]
        print_ratios(curves, NORMAL, start, stop, unit=AXES[cost])
    print(f"the exact product: {exact['seconds']:.2g} CPU seconds")
    for row in {row["method"]: row for row in rows}.values():
        print(f"  {row['method']}: {row['seconds']:.2g} for an error of {row['error']:.1e}")


if __name__ == "__main__":
    main()
