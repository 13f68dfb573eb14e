"""All that changes in a study, and how told samples move from the reserve into rounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from afe_jax._numerics.allocation import whole_shares
from afe_jax._run.played import PlayedRounds
from afe_jax._run.rounds import Rounds
from afe_jax._run.summaries import Piece
from afe_jax._run.tape import Tape
from afe_jax._study.items import GIVEN_UP, PLAYED_BLIND, TOLD, UNASKED, Items, refuse
from afe_jax._study.reserve import Reserve
from afe_jax.result import Status


class Ledger(NamedTuple):
    """A study swaps one of these for the next in one write, so that Ctrl-C tears nothing.

    Where rows are played, the reserve and the rounds hold their numbers, and `items` their values.
    """

    rounds: Rounds
    reserve: Reserve
    items: Items | None
    was_asked: bool  # whether the user has been shown the open round, or has begun to fill it

    @property
    def tracked(self) -> Items:
        """`items`, for what only a study of rows can do."""
        if self.items is None:
            raise ValueError(
                "This study has no rows. Use ask and tell, or make it by from_rows or from_metric."
            )
        return self.items

    @property
    def owed(self) -> np.ndarray:
        """Less the rows that were given up."""
        owed = self.rounds.owed
        if self.items is None or not self.items.given_up.size:
            return owed
        return np.minimum(owed, self.items.available(owed.size))

    @property
    def shown(self) -> Rounds:
        """A study that lacks only rows that never came has stopped, until they do."""
        is_stalled = self.rounds.running and not self.owed.any()
        return self.rounds.stopped(Status.BUDGET_EXHAUSTED) if is_stalled else self.rounds

    def settled(self) -> "Ledger":
        """With the reserve spent on what is owed, and every complete round closed."""
        ledger = self._replace(reserve=self.reserve.sealed()) if self.reserve.fresh else self
        while ledger.rounds.running:
            ledger = ledger._replanned()._steered()._filled()._with_stand_ins()
            rounds = ledger.rounds
            if not rounds.running or ledger.owed.any():
                break
            if rounds.owed.any() and not rounds.received.any():
                break
            ledger = ledger._closed()
        return ledger

    def asking(self) -> tuple["Ledger", np.ndarray]:
        """With the rows that are due marked as asked for, and those rows."""
        items = self.tracked
        rows = items.due(self.rounds.owed)
        if self._is_by_item:  # in the order of the draws, so that a batch cut short can be played
            rows = self._played.sequence[np.isin(self._played.sequence, rows)]
        else:  # not by arm, so that it still has some of each
            rows = np.random.default_rng(self.reserve.seed).permutation(rows)
        items = items.asking(rows)
        if not self._is_by_item:  # a row keeps its place, as rows are played in that order
            rows = rows[np.argsort(items.turns(rows))]
        return self.with_items(items)._replace(was_asked=True), rows

    def with_rows(self, rows: np.ndarray, values: np.ndarray, are_earlier: bool) -> "Ledger":
        ledger, everything = self, rows
        while rows.size:
            if not (is_asked := are_earlier | (ledger.tracked.stage[rows] != UNASKED)).any():
                # A copy of the study, saved or not, would have asked for the same rows.
                ledger, due = ledger.settled().asking()
                is_asked = np.isin(rows, due)
                refuse(
                    self.tracked.names[everything],
                    np.isin(everything, rows) & ~is_asked.any(),
                    "not asked for",
                    "Tell rows from ask_rows(), or pass earlier=True for rows picked at random.",
                )
            ledger = ledger._told(rows[is_asked], values[is_asked])
            rows, values = rows[~is_asked], values[~is_asked]
        return ledger

    def corrected(self, rows: np.ndarray, values: np.ndarray) -> "Ledger":
        if not self.rounds.keeps_samples:
            raise ValueError(
                "This study's method keeps sums, so it cannot correct one value. Start a new study "
                "with the same seed, and answer its ask_rows() from the corrected values."
            )
        remedy = "Give them to tell_rows, with earlier=True for any that were not asked for."
        refuse(self.tracked.names[rows], self.tracked.stage[rows] != TOLD, "not told yet", remedy)
        return self.with_items(self.tracked.with_values(rows, values))._replayed()

    def giving_up(self, rows: np.ndarray) -> "Ledger":
        items, remedy = self.tracked, "Give up only rows that have no value."
        refuse(items.names[rows], items.stage[rows] == TOLD, "told already", remedy)
        return self.with_items(items.marked(rows[items.stage[rows] < GIVEN_UP], GIVEN_UP))

    def cut_short(self) -> "Ledger":
        """With the open round closed on what it has. The rows that it lacks may still come."""
        ledger, rounds, items = self, self.rounds, self.items
        has_some = rounds.received.any()
        if items is not None and rounds.running and (has_some or self.was_asked):
            has_news = bool(self._played.loose if rounds.keeps_samples else has_some)
            ledger = self.with_items(items.passing_over(rounds.owed, has_news))._with_stand_ins()
        if not (rounds.running and has_some):
            return ledger
        if rounds.keeps_samples and (items is None or not ledger._played.loose):
            return ledger  # samples with no order of their own can be played only as a whole batch
        return ledger._replace(was_asked=True)._closed()

    def with_items(self, items: Items) -> "Ledger":
        rounds = self.rounds
        if rounds.keeps_samples:
            rounds = replace(self._played, read=items.read, turns=items.turns)
        return self._replace(rounds=rounds, items=items)

    @property
    def _is_by_item(self) -> bool:
        return self.rounds.method.problem.prior is not None

    @property
    def _played(self) -> PlayedRounds:
        """`rounds`, where they are known to keep their samples."""
        return cast(PlayedRounds, self.rounds)

    def _told(self, rows: np.ndarray, values: np.ndarray) -> "Ledger":
        is_late, arms = self.tracked.stage[rows] == PLAYED_BLIND, self.tracked.arm[rows]
        pieces = rows if self.rounds.keeps_samples else values
        order = np.flatnonzero(~is_late)[np.argsort(arms[~is_late], kind="stable")]
        fresh = dict(self.reserve.fresh)
        for arm, own in Tape(arms[order], pieces[order]).by_arm().items():
            fresh[arm] = [*fresh.get(arm, ()), *own]
        ledger = self.with_items(self.tracked.with_values(rows, values))
        ledger = ledger._replace(reserve=self.reserve._replace(fresh=fresh))
        was_skipped = self.rounds.keeps_samples and np.isin(rows, self._played.skipped).any()
        return ledger._replayed() if is_late.any() or was_skipped else ledger

    def _replayed(self) -> "Ledger":
        was_asked = self.was_asked and self.rounds.running
        return self._replace(rounds=self._played.replayed(), was_asked=was_asked)

    def _replanned(self) -> "Ledger":
        """A round that nobody has seen is planned again if the reserve has grown since."""
        rounds = self.rounds
        if self.was_asked or rounds.received.any():
            return self
        if self._is_by_item and self.reserve.held:
            rounds = self._played.with_known(Tape.of(self.reserve.held))  # type: ignore[arg-type]
            return self._replace(rounds=rounds, reserve=self.reserve._replace(held={}))
        if not rounds.method.plans_by_reserve:
            return self
        told = self._with_supply(0)
        is_same = np.array_equal(told.state.supply.reserve, rounds.state.supply.reserve)
        return self if is_same else self._replace(rounds=told.replan())

    def _steered(self) -> "Ledger":
        """If the plan would leave some of the reserve when the budget ends, follow the reserve."""
        rounds, problem = self.rounds, self.rounds.method.problem
        is_unseen = rounds.running and not (self.was_asked or rounds.received.any())
        if not (problem.has_budget and self.reserve.held and is_unseen):
            return self
        reserve, taken = self.reserve.counts(problem.n), rounds.committed - rounds.owed
        left, purse = float(problem.budget_at(taken, rounds.shares)) - taken.sum(), problem.purse
        wanted = np.minimum(left * rounds.shares, problem.sampling.unseen(taken))
        # Without a first sample of each arm there would be no interval.
        sure = taken + reserve + ((wanted > 0) & (taken + reserve == 0))
        is_too_much = sure.sum() > problem.budget or (purse and purse.left(sure) < 0)
        if is_too_much or (reserve <= wanted + 1e-6).all():
            return self
        lacking = np.maximum(taken + wanted - sure, 0)
        spare = min(problem.budget_at(sure, lacking) - sure.sum(), (lacking.sum() + 1e-6) // 1)
        fresh = whole_shares(lacking, spare)
        rest = sure - taken + np.asarray(purse.fit(sure, fresh) if purse else fresh)
        counts = np.ceil(min(rounds.owed.sum() / left, 1) * rest)
        is_last = rest.sum() - counts.sum() < problem.n  # as too little would be left for a round
        is_last |= purse is not None and purse.left(taken + counts) < purse.costs.sum()
        return self._replace(rounds=rounds.steered(rest if is_last else counts, rest))

    def _filled(self) -> "Ledger":
        rounds, owed = self.rounds, self.rounds.owed
        if not any(owed[arm] for arm in self.reserve.held):
            return self
        reserve, taken = self.reserve.take(owed, rounds.pulls, rounds.spare)
        return self._replace(reserve=reserve)._adding(taken)

    def _with_stand_ins(self) -> "Ledger":
        """A draw whose arm has no row left to ask for is played at its worst."""
        items = self.items
        if items is None or not self.rounds.keeps_samples:
            return self
        if not (rows := items.stand_ins(self.rounds.owed - self.owed)).size:
            return self
        ledger = self._adding(Tape(items.arm[rows], rows).by_arm())
        return ledger.with_items(items.marked(rows, PLAYED_BLIND))

    def _adding(self, pieces: Mapping[int, Sequence[Piece]]) -> "Ledger":
        rounds, turn = self.rounds.copy(), 0
        while pieces := {arm: own for arm, own in pieces.items() if len(own) > turn}:
            rounds.add({arm: own[turn] for arm, own in pieces.items()})
            turn += 1
        return self._replace(rounds=rounds)

    def _closed(self) -> "Ledger":
        rounds = self._with_supply(not self.was_asked).close()
        return self._replace(rounds=rounds, was_asked=bool(rounds.received.any()))

    def _with_supply(self, free_rounds: int) -> Rounds:
        state = self.rounds.state
        supply = replace(
            state.supply,
            reserve=self.reserve.counts(self.rounds.method.problem.n).astype(float),
            free_rounds=np.int32(state.supply.free_rounds + free_rounds),
        )
        return replace(self.rounds, state=replace(state, supply=supply))
