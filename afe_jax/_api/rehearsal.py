"""The table that `rehearse` returns."""

import math
from typing import Any, NamedTuple

import numpy as np

from afe_jax.result import Result

_CLEARLY = 3  # standard errors, by which a miss rate must pass δ to be marked


class Row(NamedTuple):
    """How the runs of one combination of settings came out."""

    missed_low: float  # the share of runs in which the lower end was too high
    missed_high: float  # and in which the upper end was too low
    width: float  # the median
    pulls: float  # the mean, as is the next
    rounds: float
    cost: float  # samples ÷ `theory.limit`
    ok: float  # the share of runs that met their goal


class Trial(NamedTuple):
    settings: dict[str, Any]  # those that were varied
    row: Row
    result: Result
    missed: float  # the share of runs in which any end was wrong
    delta: float


class Rehearsal:
    """A row for each combination of settings. Print it, or read `to_dict()` or `results`."""

    def __init__(self, trials: list[Trial]) -> None:
        self._trials = trials

    @property
    def results(self) -> list[Result]:
        """Each row's batch of runs."""
        return [trial.result for trial in self._trials]

    def to_dict(self) -> dict[str, list[Any]]:
        """Plain columns for pandas or polars: the varied settings, and then the outcomes."""
        rows = [
            {name: _plain(x) for name, x in trial.settings.items()} | trial.row._asdict()
            for trial in self._trials
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def __repr__(self) -> str:
        varied = list(self._trials[0].settings)
        table = [[*varied, "missed", "low", "high", "width", "pulls", "rounds", "cost", "ok"]]
        table += [_cells(trial) for trial in self._trials]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, cells, widths)) for cells in table]
        if any(map(_misses_too_often, self._trials)):
            lines.append("* This misses clearly more often than delta allows.")
        return "\n".join(lines)


def _plain(setting: Any) -> Any:
    """A rule or a method goes by its name."""
    if setting is None or isinstance(setting, str | int | float | np.number):
        return setting
    if isinstance(setting, list | tuple | dict) or hasattr(setting, "shape"):
        return " ".join(f"{setting!s:.40}".split())
    return getattr(setting, "__name__", type(setting).__name__)


def _error(rate: float, trial: Trial) -> float:
    return math.sqrt(rate * (1 - rate) / len(trial.result.status))


def _misses_too_often(trial: Trial) -> bool:
    return bool(trial.missed > trial.delta + _CLEARLY * _error(trial.delta, trial))


def _cells(trial: Trial) -> list[str]:
    row, mark = trial.row, "*" * _misses_too_often(trial)
    return [
        *(f"{x:g}" if isinstance(x, float) else str(_plain(x)) for x in trial.settings.values()),
        f"{mark}{trial.missed:.1%} ± {_error(trial.missed, trial):.1%}",
        f"{row.missed_low:.1%}",
        f"{row.missed_high:.1%}",
        f"{row.width:.3g}",
        f"{row.pulls:,.0f}",
        f"{row.rounds:.1f}",
        "" if math.isnan(row.cost) else f"{row.cost:.2f}",
        f"{row.ok:.0%}",
    ]
