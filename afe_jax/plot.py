"""Plots of results. Each draws on `ax`, or on a new figure, and returns the `Axes`.

Series differ in marker or line style as well as colour, so they read in grey too.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.parameters import per_output
from afe_jax.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["allocation", "convergence", "gain", "rehearsal"]

_BLUE, _VERMILION = "#0072B2", "#D55E00"  # from Okabe and Ito's colour-blind-safe palette
_MOST_PANELS = 12
_MOST_TICKS = 40
_GOALS = "max_pulls", "max_cost", "epsilon", "rtol", "tau", "delta"


def convergence(
    result: Result,
    ax: "Axes | None" = None,
    *,
    truth: object = None,
    output: str | int | None = None,
) -> "Axes":
    """Each round's estimate and interval, against the samples so far. Needs `history=True`.

    An interval with an infinite end is a dotted line to the edge of the plot.

    Args:
        truth: a value to mark: one number, or with the structure of f's output.
        output: which of several outputs to draw, by its name in `print(result)` or its position
            there. By default each gets a panel of a new figure, and the first panel is returned.
    """
    _check_one_run(result)
    if result.history is None:
        raise ValueError("This result has no history to plot. Run it again with history=True.")
    history, outputs, rounds = result.history, Layout.of(result.value), int(result.rounds)
    chosen = _choose_outputs(outputs.names, output, 1 if ax is not None else _MOST_PANELS)
    pulls = np.asarray(history.pulls)
    value, low, high = (
        np.reshape(outputs.flatten(column, pulls.shape), (pulls.size, -1))[:rounds]
        for column in jax.device_get((history.value, history.low, history.high))
    )
    if truth is not None:
        truth = np.ravel(per_output("truth", truth, outputs, checks.finite))
    panels = [ax] if ax is not None else _panels(len(chosen))
    for panel, k in zip(panels, chosen, strict=True):
        panel.plot(pulls[:rounds], value[:, k], "o-", color=_BLUE, markersize=4, label="estimate")
        if truth is not None:
            panel.axhline(truth[k], color=_VERMILION, linestyle="--", label="true value")
        _draw_intervals(panel, pulls[:rounds], value[:, k], low[:, k], high[:, k])
        name = outputs.names[k]
        panel.set(xlabel="samples", ylabel=f"f(μ){name}" if outputs.is_array else name)
        panel.set_xscale("log" if pulls[:rounds].any() else "linear")
        panel.legend()
    return panels[0]


def _choose_outputs(names: list[str], output: str | int | None, room: int) -> list[int]:
    choices = ", ".join(map(repr, names[:_MOST_PANELS])) + ", …" * (len(names) > _MOST_PANELS)
    if output is None:
        if len(names) > room:
            raise ValueError(f"f has {len(names):,} outputs. Pick one with output=: {choices}.")
        return list(range(len(names)))
    if isinstance(output, str) and output in names:
        return [names.index(output)]
    if isinstance(output, int | np.integer) and -len(names) <= output < len(names):
        return [int(output)]
    if names == [""]:
        raise ValueError(f"f returns one number, so leave out output={output!r}.")
    raise ValueError(f"output must be one of {choices}, or its position, but is {output!r}.")


def _draw_intervals(
    ax: "Axes", pulls: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    bounded = np.isfinite(low) & np.isfinite(high)
    ax.fill_between(pulls, low, high, where=bounded.tolist(), color=_BLUE, alpha=0.2, lw=0)
    if bounded.any():
        ax.vlines(pulls[bounded], low[bounded], high[bounded], color=_BLUE, lw=1, label="interval")
    for end in (low, high):
        ax.update_datalim(np.column_stack([pulls, end])[np.isfinite(end)])
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    if bounded.any() and (width := (high - low)[bounded][-1]) > 0:
        # The first intervals can be so wide that they would flatten the rest.
        middle = value[bounded][-1]
        bottom, top = np.fmax(bottom, middle - 10 * width), np.fmin(top, middle + 10 * width)
    ax.set_ylim(bottom, top)
    if not bounded.all():
        ends = np.fmax(low[~bounded], bottom), np.fmin(high[~bounded], top)
        ax.vlines(pulls[~bounded], *ends, color="grey", linestyles=":", label="unbounded")


def allocation(
    result: Result,
    ax: "Axes | None" = None,
    *,
    optimal: object = None,
    labels: Sequence[Any] | None = None,
) -> "Axes":
    """The samples of each arm, beside the shares from `afe.theory.optimal_allocation` if given.

    `labels` names the arms, as `oracle.labels` does. Names that were given for n need no repeating.
    """
    _check_one_run(result)
    pulls = np.asarray(result.pulls)
    arms = np.arange(pulls.size)
    labels = getattr(result.diagnosis, "names", None) if labels is None else labels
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
        step = -(-pulls.size // _MOST_TICKS)
        ax.set_xticks(arms[::step], list(map(str, labels))[::step], rotation=45, ha="right")
    ax.set(xlabel="arm", ylabel="samples")
    ax.margins(y=0.15)  # room for the legend above the bars
    ax.legend(ncols=3, loc="upper center")
    return ax


def gain(
    predicted: object, measured: object, ax: "Axes | None" = None, *, label: str = "measured"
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


def rehearsal(table: Any, ax: "Axes | None" = None) -> "Axes":
    """From `afe.rehearse`: the width against a budget, or the samples against another goal.

    Each combination of the other varied settings gets a line.
    """
    columns = table.to_dict() if hasattr(table, "results") else {}
    goal = next((name for name in _GOALS if name in columns), None)
    if goal is None:
        raise ValueError(
            "The plot needs a table from afe.rehearse in which a budget or a goal varies. Put one "
            f"of these in its over=: {', '.join(_GOALS)}."
        )
    others = [name for name in list(columns)[: list(columns).index("missed_low")] if name != goal]
    outcome = "width" if goal in _GOALS[:2] else "pulls"
    lines: dict[str, list[tuple[float, float]]] = {}
    for row, point in enumerate(zip(columns[goal], columns[outcome], strict=True)):
        label = ", ".join(f"{name}={columns[name][row]}" for name in others)
        lines.setdefault(label, []).extend([point] * (point[0] is not None))
    ax = _axes(ax)
    for number, (label, points) in enumerate(lines.items()):
        style = "os^vD"[number % 5] + ("-", "--", ":")[number % 3]
        is_lost = not np.isfinite(points).all()
        ax.plot(*np.transpose(sorted(points)), style, label=label + " (some infinite)" * is_lost)
    ax.set(xlabel=goal, xscale="linear" if goal == "tau" else "log", yscale="log")
    ax.set_ylabel("median width of the interval" if outcome == "width" else "mean samples")
    if others:
        ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return _panels(1)[0] if ax is None else ax


def _panels(count: int) -> list["Axes"]:
    from matplotlib import pyplot  # slow to import

    columns = min(count, 3)
    rows = -(-count // columns)
    size = None if count == 1 else (4.2 * columns, 3.4 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _check_one_run(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be an afe.Result, such as study.result, not {result!r:.80}.")
    if np.ndim(result.status):
        raise ValueError("This is a batch of runs. Plot one of them, as with result[0].")
