"""Print samples ÷ `afe.theory.limit` for curved functions on small budgets, at δ = 0.05.

That is the squared ratio of the median width to the limit's. In brackets are the percentages of
runs in which the lower end was too high, and the upper too low. The peers have equal counts.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import afe_jax as afe
from afe_jax._caveats import Caveat
from scripts.bench.measuring import print_table_row
from scripts.curved import Curved, arena, problems

DELTA = 0.05
Ends = tuple[np.ndarray, np.ndarray]


def rehearse(problem: Curved, guarantee: str = "bootstrap", **options: Any) -> Any:
    common: Any = {"key": jax.random.key(0), "delta": DELTA, "progress": False}
    return afe.rehearse(problem.f, problem.oracle, guarantee=guarantee, **common, **options)


def ours(guarantee: str, problem: Curved, runs: int) -> Ends:
    (result,) = rehearse(problem, guarantee, runs=runs, max_pulls=problem.budget).results
    return result.low, result.high


def as_table(means: np.ndarray) -> np.ndarray:
    return np.stack([means, 1 - means], axis=1) if means.ndim == 1 else means


def of_tables(problem: Curved, transform: Callable = lambda f: f) -> Callable:
    """f, or a transform of it, on a stack of (arms, classes) tables of chances."""
    f = (lambda table: problem.f(table[:, 0])) if problem.means.ndim == 1 else problem.f
    compiled = jax.jit(jax.vmap(transform(f)))
    return lambda tables: np.asarray(compiled(tables))


def equal_tallies(problem: Curved, runs: int) -> np.ndarray:
    n = len(problem.means)
    counts = np.diff(np.round(np.linspace(0, problem.budget, n + 1))).astype(int)
    return np.random.default_rng(0).multinomial(counts, as_table(problem.means), (runs, n))


def variances(problem: Curved, chances: np.ndarray) -> np.ndarray:
    """Of each arm's sample, as f's tangent sees it."""
    slopes = of_tables(problem, jax.grad)(chances)
    centered = slopes - (chances * slopes).sum(axis=2, keepdims=True)
    return (chances * centered**2).sum(axis=2)


def delta_method(problem: Curved, runs: int) -> Ends:
    tallies = equal_tallies(problem, runs) + 1e-9
    counts = tallies.sum(axis=2)
    chances = tallies / counts[..., None]
    error = stats.norm.isf(DELTA / 2) * np.sqrt((variances(problem, chances) / counts).sum(axis=1))
    values = of_tables(problem)(chances)
    return values - error, values + error


def jeffreys(problem: Curved, runs: int) -> Ends:
    rng, f = np.random.default_rng(1), of_tables(problem)

    def interval(tally: np.ndarray) -> np.ndarray:
        draws = rng.gamma(tally + 1 / tally.shape[1], size=(1000, *tally.shape))
        return np.quantile(f(draws / draws.sum(axis=2, keepdims=True)), [DELTA / 2, 1 - DELTA / 2])

    low, high = np.transpose([interval(tally) for tally in equal_tallies(problem, runs)])
    return low, high


def scipy_bootstrap(problem: Curved, runs: int) -> Ends:
    """By percentiles. The default, BCa, takes a jackknife, whose time grows as the arms squared."""
    rng, f = np.random.default_rng(1), of_tables(problem)
    classes = np.arange(as_table(problem.means).shape[1])

    def statistic(*samples: np.ndarray, axis: int) -> np.ndarray:
        shares = [[np.mean(arm == each, axis=axis) for each in classes] for arm in samples]
        return f(np.moveaxis(np.reshape(shares, (len(samples), classes.size, -1)), 2, 0))

    def interval(tally: np.ndarray) -> Ends:
        samples = [np.repeat(classes, arm) for arm in tally]
        options = {"n_resamples": 999, "confidence_level": 1 - DELTA, "method": "percentile"}
        return stats.bootstrap(samples, statistic, rng=rng, **options).confidence_interval

    low, high = np.transpose([interval(tally) for tally in equal_tallies(problem, runs)])
    return low, high


# Each has its runs. The default needs few to show its width, and the last two peers are slow.
COLUMNS: dict[str, tuple[Callable[[Curved, int], Ends], int]] = {
    "bootstrap": (partial(ours, "bootstrap"), 1000),
    "proved": (partial(ours, "proved"), 20),
    "delta method": (delta_method, 1000),
    "Jeffreys": (jeffreys, 500),
    "SciPy": (scipy_bootstrap, 200),
}


def least_width(problem: Curved) -> float:
    spread = np.sqrt(variances(problem, as_table(problem.means)[None])).sum()
    return float(2 * stats.norm.isf(DELTA / 2) * spread / problem.budget**0.5)


def score(problem: Curved, low: np.ndarray, high: np.ndarray) -> tuple[float, float, float]:
    """Samples ÷ limit, and the share of misses at each end. An end that is NaN is infinite."""
    truth = float(problem.f(problem.means))
    least = least_width(problem)
    width = np.median(np.nan_to_num(high - low, nan=np.inf, posinf=np.inf))
    return float(width / least) ** 2, float(np.mean(low > truth)), float(np.mean(high < truth))


def print_normal(names: Sequence[str], runs: int) -> None:
    """The normal guarantee's cost and misses, and how well its caveat about curves marks those."""
    misses = ["lower end too high", "upper end too low", "with the caveat", "missed without it"]
    print_table_row(["problem", "budget", "samples ÷ limit", *misses], is_header=True)
    for name in names:
        f, means, budget = problem = problems()[name]
        (result,) = rehearse(problem, "normal", runs=runs, max_pulls=budget).results
        cost, *ends = score(problem, result.low, result.high)
        is_doubtful = result.diagnosis.doubts & Caveat.CURVED > 0
        has_missed = (result.low > float(f(means))) | (result.high < float(f(means)))
        shares = *ends, is_doubtful.mean(), np.mean(has_missed & ~is_doubtful)
        print_table_row([name, f"{budget:,}", f"{cost:.2f}", *(f"{x:.1%}" for x in shares)])


