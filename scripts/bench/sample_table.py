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
from scripts.bench.measuring import print_table_row, rehearse
from scripts.figures.experiment import STYLES, Experiment, Row
from scripts.problems import Case

Method = Callable[..., afe.Result]

COLUMNS = ["anytime", "normal", "uniform", "paper, proved", "paper, practical"]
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


def measure(entry: Entry, method: Method, runs: int, seed: int = 0) -> tuple[Any, Any]:
    """Samples ÷ limit, and the mean rounds, for each of the entry's accuracies."""
    taus = [entry.case.truth - gap for gap in entry.accuracies]
    over = {"tau": taus} if entry.is_threshold else {"epsilon": entry.accuracies}
    table = rehearse(entry.case, runs, key=jax.random.key(seed), over=over, method=method).to_dict()
    return np.where(np.equal(table["ok"], 1), table["cost"], np.inf), table["rounds"]


def measure_rows(name: str, entry: Entry, columns: list[str], seed: int) -> list[Row]:
    cells = {"problem": [name] * len(entry.accuracies)}
    cells["ε or gap"] = [f"{x:.2g}" for x in entry.accuracies]
    cells["limit"] = [f"{entry.case.limit(x):.2g}" for x in entry.accuracies]
    for column in columns:
        cells[column] = [""] * len(entry.accuracies)
        if method := methods(entry)[column]:
            # A test's cost varies far more from run to run than an estimate's.
            runs = _PAPER_RUNS if "paper" in column else 1000 if entry.is_threshold else 200
            costs, rounds = measure(entry, method, runs, seed)
            cells[column] = list(map(_three_digits, costs))
            if column == "anytime":
                cells["rounds"] = list(map(_three_digits, rounds))
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]


def main(argv: Sequence[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    every = entries()
    experiment = Experiment("sample_table", __doc__, argv, only=every, columns=COLUMNS)
    names, columns, rows = experiment.options.only, experiment.options.columns, list[Row]()
    for name in ["strata"] if experiment.quick else names:
        for row in measure_rows(name, every[name], columns, experiment.seed):
            if not rows:
                print_table_row(list(row), is_header=True)
            print_table_row(list(row.values()))
            rows.append(row)
    if {*names, *columns} == {*every, *COLUMNS}:  # a part must not replace the whole picture
        draw(experiment, rows)
        experiment.save(rows)
    for name in names:
        for column, guarantee in {"anytime": "proved", "normal": "normal"}.items():
            if every[name].is_threshold and column in columns and not experiment.quick:
                hosted = partial(hosted_threshold, guarantee=guarantee)
                (cost,), (rounds,) = measure(every[name], hosted, 1000, experiment.seed)
                print(
                    f"{name}, {guarantee}, as a Study plans it: {cost:.2f} in {rounds:.1f} rounds"
                )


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
