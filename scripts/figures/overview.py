"""Draw the README's picture: named jobs, beside what a user would otherwise pick."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import afe_jax as afe
from scripts import labelling, problems
from scripts.bench import labels, peers, small_budgets
from scripts.bench.job_table import repeat
from scripts.figures.experiment import STYLES, Experiment, Row

OURS = {"afe-jax, normal": {"guarantee": "normal"}, "afe-jax, proved": {"method": "betting"}}
COLOURS = {"afe-jax, normal": "normal", "afe-jax, proved": "anytime", "uniform, proved": "theory"}
BUDGET, DELTA = 300, 0.05

Bars = Iterator[tuple[str, float]]


def own_widths(case: problems.Case, runs: int) -> Bars:
    for method, options in OURS.items():
        result = repeat(case, runs, max_pulls=BUDGET, delta=DELTA, **options)
        yield method, float(np.mean(result.high - result.low) / 2)


def rate_widths(name: str, runs: int) -> Bars:
    case = small_budgets.entries()[name].case
    yield from own_widths(case, runs)
    counts = stats.binom.rvs(BUDGET, case.truth, size=runs, random_state=0)
    exact = [stats.binomtest(count, BUDGET).proportion_ci(1 - DELTA) for count in counts]
    yield "SciPy's binomtest", np.diff(exact).mean() / 2


def accuracy_widths(runs: int) -> Bars:
    (values, scores), rng = labelling.scored_items(), np.random.default_rng(0)
    items: Any = afe.oracles.Items(values, afe.noise.Bounded(0, 1), scores)
    yield from own_widths(problems.Case(labelling.accuracy, items, (scores > 0.5,)), runs)
    samples = (rng.choice(values.size, BUDGET, replace=False) for _ in range(runs))
    theirs = [labels.peers("accuracy", values, scores, rows) for rows in samples]
    for peer, shown in [("PPI++", "PPI++, normal"), ("Clopper-Pearson", "SciPy's binomtest")]:
        yield shown, np.diff([run[peer] for run in theirs]).mean() / 2


def own_samples(case: problems.Case, epsilon: float, runs: int) -> Bars:
    uniform = {"uniform, proved": {"method": "betting", "allocation": "uniform"}}
    for method, options in (OURS | uniform).items():
        yield method, float(repeat(case, runs, epsilon=epsilon, **options).total_pulls.mean())


def peer_samples(problem: Any, runs: int) -> Bars:
    for name, (method, candidates) in peers.METHODS.items():
        if name not in COLOURS:
            chosen = partial(method, **peers.best_settings(method, candidates, problem))
            yield name.replace("`", ""), peers.measure(chosen, problem, range(runs))[0]


def draw(ax: Any, title: str, bars: dict[str, float]) -> None:
    colours = [STYLES[COLOURS.get(method, "rival")]["color"] for method in bars]
    shown = [f"±{x:.4f}" if x < 1 else f"{float(f'{x:.3g}'):,.0f}" for x in bars.values()]
    ax.bar_label(ax.barh(list(bars), list(bars.values()), color=colours), shown, padding=3)
    ax.set(xlim=(0, 1.5 * max(bars.values())), xticks=[], ylim=(len(bars) - 0.5, -0.5))
    ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("overview", __doc__, argv)
    runs = 4 if experiment.quick else 40
    strata = [
        *own_samples(problems.strata(), 2e-4, runs),
        *peer_samples(peers.cases()["strata, ε = 2e-4"], runs),
    ]
    columns: dict[str, dict[str, dict[str, float]]] = {
        f"A 95% interval from {BUDGET} samples": {
            "One failure rate of 2%": dict(rate_widths("one coin of 0.02", 5 * runs)),
            "A rate over 7 strata": dict(rate_widths("7 strata", 5 * runs)),
            "A classifier's accuracy": dict(accuracy_widths(runs)),
        },
        "Samples to be right 99 times in 100": {
            "A rate over 100 strata, to ±0.0002": dict(strata),
            "Energy of LiH, to ±0.0016 hartree": dict(own_samples(problems.lih(), 1.6e-3, runs)),
        },
    }
    experiment.panels()[0].remove()
    experiment.figure.set_size_inches(10, 4.2)
    rows: list[Row] = []
    halves: Any = experiment.figure.subfigures(1, 2)
    for half, (heading, panels) in zip(halves, columns.items(), strict=True):
        half.suptitle(f"{heading} (less is better)")
        axes = half.subplots(len(panels), height_ratios=list(map(len, panels.values())))
        for ax, (title, bars) in zip(axes, panels.items(), strict=True):
            draw(ax, title, bars)
            rows += [{"job": title, "method": name, "figure": x} for name, x in bars.items()]
    experiment.save(rows)


if __name__ == "__main__":
    main()
