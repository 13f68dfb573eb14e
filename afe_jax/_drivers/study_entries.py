"""The name under which each array of a study's state is saved.

Renaming a field changes the left of this table, and no file. A new entry needs a new format.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from afe_jax._drivers import pieces
from afe_jax._drivers.items import Items
from afe_jax._drivers.ledger import Ledger
from afe_jax._drivers.pieces import Summary
from afe_jax._drivers.reserve import Reserve
from afe_jax._drivers.rounds import Rounds
from afe_jax.anytime import boundary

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
    "state.split.slope": ("split.slope", "state.outlook.gradient"),
    "state.split.estimate": ("split.estimate", "state.outlook.estimate"),
    "state.split.remainder": ("split.remainder", "state.outlook.remainder"),
    "state.split.contribution": ("split.contribution", "state.outlook.blame"),
    "state.split.rounding": ("split.rounding", None),
    "state.split.least_rounding": ("split.least_rounding", None),
    "state.split.is_coarse": ("split.is_coarse", None),
    "state.split.hints": ("split.hints", None),
    "state.martingale.guard": ("martingale.guard", None),
    "state.martingale.arrears": ("martingale.arrears", None),
    "state.supply.reserve": ("supply.reserve", None),
    "state.supply.free_rounds": ("supply.free_rounds", None),
    "state.split.gradient_variance": ("split.gradient_variance", None),
    "state.boundary.level": ("boundary.level", None),
    "state.boundary.sharpness": ("boundary.sharpness", None),
    "state.boundary.horizon": ("boundary.horizon", None),
    "state.boundary.base": ("boundary.base", None),
    "state.boundary.slopes": ("boundary.slopes", None),
    "state.boundary.levels": ("boundary.levels", None),
    "state.bet": ("bet", "state.bet"),
    "history.pulls": ("history.pulls", "history.pulls"),
    "history.value": ("history.value", "history.value"),
    "history.low": ("history.low", "history.low"),
    "history.high": ("history.high", "history.high"),
}
_ITEM_NAMES = {
    "names": "items.names",
    "arm": "items.arm",
    "stage": "items.stage",
    "order": "items.order",
    "by_name": "items.by_name",
}


def name_entries(ledger: Ledger) -> dict[str, np.ndarray]:
    state = jax.tree.leaves_with_path(_saved(ledger.rounds))
    items = {} if ledger.items is None else ledger.items._asdict()
    return {
        "received": ledger.rounds.received,
        **{_names(path)[0]: leaf for path, leaf in state},
        **{_ITEM_NAMES[field]: array for field, array in items.items()},
        **_reserve_entries(ledger.reserve),
    }


def fill(fresh: Rounds, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Ledger:
    """A new study's rounds, with the saved state in them."""
    is_format_1, problem = header["version"] == 1, fresh.method.problem

    def read(path: Any, default: np.ndarray) -> np.ndarray:
        name = _names(path)[is_format_1]
        return default if name is None else arrays[name]

    rounds = fresh._replace(**jax.tree.map_with_path(read, _saved(fresh)))
    rounds.received[: len(arrays["received"])] = arrays["received"]
    if is_format_1:  # it gave all of δ₁ to one exponential, and so it goes on
        whole = jax.tree.map(np.asarray, boundary.start(problem, None))
        rounds = rounds._replace(state=replace(rounds.state, boundary=whole))
        rounds = rounds.with_progress(forecast=np.array(np.nan))
        if (tied := problem.noise.finds_ties(rounds.state.seen)) is not None:
            rounds = rounds.with_progress(tied=np.asarray(tied))
        return Ledger(rounds, Reserve(0, {}, set()), None, was_asked=True)

    reserve = Reserve(header["seed"], {}, set(arrays["reserve.digests"].tolist()))
    if "reserve.samples" in arrays:
        groups = np.split(arrays["reserve.samples"], np.cumsum(arrays["reserve.counts"])[:-1])
        for arm, samples in zip(arrays["reserve.arms"].tolist(), groups, strict=True):
            reserve.add(arm, samples)
    if "reserve.summaries" in arrays:
        table = pieces.from_table(arrays["reserve.summaries"], problem.sample)
        for arm, size, *rest in zip(arrays["reserve.summary_arms"].tolist(), *table, strict=True):
            reserve.add(arm, Summary(int(size), *rest))
    items = (
        Items(**{k: arrays[name] for k, name in _ITEM_NAMES.items()})
        if "items.arm" in arrays
        else None
    )
    return Ledger(rounds._replace(deadline=header["deadline"]), reserve, items, header["was_asked"])


def _reserve_entries(reserve: Reserve) -> dict[str, np.ndarray]:
    held = [(arm, piece) for arm, own in reserve.held.items() for piece in own]
    entries = {"reserve.digests": np.array(sorted(reserve.digests), np.int64)}
    if rows := [(arm, piece) for arm, piece in held if not isinstance(piece, Summary)]:
        entries["reserve.arms"] = np.array([arm for arm, _ in rows])
        entries["reserve.counts"] = np.array([len(samples) for _, samples in rows])
        entries["reserve.samples"] = np.concatenate([samples for _, samples in rows])
    if summaries := [(arm, piece) for arm, piece in held if isinstance(piece, Summary)]:
        entries["reserve.summary_arms"] = np.array([arm for arm, _ in summaries])
        entries["reserve.summaries"] = pieces.to_table([summary for _, summary in summaries])
    return entries


def _saved(rounds: Rounds) -> dict[str, Any]:
    return {"state": rounds.state, "history": rounds.history}


def _names(path: Any) -> tuple[str, str | None]:
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    if field.startswith("state.evidence.") and field not in _NAMES:  # a model names its own sums
        return field.removeprefix("state."), None
    return _NAMES[field]
