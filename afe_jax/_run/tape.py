"""Raw samples, kept in the order in which each arm's draws take them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from afe_jax._numerics.moments import Moments


class Tape(NamedTuple):
    arms: np.ndarray  # (m,) in rising order
    samples: np.ndarray  # (m, …), or the numbers of the rows that hold them

    @staticmethod
    def empty() -> "Tape":
        return Tape(np.zeros(0, int), np.zeros(0))

    @staticmethod
    def of(pieces: Mapping[int, list[np.ndarray]]) -> "Tape":
        held = [(arm, piece) for arm in sorted(pieces) for piece in pieces[arm]]
        if not held:
            return Tape.empty()
        arms = np.repeat([arm for arm, _ in held], [len(piece) for _, piece in held])
        return Tape(arms, np.concatenate([piece for _, piece in held]))

    def by_arm(self) -> dict[int, list[np.ndarray]]:
        """The inverse of `of`."""
        arms, starts = np.unique(self.arms, return_index=True)
        pieces = np.split(self.samples, starts[1:])
        return {arm: [piece] for arm, piece in zip(arms.tolist(), pieces, strict=False)}

    def shuffled(self, rng: np.random.Generator) -> "Tape":
        """Within each arm, as users' data is often sorted."""
        tape = self
        if self.samples.dtype.kind == "i":  # so that the order in which rows came changes nothing
            tape = self._taking(np.lexsort((self.samples, self.arms)))
        return tape._taking(rng.permutation(self.arms.size))._grouped()

    def ordered_by(self, places: np.ndarray) -> "Tape":
        """Within each arm. Samples of equal place keep their order."""
        return self._taking(np.lexsort((places, self.arms)))

    def followed_by(self, later: "Tape") -> "Tape":
        if not (self.arms.size and later.arms.size):
            return self if self.arms.size else later
        return Tape(*map(np.concatenate, zip(self, later, strict=True)))._grouped()

    def moments(self, shape: tuple[int, ...]) -> Moments:
        """Of arms whose means have this shape, without the samples that are NaN."""
        n, rows = shape[0], self.samples.reshape(self.arms.size, int(np.prod(shape[1:])))
        came = ~np.isnan(rows).any(axis=1)
        arms, rows = self.arms[came], rows[came]
        count = np.bincount(arms, minlength=n).astype(float)
        mean, squares = np.zeros((n, rows.shape[1])), np.zeros((n, *[rows.shape[1]] * 2))
        present, starts = np.unique(arms, return_index=True)
        if arms.size:
            mean[present] = np.add.reduceat(rows, starts) / count[present, None]
            errors = rows - mean[arms]
            squares[present] = np.add.reduceat(errors[:, :, None] * errors[:, None, :], starts)
        return Moments(
            count=count, mean=mean.reshape(shape), sum_squares=squares.reshape(shape + shape[1:])
        )

    def _grouped(self) -> "Tape":
        return self._taking(np.argsort(self.arms, kind="stable"))

    def _taking(self, order: np.ndarray) -> "Tape":
        return Tape(self.arms[order], self.samples[order])
