"""Samples that were told, and that no round has taken yet.

The plan may see how many there are, but never their values. So they are as good as fresh ones.
"""

from typing import NamedTuple

import numpy as np

from afe_jax._drivers import pieces
from afe_jax._drivers.pieces import Summary

Piece = np.ndarray | Summary


class Reserve(NamedTuple):
    seed: int
    held: dict[int, list[Piece]]  # by arm. Only `add` changes it in place, in one write.
    digests: set[int]  # of all that was ever told, where a repeat could not be chance

    def add(self, arm: int, piece: Piece) -> None:
        self.held.setdefault(arm, []).append(piece)

    def count(self, arm: int) -> int:
        return sum(map(size_of, self.held.get(arm, ())))

    def counts(self, n: int) -> np.ndarray:
        counts = np.zeros(n, np.int64)
        counts[list(self.held)] = [self.count(arm) for arm in self.held]
        return counts

    def take(
        self, owed: np.ndarray, pulls: np.ndarray, spare: float
    ) -> tuple["Reserve", list[tuple[int, Summary]]]:
        """What is left, and a random choice of what is owed.

        A summary cannot be split, so up to `spare` samples more than are owed may come with it.
        """
        left, taken = {}, []
        for arm, held in self.held.items():
            wanted, chosen = int(owed[arm]), []
            if wanted and self.count(arm) <= wanted:
                chosen, held = _joined(held), []
            elif wanted:
                rng = np.random.default_rng([self.seed, arm, int(pulls[arm])])
                chosen, held = _choose(_joined(held), wanted, spare, rng)
                spare -= max(sum(map(size_of, chosen)) - wanted, 0)
            taken += [(arm, x if isinstance(x, Summary) else pieces.summarize(x)) for x in chosen]
            if held:
                left[arm] = list(held)
        return self._replace(held=left), taken


def size_of(piece: Piece) -> int:
    return piece.size if isinstance(piece, Summary) else len(piece)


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
