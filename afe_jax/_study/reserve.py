"""Samples that were told, and that no round has taken yet.

The plan may see how many there are, but never their values. So they are as good as fresh ones.
"""

from typing import NamedTuple

import numpy as np

from afe_jax._run.summaries import Piece, Summary, pool, size_of


class Reserve(NamedTuple):
    seed: int
    held: dict[int, list[Piece]]  # by arm
    fresh: dict[int, list[Piece]]  # told since the study was last read. `add` is one write to it.
    digests: set[int]  # of all that was ever told, where a repeat could not be chance

    def add(self, arm: int, piece: Piece) -> None:
        self.fresh.setdefault(arm, []).append(piece)

    def count(self, arm: int) -> int:
        return sum(map(size_of, [*self.held.get(arm, ()), *self.fresh.get(arm, ())]))

    def counts(self, n: int) -> np.ndarray:
        counts, arms = np.zeros(n, np.int64), list(self.held | self.fresh)
        counts[arms] = list(map(self.count, arms))
        return counts

    def sealed(self) -> "Reserve":
        """With the fresh pieces held. Only together are an arm's pieces a random sample of it.

        Single samples are shuffled as they are taken. A summary cannot be, so it is pooled with
        all that came with it.
        """
        held = dict(self.held)
        for arm, pieces in self.fresh.items():
            is_pooled = len(pieces) > 1 and any(isinstance(piece, Summary) for piece in pieces)
            held[arm] = [*held.get(arm, ()), *([pool(pieces)] if is_pooled else pieces)]
        return self._replace(held=held, fresh={})

    def take(
        self, owed: np.ndarray, pulls: np.ndarray, spare: float
    ) -> tuple["Reserve", dict[int, list[Piece]]]:
        """What is left, and a random choice of what is owed.

        A summary cannot be split, so up to `spare` samples more than are owed may come with it.
        """
        left, taken = {}, {}
        for arm, held in self.held.items():
            wanted, chosen = int(owed[arm]), []
            if wanted and self.count(arm) <= wanted:
                chosen, held = _joined(held), []
            elif wanted:
                rng = np.random.default_rng([self.seed, arm, int(pulls[arm])])
                chosen, held = _choose(_joined(held), wanted, spare, rng)
                spare -= max(sum(map(size_of, chosen)) - wanted, 0)
            taken[arm] = chosen
            if held:
                left[arm] = list(held)
        return self._replace(held=left), taken


def _joined(held: list[Piece]) -> list[Piece]:
    """The single samples as one array, and then the summaries."""
    rows = [piece for piece in held if not isinstance(piece, Summary)]
    summaries: list[Piece] = [piece for piece in held if isinstance(piece, Summary)]
    return [np.concatenate(rows), *summaries] if rows else summaries


def _choose(
    held: list[Piece], wanted: int, spare: float, rng: np.random.Generator
) -> tuple[list[Piece], list[Piece]]:
    chosen: list[Piece] = []
    left: list[Piece] = []
    summaries = [piece for piece in held if isinstance(piece, Summary)]
    if not isinstance(rows := held[0], Summary):
        rows = rows[rng.permutation(len(rows))]  # users' data is often sorted
        chosen, left = [rows[:wanted]], [rows[wanted:]] if len(rows) > wanted else []
        wanted -= len(rows[:wanted])
    for summary in (summaries[place] for place in rng.permutation(len(summaries))):
        fits = wanted > 0 and summary.size <= wanted + spare
        (chosen if fits else left).append(summary)
        wanted -= summary.size * fits
    return chosen, left
