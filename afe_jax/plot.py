"""Plots of results. Each draws on `ax`, or on a new figure, and returns the `Axes`.

Series differ in marker or line style as well as colour, so they read in grey too.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from afe_jax._core import checks
from afe_jax.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["allocation", "convergence", "gain"]

_BLUE, _VERMILION = "#0072B2", "#D55E00"  # from Okabe and Ito's colour-blind-safe palette


def convergence(result: Result, ax: "Axes | None" = None, *, truth: Any = None) -> "Axes":
    """Each round's estimate and interval, against the samples so far. Needs `history=True`."""
    _check_one_run(result)
    if result.history is None:
        raise ValueError("This result has no history. Run it with history=True.")
    history, rounds = result.history, int(result.rounds)
    pulls, value, low, high = (
        np.asarray(column)[:rounds]
        for column in (history.pulls, history.value, history.low, history.high)
    )
    ax = _axes(ax)
    bounded = np.isfinite(low) & np.isfinite(high)
    ax.fill_between(pulls[bounded], low[bounded], high[bounded], color=_BLUE, alpha=0.2, lw=0)
    ax.vlines(pulls[bounded], low[bounded], high[bounded], color=_BLUE, lw=1, label="interval")
    ax.plot(pulls, value, "o-", color=_BLUE, markersize=4, label="estimate")
    if truth is not None:
        ax.axhline(float(truth), color=_VERMILION, linestyle="--", label="true value")
    if bounded.any() and (width := (high - low)[bounded][-1]) > 0:
        # The first intervals can be so wide that they would flatten the rest.
        middle, (bottom, top) = value[bounded][-1], ax.get_ylim()
        ax.set_ylim(max(bottom, middle - 25 * width), min(top, middle + 25 * width))
    ax.set(xscale="log" if rounds else "linear", xlabel="samples", ylabel="f(μ)")
    ax.legend()
    return ax


def allocation(
    result: Result,
    ax: "Axes | None" = None,
    *,
    optimal: Any = None,
    labels: Sequence[Any] | None = None,
) -> "Axes":
    """The samples of each arm, beside the shares from `afe.theory.optimal_allocation` if given."""
    _check_one_run(result)
    pulls = np.asarray(result.pulls)
    arms = np.arange(pulls.size)
    if labels is not None and len(labels) != pulls.size:
        raise ValueError(f"labels must have one entry per arm ({pulls.size}), not {len(labels)}.")
    if optimal is not None:
        optimal = checks.as_per_arm("optimal", optimal, checks.nonnegative, pulls.size)
    ax = _axes(ax)
    if pulls.size <= 200:
        ax.bar(arms, pulls, color=_BLUE, label="drawn")
    else:  # a bar each is too slow
        ax.fill_between(arms, pulls, step="mid", color=_BLUE, label="drawn")
    ax.axhline(pulls.mean(), color="black", linestyle=":", label="uniform")
    if optimal is not None:
        ax.plot(arms, optimal * pulls.sum(), "x", color=_VERMILION, markersize=4, label="optimal")
    if labels is None:
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set_xticks(arms, [str(label) for label in labels], rotation=45, ha="right")
    ax.set(xlabel="arm", ylabel="samples")
    ax.margins(y=0.15)  # room for the legend above the bars
    ax.legend(ncols=3, loc="upper center")
    return ax


def gain(
    predicted: Any, measured: Any, ax: "Axes | None" = None, *, label: str = "measured"
) -> "Axes":
    """Uniform ÷ adaptive samples against `afe.theory.gain`, with the slope through the origin.

    Call it again on the same `ax` to add a series.
    """
    predicted = checks.as_vector("predicted", predicted)
    measured = checks.as_per_arm("measured", measured, n=predicted.size)
    ax = _axes(ax)
    series = len(ax.collections) % 3
    if not ax.lines:
        ax.axline((1, 1), slope=1, color="black", linestyle="--", linewidth=1, label="theory")
    slope = predicted @ measured / (predicted @ predicted)
    ax.scatter(
        predicted,
        measured,
        s=16,
        marker="o^s"[series],
        facecolors=(_BLUE, "none", "none")[series],
        edgecolors=(_BLUE, _VERMILION, "black")[series],
        label=f"{label}, slope {slope:.2f}",
    )
    ax.set(xlabel="predicted gain", ylabel="uniform samples ÷ adaptive samples")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import

    return pyplot.subplots(layout="constrained")[1]


def _check_one_run(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be an afe.Result, such as study.result, not {result!r:.80}.")
    if np.ndim(result.status):
        raise ValueError("This is a batch of runs. Pick one: jax.tree.map(lambda x: x[0], result).")
