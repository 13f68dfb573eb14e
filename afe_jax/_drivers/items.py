"""The items of a study made by `Study.from_rows`, and the random order of asking for them."""

from typing import Any, NamedTuple

import numpy as np

from afe_jax._core.rows import group_rows

UNASKED, ASKED, TOLD = 0, 1, 2


class Items(NamedTuple):
    """Every change makes a new one."""

    names: np.ndarray  # (rows,) index labels, or positions
    arm: np.ndarray  # (rows,)
    stage: np.ndarray  # (rows,) UNASKED, ASKED or TOLD
    order: np.ndarray  # the rows that are not told, by arm, and within an arm in the order to ask
    by_name: np.ndarray  # (rows,) the rows, sorted by name

    @staticmethod
    def group(arms: Any, seed: int) -> tuple["Items", np.ndarray, np.ndarray]:
        """The items, and the arms' labels and sizes."""
        labels, arm, sizes = group_rows(arms)
        names = _as_names(arms.index) if hasattr(arms, "iloc") else np.arange(arm.size)
        if (labels := _as_plain(labels)).dtype == object:
            raise TypeError("A study must be able to save its labels. Convert arms to strings.")
        shuffled = np.random.default_rng(seed).permutation(arm.size)
        order = shuffled[np.argsort(arm[shuffled], kind="stable")]
        stage, by_name = np.zeros(arm.size, np.int8), np.argsort(names, kind="stable")
        return Items(names, arm.astype(np.int32), stage, order, by_name), labels, sizes

    def due(self, owed: np.ndarray) -> np.ndarray:
        """The first `owed[i]` rows of each arm i."""
        return self.order[self._is_due(owed)]

    def marked(self, rows: np.ndarray, stage: int) -> "Items":
        stages = self.stage.copy()
        stages[rows] = stage
        return self._replace(stage=stages, order=self.order[stages[self.order] != TOLD])

    def passing_over(self, owed: np.ndarray) -> "Items":
        """With the rows that are due moved to the back of their arms."""
        place = 2 * self.arm[self.order] + self._is_due(owed)
        return self._replace(order=self.order[np.argsort(place, kind="stable")])

    def find(self, names: Any, must_be_asked: bool) -> np.ndarray:
        """The rows of these names, each of which may be told now."""
        names = np.atleast_1d(_as_plain(np.asarray(names)))
        if names.ndim != 1:
            raise ValueError(f"rows must be one flat sequence, but has shape {names.shape}.")
        rows = np.zeros(names.size, int)
        is_known = np.zeros(names.size, bool)
        if names.size and _kind(names) == _kind(self.names):
            places = np.searchsorted(self.names, names, sorter=self.by_name)
            rows = self.by_name[np.minimum(places, self.names.size - 1)]
            is_known = self.names[rows] == names
        _refuse(names, ~is_known, "not in this study", "Give rows as ask_rows() names them.")
        is_repeat = np.ones(rows.size, bool)
        is_repeat[np.unique(rows, return_index=True)[1]] = False
        _refuse(names, is_repeat | (self.stage[rows] == TOLD), "told twice", "Tell each row once.")
        remedy = "Tell rows from ask_rows(). For a random sample taken earlier, pass earlier=True."
        _refuse(names, must_be_asked & (self.stage[rows] == UNASKED), "not asked for", remedy)
        return rows

    def _is_due(self, owed: np.ndarray) -> np.ndarray:
        arms = self.arm[self.order]
        starts = np.searchsorted(arms, np.arange(owed.size))
        return np.arange(arms.size) < (starts + owed)[arms]


def _kind(names: np.ndarray) -> str:
    return "number" if names.dtype.kind in "iuf" else names.dtype.kind


def _as_plain(array: np.ndarray) -> np.ndarray:
    """An array of objects as one of numbers or text, for a file to hold, if that loses nothing."""
    kinds = set(map(type, array.ravel())) if array.dtype == object else ()
    return np.array(array.tolist()) if len(kinds) == 1 and kinds != {tuple} else array


def _as_names(index: Any) -> np.ndarray:
    names = _as_plain(np.asarray(index))
    if not index.is_unique or names.dtype == object or index.hasnans:
        raise ValueError(
            "The index of arms must name each row once, by a number, a string or a date without a "
            "time zone. Call .reset_index() on the frame first."
        )
    return names


def _refuse(names: np.ndarray, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{bad.sum():,} of {bad.size:,} rows are {fault}; the first is "
            f"{names[bad].tolist()[0]!r}. The study is unchanged. {remedy}"
        )
