"""The name under which each array of a study's state is saved.

A new or renamed field needs a new format, or a row in its method's `saved_names`.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from afe_jax._inputs.layout import Layout
from afe_jax._run.played import Past, PlayedRounds
from afe_jax._run.rounds import Rounds, SummedRounds
from afe_jax._run.summaries import Piece, Summary, from_table, to_table
from afe_jax._run.tape import Tape
from afe_jax._study.items import Items
from afe_jax._study.ledger import Ledger
from afe_jax._study.reserve import Reserve
from afe_jax.betting.state import Round

# The fields that all methods share. Format 1 saved them under their whole paths, if it had them.
_SHARED = ("state.progress.", "state.seen.", "history.")
_SINCE_FORMAT_2 = ("forecast", "tied")

Arrays = dict[str, np.ndarray]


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
    if isinstance(rounds, SummedRounds):
        return entries | {"received": rounds.table}
    assert isinstance(rounds, PlayedRounds)
    entries |= _prefixed("loose", Tape.of(rounds.loose)._asdict())
    entries |= _prefixed("pinned", rounds.pinned._asdict())
    for index, (round, tape) in enumerate(rounds.past):
        entries |= _prefixed(
            f"past.{index}", tape._asdict() | ({} if round is None else vars(round))
        )
    return entries


def fill(fresh: Rounds, header: dict[str, Any], arrays: Arrays) -> Ledger:
    """A new study's rounds, with the saved state in them."""
    version, method, problem = header["version"], fresh.method, fresh.method.problem
    if version < 3:
        arrays.update(method.missing_entries(version))

    def read(path: object, default: np.ndarray) -> np.ndarray:
        name = _names(path, fresh)[version == 1]
        return default if name is None else arrays[name]

    rounds = replace(fresh, **jax.tree.map_with_path(read, _saved(fresh)))
    if isinstance(rounds, SummedRounds):
        rounds.table[: len(arrays["received"])] = arrays["received"]
    if isinstance(rounds, PlayedRounds):
        rounds = _with_tapes(rounds, arrays)
    if version == 1:
        rounds = replace(rounds, state=method.from_format_1(rounds.state))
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
    return ledger.with_items(Items(*(arrays[f"items.{field}"] for field in Items._fields)))


def _with_tapes(rounds: PlayedRounds, arrays: Arrays) -> PlayedRounds:
    def tape(name: str) -> Tape:
        return Tape(arrays[f"{name}.arms"], arrays[f"{name}.samples"])

    past: list[Past] = []
    while f"{(name := f'past.{len(past)}')}.arms" in arrays:
        round = None
        if f"{name}.tickets" in arrays:
            round = Round(
                **{field: arrays[f"{name}.{field}"] for field in vars(rounds.state.round)}
            )
        past.append(Past(round, tape(name)))
    tapes = {"loose": tape("loose").by_arm(), "pinned": tape("pinned"), "past": tuple(past)}
    return replace(rounds, **tapes).with_request()  # type: ignore[arg-type]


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
    return getattr(rounds.method, "saved_names", {}).get(field, (name, old))
