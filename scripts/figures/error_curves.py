"""What the plots of error against budget have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scripts.figures.experiment import Experiment, Row, draw_curves, legend_below

NEVER_MET = 1e-12  # an ε that leaves it to `last_round` to end the paper's algorithms

NORMAL = 'afe.estimate, guarantee="normal"'

STYLE_OF = {
    "Algorithm": "paper",
    "Corollary": "paper",
    NORMAL: "normal",
    "column-row": "rival",
    "afe": "anytime",
    "uniform": "uniform",
    "optimism": "rival",
    "MC-UCB, the paper's": "rival",
    "MC-UCB": "other rival",
    "best": "theory",
}


def error_rows(method: str, values: Any, pulls: Any, truth: float) -> list[Row]:
    """From arrays with a row per trial and a column per budget."""
    errors = np.abs(np.asarray(values) - truth).mean(axis=0)
    if not np.isfinite(errors).all():
        raise FloatingPointError(f"{method} gave an estimate that is not finite.")
    samples = np.mean(pulls, axis=0)
    return [
        {"method": method, "samples": s, "error": e} for s, e in zip(samples, errors, strict=True)
    ]


def draw_errors(ax: Axes, rows: Sequence[Row], title: str) -> None:
    # A used-up matrix gives an error of 0, which a log axis cannot show.
    draw_curves(ax, [row for row in rows if row["error"] > 1e-9], "samples", "error", STYLE_OF)
    ax.set(xscale="log", yscale="log", xlabel="samples", ylabel="mean absolute error", title=title)


def save_panels(experiment: Experiment, panels: dict[str, tuple[list[Row], str]]) -> None:
    """Draw and save each letter's rows under its title."""
    axes = experiment.panels(len(panels))
    for ax, (letter, (rows, title)) in zip(axes, panels.items(), strict=True):
        draw_errors(ax, rows, f"({letter}) {title}")
        ax.title.set_fontsize(10)
        legend_below(ax)
    experiment.save(
        [{"panel": letter, **row} for letter, (rows, _) in panels.items() for row in rows]
    )


def error_ratio(rows: Sequence[Row], method: str, rival: str, start: float, stop: float) -> float:
    """The geometric mean of one method's error over another's, between two budgets."""

    def log_error(name: str) -> np.ndarray:
        methods = {row["method"] for row in rows}
        (full,) = {name} & methods or {each for each in methods if each.startswith(name)}
        curve = [(row["samples"], row["error"] + 1e-300) for row in rows if row["method"] == full]
        return np.interp(np.log(np.geomspace(start, stop)), *np.log(curve).T)

    return float(np.exp(np.mean(log_error(method) - log_error(rival))))


def print_ratios(
    rows: Sequence[Row], method: str, start: float, stop: float, unit: str = "samples"
) -> None:
    print(f"error of {method} ÷ error of each other, from {start:,.0f} to {stop:,.0f} {unit}")
    for rival in dict.fromkeys(row["method"] for row in rows if row["method"] != method):
        print(f"  {rival}: {error_ratio(rows, method, rival, start, stop):.3g}")
