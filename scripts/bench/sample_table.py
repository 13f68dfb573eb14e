"""Print each method's mean samples ÷ `afe.theory.limit`, at δ = 0.01, as a Markdown table."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import afe_jax as afe
from afe_jax._problem.goal import Threshold
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax._run.compiled import run_compiled
from afe_jax.anytime.method import Anytime
from scripts import problems
from scripts.bench.measuring import print_table_row
from scripts.figures.experiment import STYLES, Experiment, Row
from scripts.problems import Case

Method = Callable[..., afe.Result]

_PAPER_RUNS = 20  # the paper's counts hardly vary, and its searches are slow


class Entry(NamedTuple):
    case: Case
    accuracies: list[float]  # values of ε, or for a threshold test, gaps
    lipschitz: float | None  # None where it is not known
    is_threshold: bool = False


def entries() -> dict[str, Entry]:
    def at_limits(case: Case, *limits: float) -> list[float]:
        return [case.epsilon_for(limit) for limit in limits]

    norm, strata, unknown = problems.squared_norm(), problems.strata(), problems.unknown_scales()
    unknown_sum = strata._replace(oracle=unknown.oracle)
    return {
        "squared norm": Entry(norm, [1e-4, 1e-2, *at_limits(norm, 5e7), 1], 2),
        "strata": Entry(strata, [1e-5, 2e-4, 1e-3], 0),
        "LiH": Entry(problems.lih(), [1.6e-3], 0),
        **{
            name: Entry(case, at_limits(case, 5e7, 1e6, 1e4), None)
            for name, case in problems.nonlinear().items()
        },
        "unknown scales, sum": Entry(unknown_sum, at_limits(unknown_sum, 1e7), 0),
        "unknown scales, squared norm": Entry(unknown, at_limits(unknown, 1e9, 1e7), 2),
        "threshold, strata": Entry(strata, [2e-4], 0, is_threshold=True),
        "threshold, squared norm": Entry(norm, [1e-2], 2, is_threshold=True),
    }


def methods(entry: Entry) -> dict[str, Method | None]:
    anytime: Method = afe.threshold if entry.is_threshold else afe.estimate
    paper: Method = afe.paper.threshold
    if not entry.is_threshold:
        knows_scale = isinstance(entry.case.oracle.noise, afe.noise.SubGaussian)
        paper = afe.paper.estimate if knows_scale else afe.paper.estimate_heteroskedastic
    has_lipschitz = entry.lipschitz is not None
    return {
        "anytime": anytime,
        "normal": partial(anytime, guarantee="normal"),
        "uniform": partial(anytime, allocation="uniform"),
        "paper, proved": partial(paper, lipschitz=entry.lipschitz) if has_lipschitz else None,
        "paper, practical": partial(paper, tuning="practical"),
    }


def hosted_threshold(
    f: Callable[..., Any], oracle: afe.oracles.Oracle, tau: Any, *, key: jax.Array, **options: Any
) -> afe.Result:
    """`afe.threshold` with the plan of a `Study` or `Callback`, but compiled, for many runs."""
    problem = Problem(f, oracle, **options)
    schedule = Schedule(oracle.n, None, None, None, is_hosted=True)
    method = Anytime(problem, Threshold(problem, tau, 0.0), schedule)
    return run_compiled(method, problem.prepare(oracle), key, True)


class Cost(NamedTuple):
    mean: float  # samples ÷ limit
    p90: float
    rounds: float


def measure(entry: Entry, method: Method, keys: jax.Array) -> list[Cost]:
    f, oracle, args = case = entry.case
    truth = case.truth

    def run(key: jax.Array, accuracy: Any) -> afe.Result:
        goal = {"tau": truth - accuracy} if entry.is_threshold else {"epsilon": accuracy}
        return method(f, oracle, key=key, args=args, **goal)

    compiled, costs = jax.jit(jax.vmap(run, (0, None))), []
    for accuracy in entry.accuracies:
        result = compiled(keys, np.float64(accuracy))
        ratios = np.where(result.ok, result.total_pulls, np.inf) / case.limit(accuracy)
        p90 = np.quantile(ratios, 0.9, method="higher")
        costs.append(Cost(ratios.mean(), p90, float(result.rounds.mean())))
    return costs


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("sample_table", __doc__, argv)
    chosen = {"strata": entries()["strata"]} if experiment.quick else entries()
    first, *others = methods(chosen["strata"])
    columns = ["problem", "ε or gap", "limit", first, "90th percentile", "rounds", *others]
    print_table_row(columns, is_header=True)
    rows: list[Row] = []
    for name, entry in chosen.items():
        # A test's cost varies far more from run to run than an estimate's.
        keys = jax.random.split(experiment.key, 1000 if entry.is_threshold else 200)
        costs = [
            measure(entry, run, keys[:_PAPER_RUNS] if "paper" in column else keys) if run else []
            for column, run in methods(entry).items()
        ]
        for i, accuracy in enumerate(entry.accuracies):
            cells = [name, f"{accuracy:.2g}", f"{entry.case.limit(accuracy):.2g}"]
            cells += map(_three_digits, costs[0][i])
            cells += [_three_digits(column[i].mean) if column else "" for column in costs[1:]]
            print_table_row(cells)
            rows.append(dict(zip(columns, cells, strict=True)))
    draw(experiment, rows)
    experiment.save(rows)
    if not experiment.quick:
        print_hosted_tests(jax.random.split(experiment.key, 1000))


def print_hosted_tests(keys: jax.Array) -> None:
    print()
    print_table_row(["problem", "guarantee", "samples ÷ limit", "rounds"], is_header=True)
    for name, entry in entries().items():
        for guarantee in ("proved", "normal") if entry.is_threshold else ():
            (cost,) = measure(entry, partial(hosted_threshold, guarantee=guarantee), keys)
            print_table_row([name, guarantee, _three_digits(cost.mean), _three_digits(cost.rounds)])


def _three_digits(ratio: float) -> str:
    return f"{ratio:#.3g}" if ratio < 99.9 else f"{ratio:.0f}"


def draw(experiment: Experiment, rows: list[Row]) -> None:
    (ax,) = experiment.panels()
    experiment.figure.set_size_inches(8.5, 1.5 + 0.22 * len(rows))
    for column, label, style in [
        ("normal", 'guarantee="normal"', "normal"),
        ("anytime", "the default, proved", "anytime"),
        ("uniform", "the same, uniform", "uniform"),
        ("paper, proved", "the paper's, proved", "paper"),
    ]:
        ratios = [float(row[column] or "nan") for row in rows]
        ax.semilogx(ratios, range(len(rows)), label=label, **STYLES[style] | {"linestyle": "none"})
    ax.set_yticks(range(len(rows)), [f"{row['problem']}, limit {row['limit']}" for row in rows])
    ax.set(xlabel="samples ÷ those of a sampler that knows the gradient and the variances")
    ax.invert_yaxis()
    ax.grid(alpha=0.25)
    experiment.figure.legend(loc="outside upper center", ncols=4, fontsize=9)


if __name__ == "__main__":
    main()
