"""The name under which each array of a study's state is saved.

A new or renamed field needs a new format, or a row in its method's `saved_names`.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from afe_jax._inputs.layout import Layout
from afe_jax._run.rounds import Arrays, Rounds
from afe_jax._run.summaries import Piece, Summary, from_table, to_table
from afe_jax._study.items import Items
from afe_jax._study.ledger import Ledger
from afe_jax._study.reserve import Reserve

# The fields that all methods share. Format 1 saved them under their whole paths, if it had them.
_SHARED = ("state.progress.", "state.seen.", "history.")
_SINCE_FORMAT_2 = ("forecast", "tied")


def name_entries(ledger: Ledger) -> Arrays:
    rounds, reserve = ledger.rounds, ledger.reserve
    state = jax.tree.leaves_with_path(_saved(rounds))
    entries = {
        **{_names(path, rounds)[0]: leaf for path, leaf in state},
        **_prefixed("items", {} if ledger.items is None else ledger.items._asdict()),
        **_piece_entries("reserve", reserve.held),
        **_piece_entries("fresh", reserve.fresh),
        "reserve.digests": np.array(sorted(reserve.digests), np.int64),
    }
    return entries | rounds.entries()


def fill(fresh: Rounds, header: dict[str, Any], arrays: Arrays) -> Ledger:
    """A new study's rounds, with the saved state in them."""
    version, method, problem = header["version"], fresh.method, fresh.method.problem
    arrays.update(method.missing_entries(version))

    def read(path: object, default: np.ndarray) -> np.ndarray:
        name = _names(path, fresh)[version == 1]
        return default if name is None else arrays[name]

    rounds = replace(fresh, **jax.tree.map_with_path(read, _saved(fresh)))
    rounds = replace(rounds, state=method.migrated(rounds.state, version)).with_entries(arrays)
    if version == 1:
        rounds = rounds.with_progress(forecast=np.array(np.nan))
        if (tied := problem.noise.finds_ties(rounds.state.seen)) is not None:
            rounds = rounds.with_progress(tied=np.asarray(tied))
        return Ledger(rounds, Reserve(0, {}, {}, set()), None, was_asked=True)

    held, told = (_read_pieces(name, arrays, problem.sample) for name in ("reserve", "fresh"))
    if version == 2:  # it did not record which pieces were told together, so all may have been
        held, told = {}, held
        arrays.update({"items.told": np.zeros(0, int)})
        arrays.update({"items.values": np.zeros((0, *problem.sample.shape))})
    reserve = Reserve(header["seed"], held, told, set(arrays["reserve.digests"].tolist()))
    ledger = Ledger(
        replace(rounds, deadline=header["deadline"]), reserve, None, header["was_asked"]
    )
    if "items.arm" not in arrays:
        return ledger
    arrays.setdefault("items.listed", np.zeros(0, int))  # formats before 4 did not keep it
    return ledger.with_items(Items(*(arrays[f"items.{field}"] for field in Items._fields)))


def _prefixed(prefix: str, fields: dict[str, Any]) -> Arrays:
    return {f"{prefix}.{name}": value for name, value in fields.items()}


def _piece_entries(prefix: str, pieces: dict[int, list[Piece]]) -> Arrays:
    held, entries = [(arm, piece) for arm, own in pieces.items() for piece in own], {}
    if rows := [(arm, piece) for arm, piece in held if not isinstance(piece, Summary)]:
        entries["arms"] = np.array([arm for arm, _ in rows])
        entries["counts"] = np.array([len(samples) for _, samples in rows])
        entries["samples"] = np.concatenate([samples for _, samples in rows])
    if summaries := [(arm, piece) for arm, piece in held if isinstance(piece, Summary)]:
        entries["summary_arms"] = np.array([arm for arm, _ in summaries])
        entries["summaries"] = to_table([summary for _, summary in summaries])
    return _prefixed(prefix, entries)


def _read_pieces(prefix: str, arrays: Arrays, sample: Layout) -> dict[int, list[Piece]]:
    pieces: dict[int, list[Piece]] = {}
    if f"{prefix}.samples" in arrays:
        groups = np.split(arrays[f"{prefix}.samples"], np.cumsum(arrays[f"{prefix}.counts"])[:-1])
        for arm, samples in zip(arrays[f"{prefix}.arms"].tolist(), groups, strict=True):
            pieces.setdefault(arm, []).append(samples)
    if f"{prefix}.summaries" in arrays:
        table = from_table(arrays[f"{prefix}.summaries"], sample)
        for arm, size, *rest in zip(arrays[f"{prefix}.summary_arms"].tolist(), *table, strict=True):
            pieces.setdefault(arm, []).append(Summary(int(size), *rest))
    return pieces


def _saved(rounds: Rounds) -> dict[str, Any]:
    return {"state": rounds.state, "history": rounds.history}


def _names(path: Any, rounds: Rounds) -> tuple[str, str | None]:
    """A field's name since format 2, and its name in format 1 if it had one."""
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    name = field.removeprefix("state.").removeprefix("progress.")
    old = field if field.startswith(_SHARED) and name not in _SINCE_FORMAT_2 else None
    return rounds.method.saved_names.get(field, (name, old))
