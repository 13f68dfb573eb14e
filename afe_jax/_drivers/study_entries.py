"""The name under which each array of a study's state is saved.

Renaming a field changes the left of this table, and no file. A new entry needs a new format.
"""

from typing import Any

import jax
import numpy as np

from afe_jax._drivers.rounds import Rounds

# field: (its name in format 2, its name in format 1 if it had one)
_NAMES: dict[str, tuple[str, str | None]] = {
    "state.progress.request": ("request", "state.progress.request"),
    "state.progress.forecast": ("forecast", None),
    "state.progress.rounds": ("rounds", "state.progress.rounds"),
    "state.progress.status": ("status", "state.progress.status"),
    "state.progress.value": ("value", "state.progress.value"),
    "state.progress.low": ("low", "state.progress.low"),
    "state.progress.high": ("high", "state.progress.high"),
    "state.progress.decision": ("decision", "state.progress.decision"),
    "state.progress.tied": ("tied", None),
    "state.seen.count": ("seen.count", "state.seen.count"),
    "state.seen.mean": ("seen.mean", "state.seen.mean"),
    "state.seen.sum_squares": ("seen.sum_squares", "state.seen.sum_squares"),
    "state.pooled.weight": ("pooled.weight", "state.evidence.weight"),
    "state.pooled.center": ("pooled.center", "state.evidence.center"),
    "state.evidence.Q": ("evidence.Q", "state.evidence.surprise"),
    "state.anchor": ("anchor", "state.outlook.anchor"),
    "state.martingale.weight": ("martingale.weight", "state.martingale.weight"),
    "state.martingale.slope": ("martingale.slope", "state.martingale.slope"),
    "state.martingale.gain": ("martingale.gain", "state.martingale.gain"),
    "state.martingale.penalty": ("martingale.penalty", "state.outlook.penalty"),
    "state.martingale.deferred": ("martingale.deferred", "state.martingale.penalty"),
    "state.split.gradient": ("split.gradient", "state.outlook.gradient"),
    "state.split.estimate": ("split.estimate", "state.outlook.estimate"),
    "state.split.remainder": ("split.remainder", "state.outlook.remainder"),
    "state.split.contribution": ("split.contribution", "state.outlook.blame"),
    "state.split.rounding": ("split.rounding", None),
    "state.split.least_rounding": ("split.least_rounding", None),
    "state.split.is_coarse": ("split.is_coarse", None),
    "state.split.hints": ("split.hints", None),
    "state.bet": ("bet", "state.bet"),
    "history.pulls": ("history.pulls", "history.pulls"),
    "history.value": ("history.value", "history.value"),
    "history.low": ("history.low", "history.low"),
    "history.high": ("history.high", "history.high"),
}


def name_entries(rounds: Rounds) -> dict[str, np.ndarray]:
    return {_names(path)[0]: leaf for path, leaf in jax.tree.leaves_with_path(_saved(rounds))}


def fill(fresh: Rounds, version: int, arrays: dict[str, np.ndarray]) -> Rounds:
    """`fresh` with the saved state. What format 1 lacked starts as in a new study."""

    def read(path: Any, default: np.ndarray) -> np.ndarray:
        name = _names(path)[version == 1]
        return default if name is None else arrays[name]

    return fresh._replace(**jax.tree.map_with_path(read, _saved(fresh)))


def _saved(rounds: Rounds) -> dict[str, Any]:
    return {"state": rounds.state, "history": rounds.history}


def _names(path: Any) -> tuple[str, str | None]:
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    if field.startswith("state.evidence.") and field not in _NAMES:  # a model names its own sums
        return field.removeprefix("state."), None
    return _NAMES[field]
