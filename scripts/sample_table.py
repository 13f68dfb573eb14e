"""Print each method's median samples ÷ `afe.theory.limit`, at δ = 0.01, as a Markdown table."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import afe_jax as afe
from scripts import problems
from scripts.experiment import STYLES, Experiment, Row
from scripts.problems import Case

Method = Callable[..., afe.Result]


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
    is_affine, has_lipschitz = entry.lipschitz == 0, entry.lipschitz is not None
    return {
        "anytime": anytime,
        "with Interval": None if is_affine else partial(anytime, bounds=afe.bounds.Interval()),
        "uniform": partial(anytime, allocation="uniform"),
        "paper, proved": partial(paper, lipschitz=entry.lipschitz) if has_lipschitz else None,
        "paper, practical": partial(paper, tuning="practical"),
    }


def measure(entry: Entry, method: Method, keys: jax.Array) -> list[float]:
    f, oracle, args = case = entry.case
    truth = case.truth

    def run(key: jax.Array, accuracy: Any) -> afe.Result:
        goal = {"tau": truth - accuracy} if entry.is_threshold else {"epsilon": accuracy}
        return method(f, oracle, key=key, args=args, **goal)

    compiled, ratios = jax.jit(jax.vmap(run, (0, None))), []
    for accuracy in entry.accuracies:
        result = compiled(keys, np.float64(accuracy))
        ratios.append(
            np.median(np.where(result.ok, result.total_pulls, np.inf)) / case.limit(accuracy)
        )
    return ratios


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("sample_table", __doc__, argv)
    chosen = {"strata": entries()["strata"]} if experiment.quick else entries()
    columns = ["problem", "ε or gap", "limit", *methods(chosen["strata"])]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    rows: list[Row] = []
    for name, entry in chosen.items():
        # A test's cost varies far more from run to run than an estimate's.
        keys = jax.random.split(experiment.key, 400 if entry.is_threshold else 40)
        ratios = [method and measure(entry, method, keys) for method in methods(entry).values()]
        for i, accuracy in enumerate(entry.accuracies):
            cells = [_three_digits(column[i]) if column else "" for column in ratios]
            cells = [name, f"{accuracy:.2g}", f"{entry.case.limit(accuracy):.2g}", *cells]
            print("|", " | ".join(cells), "|", flush=True)
            rows.append(dict(zip(columns, cells, strict=True)))
    draw(experiment.panels()[0], rows)
    experiment.save(rows)


def _three_digits(ratio: float) -> str:
    return f"{ratio:#.3g}" if ratio < 99.9 else f"{ratio:.0f}"


def draw(ax: Any, rows: list[Row]) -> None:
    estimates = [row for row in rows if not row["problem"].startswith("threshold")]
    for column, label, style in [
        ("paper, proved", "the paper's proved algorithms", "paper"),
        ("uniform", "afe.estimate, uniform allocation", "uniform"),
        ("anytime", "afe.estimate", "anytime"),
    ]:
        points = [(float(row["limit"]), float(row[column])) for row in estimates if row[column]]
        ax.loglog(*np.transpose(points), label=label, **STYLES[style] | {"linestyle": "none"})
    ax.axhline(1, label="a sampler that knew the answer", **STYLES["theory"])
    ax.set(xlabel="the fewest samples possible", ylabel="samples used ÷ the fewest possible")
    ax.set_ylim(0.8, 3e3)
    ax.legend(fontsize=9, loc="upper right")


if __name__ == "__main__":
    main()
