"""All that changes in a study, and how told samples move from the reserve into rounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afe_jax._core.pytree import jit_arrays
from afe_jax._drivers.items import Items
from afe_jax._drivers.pieces import Summary
from afe_jax._drivers.reserve import Reserve
from afe_jax._drivers.rounds import Rounds
from afe_jax.anytime.method import Anytime

_bet_again = jit_arrays(Anytime.bet_again)


class Ledger(NamedTuple):
    """A study swaps one of these for the next in one write, so that Ctrl-C tears nothing."""

    rounds: Rounds
    reserve: Reserve
    items: Items | None
    was_asked: bool  # whether the user has been shown the open round, or has begun to fill it

    def settled(self) -> "Ledger":
        """With the reserve spent on what is owed, and every complete round closed."""
        ledger = self
        while ledger.rounds.running:
            ledger = ledger._replanned()._filled()
            if ledger.rounds.owed.any():
                break
            ledger = ledger._closed()
        return ledger

    def cut_short(self) -> "Ledger":
        """With the open round closed on the samples that it has."""
        if not (self.rounds.running and self.rounds.received[0].any()):
            return self
        items = self.items and self.items.passing_over(self.rounds.owed)
        return self._replace(items=items, was_asked=True)._closed()

    def _replanned(self) -> "Ledger":
        """A round that nobody has seen is planned again if the reserve has grown since."""
        schedule, supply = self.rounds.method.schedule, self.rounds.state.supply
        minds_reserve = schedule.target_rounds is not None or schedule.min_batch is not None
        if self.was_asked or not minds_reserve or self.rounds.received[0].any():
            return self
        told = self._with_supply(self.rounds, 0)
        is_same = np.array_equal(told.state.supply.reserve, supply.reserve)
        return self if is_same else self._replace(rounds=told.replan())

    def _filled(self) -> "Ledger":
        rounds = self.rounds
        owed, pulls = rounds.owed, rounds.pulls
        if not any(owed[arm] for arm in self.reserve.held):
            return self
        spare = float(rounds.method.problem.budget - pulls.sum() - owed.sum())
        reserve, taken = self.reserve.take(owed, pulls, spare)
        rounds = rounds._replace(received=rounds.received.copy())
        for turn in _in_turns(taken):
            rounds.add(list(turn), list(turn.values()))
        return self._replace(rounds=rounds, reserve=reserve)

    def _closed(self) -> "Ledger":
        rounds = self.rounds
        if not np.array_equal(rounds.received[0], rounds.state.progress.request):
            rounds = rounds._replace(
                state=_bet_again(rounds.method, rounds.state, rounds.received[0])
            )
        rounds = self._with_supply(rounds, not self.was_asked)
        return self._replace(rounds=rounds.close(), was_asked=False)

    def _with_supply(self, rounds: Rounds, free_rounds: int) -> Rounds:
        supply = replace(
            rounds.state.supply,
            reserve=self.reserve.counts(rounds.method.problem.n).astype(float),
            free_rounds=np.int32(rounds.state.supply.free_rounds + free_rounds),
        )
        return rounds._replace(state=replace(rounds.state, supply=supply))


def _in_turns(taken: list[tuple[int, Summary]]) -> list[dict[int, Summary]]:
    """Groups in which no arm comes twice."""
    turns: list[dict[int, Summary]] = []
    depth: dict[int, int] = {}
    for arm, piece in taken:
        depth[arm] = depth.get(arm, -1) + 1
        if depth[arm] == len(turns):
            turns.append({})
        turns[depth[arm]][arm] = piece
    return turns