def print_other_goals() -> None:
    """To the tolerance at which a budget is the limit, and then a plan, a test and many outputs."""
    for name in ("plant", "fault tree", "life years"):
        epsilon = least_width(problem := problems()[name]) / 2
        table = rehearse(problem, epsilon=epsilon)
        late = np.mean(table.results[0].rounds > 6)
        print(f"{name}, to {epsilon:.3g}; {late:.1%} took over 6 rounds\n{table}", flush=True)
    tree, plant, games = problems()["fault tree"], problems()["plant"], arena()
    table = rehearse(tree, max_pulls=tree.budget, target_rounds=1, guess=tree.means)
    print(f"fault tree, in one round from true guesses\n{table}", flush=True)
    over = {"tau": [float(plant.f(plant.means)) - gap for gap in (0, 0.01)]}
    table = rehearse(plant, over=over, max_pulls=30_000)
    shares = [f"{np.mean(result.decision != 0):.1%}" for result in table.results]
    print(
        f"plant, tested at its true value and 0.01 below; decided in {shares}\n{table}", flush=True
    )
    table = rehearse(games, runs=120, max_pulls=games.budget, allocation="uniform")
    print(f"ten ratings together, from equal numbers of games\n{table}")


def main(argv: Sequence[str] | None = None) -> None:
    shown_columns = [name for name in COLUMNS if name != "proved"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(problems()), default=list(problems()))
    parser.add_argument("--columns", nargs="+", choices=list(COLUMNS), default=shown_columns)
    parser.add_argument("--runs", type=int, help="of every column, in place of its own")
    parser.add_argument("--other-goals", action="store_true", help="in place of the table")
    parser.add_argument("--normal", action="store_true", help="that guarantee's table instead")
    chosen = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # of intervals that are infinite
    if chosen.other_goals:
        return print_other_goals()
    if chosen.normal:
        return print_normal(chosen.only, chosen.runs or 1000)
    print_table_row(["problem", "arms", "budget", *chosen.columns], is_header=True)
    for name in chosen.only:
        problem = problems()[name]
        cells = [name, str(len(problem.means)), f"{problem.budget:,}"]
        for find, runs in map(COLUMNS.__getitem__, chosen.columns):
            cost, low, high = score(problem, *find(problem, chosen.runs or runs))
            shown = f"{cost:.2f}" if cost < 10 else f"{cost:,.0f}".replace("inf", "∞")
            cells.append(shown + f" ({100 * low:.1f}, {100 * high:.1f})" * (runs >= 100))
        print_table_row(cells)


if __name__ == "__main__":
    main()
