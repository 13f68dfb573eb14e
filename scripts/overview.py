"""Draw the README's picture: the samples of named jobs, beside uniform sampling and the peers."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from scripts import jobs, problems
from scripts.bench import peers
from scripts.experiment import STYLES, Experiment, Row
from scripts.job_table import repeat

COLOURS = {"afe-jax, normal": "normal", "afe-jax, proved": "anytime", "uniform, proved": "theory"}
OPTIONS = [{"guarantee": "normal"}, {}, {"allocation": "uniform"}]


def own_rows(title: str, job: Any, epsilon: float, runs: int) -> Iterator[Row]:
    for method, options in zip(COLOURS, OPTIONS, strict=True):
        samples = repeat(job, runs, epsilon=epsilon, **options).total_pulls.mean()
        yield {"job": title, "method": method, "samples": samples}


def peer_rows(title: str, problem: Any, runs: int) -> Iterator[Row]:
    for name, (method, candidates) in peers.METHODS.items():
        if name not in COLOURS:
            chosen = partial(method, **peers.best_settings(method, candidates, problem))
            samples, _, _ = peers.measure(chosen, problem, range(runs))
            yield {"job": title, "method": name.replace("`", ""), "samples": samples}


def draw(ax: Any, title: str, rows: list[Row]) -> None:
    samples = np.array([row["samples"] for row in rows])
    colours = [STYLES[COLOURS.get(row["method"], "rival")]["color"] for row in rows]
    bars = ax.barh([row["method"] for row in rows], samples, color=colours)
    ax.bar_label(bars, [f"{float(f'{count:.3g}'):,.0f}" for count in samples], padding=3)
    ax.set(xlim=(0, 1.4 * samples.max()), xticks=[], ylim=(len(rows) - 0.5, -0.5))
    ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("overview", __doc__, argv)
    runs, strata = 4 if experiment.quick else 40, "Failure rate over 100 strata, to ±0.0002"
    panels = {
        strata: (problems.strata(), 2e-4),
        "Energy of LiH, to ±0.0016 hartree": (problems.lih(), 1.6e-3),
        "F1 of a classifier, to ±0.02": (jobs.classifier("F1"), 0.02),
    }
    rows = [row for title, job in panels.items() for row in own_rows(title, *job, runs)]
    rows += peer_rows(strata, peers.cases()["strata, ε = 2e-4"], runs)

    experiment.panels()[0].remove()
    experiment.figure.set_size_inches(10, 3.2)
    experiment.figure.suptitle("Samples needed to be right 99 times in 100 (fewer is better)")
    first, second, third = panels
    axes = experiment.figure.subplot_mosaic([[first, second], [first, third]])
    for title in panels:
        draw(axes[title], title, [row for row in rows if row["job"] == title])
    experiment.save(rows)


if __name__ == "__main__":
    main()
