"""Draw the README's picture: named jobs, beside what a user would otherwise pick."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import afe_jax as afe
from scripts import labelling, problems
from scripts.bench import curved, labels, peers, small_budgets
from scripts.bench.measuring import rehearse
from scripts.figures.experiment import STYLES, Experiment, Row

OURS = {"afe-jax, normal": {"guarantee": "normal"}, "afe-jax, proved": {"method": "betting"}}
BUDGET, DELTA = 300, 0.05
# The names in the picture of some problems and columns of `make curved`.
CURVED = {
    "kappa": "Cohen's kappa",
    "funnel": "Yield of 5 stages",
    "fault tree": "Fault tree of 16 parts",
    "soft maximum": "Soft max of 24 rates",
    "pass@5": "pass@5, 200 prompts",
}
CURVED_METHODS = {
    "bootstrap": "afe-jax, bootstrap",
    "delta method": "delta method",
    "SciPy": "SciPy's bootstrap",
}

Bars = Iterator[tuple[str, float]]


def as_rows(part: str, job: str, *bars: Bars) -> list[Row]:
    return [
        {"part": part, "job": job, "method": method, "figure": figure}
        for some in bars
        for method, figure in some
    ]


def curved_rows(name: str, most_runs: int) -> Iterator[Row]:
    problem = curved.problems()[name]
    job, truth = f"{CURVED[name]}\n{problem.budget:,} samples", float(problem.f(problem.means))
    for column, method in CURVED_METHODS.items():
        find, runs = curved.COLUMNS[column]
        low, high = find(problem, min(runs, most_runs))
        width, missed = np.median(high - low), np.mean((low > truth) | (high < truth))
        for part, figure in {"curved width": width, "curved misses": missed}.items():
            yield {"part": part, "job": job, "method": method, "figure": figure}


def own_widths(case: problems.Case, runs: int) -> Bars:
    for method, options in OURS.items():
        (result,) = rehearse(case, runs, max_pulls=BUDGET, delta=DELTA, **options).results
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
    uniform = {"equal counts, proved": {"method": "betting", "allocation": "uniform"}}
    for method, options in (OURS | uniform).items():
        yield method, rehearse(case, runs, epsilon=epsilon, **options).to_dict()["pulls"][0]


def peer_samples(problem: Any, runs: int) -> Bars:
    for name, (method, candidates) in peers.METHODS.items():
        if name not in OURS:
            chosen = partial(method, **peers.best_settings(method, candidates, problem))
            yield name.replace("`", ""), peers.measure(chosen, problem, range(runs))[0]


def measure(quick: bool) -> Iterator[Row]:
    runs = 4 if quick else 40
    for name in CURVED:
        yield from curved_rows(name, 25 * runs)
    yield from as_rows("width", "One failure rate of 2%", rate_widths("one coin of 0.02", 5 * runs))
    yield from as_rows("width", "A rate over 7 strata", rate_widths("7 strata", 5 * runs))
    yield from as_rows("width", "A classifier's accuracy", accuracy_widths(5 * runs))
    ours = own_samples(problems.strata(), 2e-4, runs)
    theirs = peer_samples(peers.cases()["strata, ε = 2e-4"], runs)
    yield from as_rows("samples", "A rate over 100 strata, to ±0.0002", ours, theirs)
    ours = own_samples(problems.lih(), 1.6e-3, runs)
    yield from as_rows("samples", "The energy of LiH, to ±0.0016 hartree", ours)


def panels_of(rows: list[Row], part: str) -> dict[str, dict[str, float]]:
    panels: dict[str, dict[str, float]] = {}
    for row in rows:
        if row["part"] == part:
            panels.setdefault(row["job"], {})[row["method"]] = row["figure"]
    return panels


def draw_bars(ax: Any, bars: dict[str, float], form: str, title: str = "") -> None:
    colours = [STYLES["anytime"]["color"] if "afe-jax" in name else "#A9B4BE" for name in bars]
    shown = [form.format(float(f"{x:.3g}")) for x in bars.values()]
    drawn = ax.barh(list(bars), list(bars.values()), color=colours)
    ax.bar_label(drawn, shown, padding=3, bbox={"color": "white", "pad": 0})
    ax.set(xlim=(0, 1.5 * max(bars.values())), xticks=[], ylim=(len(bars) - 0.5, -0.5))
    ax.set_title(title, loc="left", fontsize=10)
    ax.tick_params(length=0)
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def draw(rows: list[Row]) -> Figure:
    def heading(part: Any, text: str) -> None:
        part.suptitle(text, x=0.005, ha="left", fontsize=12, fontweight="bold")

    figure = Figure(figsize=(10, 8), layout="constrained")
    parts: Any = figure.subfigures(3, height_ratios=[1.75, 1.3, 4.6], hspace=0.04)
    heading(parts[0], "A curved function on a small budget: how wide is the 95% interval?")
    axes = parts[0].subplots(1, len(CURVED), sharey=True)
    for ax, (job, bars) in zip(axes, panels_of(rows, "curved width").items(), strict=True):
        draw_bars(ax, {name: x / 2 for name, x in bars.items()}, "±{:#.2g}", job)

    heading(parts[1], "How often does that interval miss the true value? It should be 5% (dashed).")
    axes = parts[1].subplots(1, len(CURVED), sharey=True)
    for ax, bars in zip(axes, panels_of(rows, "curved misses").values(), strict=True):
        draw_bars(ax, bars, "{:.1%}")
        ax.set_xlim(0, max(ax.get_xlim()[1], 0.35))
        ax.axvline(DELTA, color="black", linestyle="--", linewidth=1)

    left, right = parts[2].subfigures(1, 2)
    for half, text, part, form in [
        (left, f"A rate from {BUDGET} samples: the 95% interval", "width", "±{:.4f}"),
        (right, "High accuracy: samples for 99% confidence", "samples", "{:,.0f}"),
    ]:
        heading(half, text)
        panels = panels_of(rows, part)
        axes = half.subplots(len(panels), height_ratios=list(map(len, panels.values())))
        for ax, (job, bars) in zip(axes, panels.items(), strict=True):
            draw_bars(ax, bars, form, job)
    figure.supxlabel("A shorter bar is better. Each panel has its own scale.", fontsize=10)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("overview", __doc__, argv)
    rows = list(measure(experiment.quick))
    experiment.figure = draw(rows)
    experiment.save(rows)


if __name__ == "__main__":
    main()
