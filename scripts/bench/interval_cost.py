"""Print what a proof by `Interval` costs against the default bounds, at δ = 0.01, as tables."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import afe_jax as afe
from scripts import problems
from scripts.figures.experiment import Experiment, Row, draw_curves
from scripts.problems import Array, Case

BOUNDS = {
    "default": afe.bounds.ProjectedGradient(),
    "Interval": afe.bounds.Interval(),
    "Interval, first order": afe.bounds.Interval(second_order=False),
}
MOVES = np.random.default_rng(3).uniform(0.1, 0.9, 12)
DESIGN = np.random.default_rng(4).normal(size=(16, 4))


def transitions(p: Array) -> Array:
    """Four states. Each picks one of the other three, and moves there with its own chance."""
    moves = jnp.zeros((4, 4)).at[np.nonzero(1 - np.eye(4))].set(p / 3)
    return moves + jnp.diag(1 - moves.sum(axis=1))


def stationary_probability(p: Array) -> Array:
    return jnp.linalg.solve((jnp.eye(4) - transitions(p) + 1).T, jnp.ones(4))[0]


def after_20_steps(p: Array) -> Array:
    matrix = transitions(p)
    return jax.lax.fori_loop(0, 20, lambda _, state: state @ matrix, jnp.eye(4)[0])[0]


def log_determinant(p: Array) -> Array:
    return jnp.linalg.slogdet(DESIGN.T @ (p[:, None] * DESIGN))[1]


def normal_cdf(mu: Array) -> Array:
    return norm.cdf(mu[0])


def entries() -> dict[str, tuple[Case, list[float]]]:
    """Each problem, with the values of `afe.theory.limit` at which it is run."""
    chain, weights = afe.oracles.Bernoulli(MOVES), afe.oracles.Bernoulli(np.linspace(0.2, 0.8, 16))
    limits = [1e4, 1e6, 1e8]
    return {
        **{name: (case, limits) for name, case in problems.nonlinear().items()},
        "stationary probability": (Case(stationary_probability, chain), limits),
        "20 steps of the chain": (Case(after_20_steps, chain), limits),
        "log-determinant": (Case(log_determinant, weights), limits),
        "norm.cdf at 0.9": (Case(normal_cdf, afe.oracles.Gaussian([0.9])), [1e6]),
        "norm.cdf at 1": (Case(normal_cdf, afe.oracles.Gaussian([1.0])), [1e6]),
    }


def samples_over_limit(case: Case, limits: list[float], bounds: Any, keys: Array) -> list[float]:
    def run(key: Array, epsilon: Array) -> afe.Result:
        f, oracle, args = case
        return afe.estimate(f, oracle, key=key, epsilon=epsilon, args=args, bounds=bounds)

    compiled, ratios = jax.jit(jax.vmap(run, (0, None))), []
    for limit in limits:
        result = compiled(keys, np.float64(case.epsilon_for(limit)))
        ratios.append(np.median(np.where(result.ok, result.total_pulls, np.inf)) / limit)
    return ratios


def overstatement(f: Callable[[Array], Array], radius: float, bounds: Any) -> float:
    """The summed widths of ∇f's ranges about `MOVES`, over those that the search finds."""
    enclosed, searched = (
        np.subtract(*b.gradient_range(f, MOVES - radius, MOVES + radius)).sum()
        for b in (bounds, BOUNDS["default"])
    )
    return enclosed / searched


def seconds_to_bound(f: Callable[[Array], Array]) -> float:
    """CPU time of a first call, which compiles."""
    start = time.process_time()
    jax.block_until_ready(BOUNDS["Interval"].gradient_range(f, [0.2, 0.3], [0.4, 0.9]))
    return time.process_time() - start


def print_row(*cells: Any) -> None:
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.3g}" for c in cells), "|", flush=True)


def print_head(*columns: str) -> None:
    print_row(*columns)
    print("|---" * len(columns) + "|")


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("interval_cost", __doc__, argv)
    seconds = seconds_to_bound(lambda p: norm.ppf(p[0]) - norm.ppf(p[1]))
    print(f"norm.ppf is first bounded in {seconds:.1f} CPU seconds.\n")

    chosen = {"entropy": entries()["entropy"]} if experiment.quick else entries()
    keys = jax.random.split(experiment.key, 8 if experiment.quick else 40)
    print_head("problem", "limit", *BOUNDS, "Interval ÷ default")
    rows: list[Row] = []
    for name, (case, limits) in chosen.items():
        ratios = [samples_over_limit(case, limits, bounds, keys) for bounds in BOUNDS.values()]
        for limit, *cells in zip(limits, *ratios, strict=True):
            print_row(name, f"{limit:.0e}", *cells, cells[1] / cells[0])
            rows += [
                {"problem": name, "limit": limit, "method": method, "samples ÷ limit": cell}
                for method, cell in zip(BOUNDS, cells, strict=True)
            ]

    if not experiment.quick:
        print()
        print_head("half-width of the box", *list(BOUNDS)[1:])
        for radius in (1e-2, 1e-3, 1e-4, 1e-5):
            enclosing = list(BOUNDS.values())[1:]
            print_row(radius, *(overstatement(after_20_steps, radius, b) for b in enclosing))

    (ax,), shown = experiment.panels(), next(iter(chosen))
    styles = {"default": "uniform", "Interval, first order": "rival", "Interval": "anytime"}
    draw_curves(ax, [r for r in rows if r["problem"] == shown], "limit", "samples ÷ limit", styles)
    ax.set(xscale="log", xlabel="the fewest samples possible", ylabel="samples ÷ that", title=shown)
    experiment.save(rows)


if __name__ == "__main__":
    main()
