"""The rows of a study that keeps track of them, and the random order of asking for them."""

from typing import NamedTuple

import numpy as np

from afe_jax._inputs import keys
from afe_jax._numerics.samplers.streams import salted

# A row's stages. Saved studies hold these numbers. A row is given up if it misses two closes of a
# round, was asked for between them, and no other row was told in that time.
UNASKED, ASKED, TOLD, PASSED_OVER, ASKED_AGAIN, GIVEN_UP, PLAYED_BLIND = range(7)
_ONCE_ASKED = np.array([ASKED, ASKED, TOLD, ASKED_AGAIN, ASKED_AGAIN], np.int8)
_ONCE_PASSED = np.array([UNASKED, PASSED_OVER, TOLD, PASSED_OVER, GIVEN_UP], np.int8)
_ONCE_ANY_TOLD = np.array([UNASKED, ASKED, TOLD, ASKED, ASKED, GIVEN_UP, PLAYED_BLIND], np.int8)


class Items(NamedTuple):
    """Every change makes a new one."""

    names: np.ndarray  # (rows,) index labels, or positions
    arm: np.ndarray  # (rows,)
    stage: np.ndarray  # (rows,)
    order: np.ndarray  # the rows that may be asked for, by arm, and within an arm in that order
    by_name: np.ndarray  # (rows,) the rows, sorted by name
    told: np.ndarray  # the rows whose values are kept, in rising order
    values: np.ndarray  # theirs, in flat form and in the problem's units
    listed: np.ndarray  # the rows that were asked for, in the order in which they first were

    @staticmethod
    def of(names: np.ndarray, arm: np.ndarray, shape: tuple[int, ...], seed: int) -> "Items":
        """`shape` is that of one sample in flat form."""
        shuffled = np.random.default_rng(salted(seed)).permutation(arm.size)
        order = shuffled[np.argsort(arm[shuffled], kind="stable")]
        stage, by_name = np.zeros(arm.size, np.int8), np.argsort(names, kind="stable")
        nothing = np.zeros(0, int), np.zeros((0, *shape)), np.zeros(0, int)
        return Items(names, arm.astype(np.int32), stage, order, by_name, *nothing)

    @property
    def given_up(self) -> np.ndarray:
        return np.flatnonzero(self.stage >= GIVEN_UP)

    def due(self, owed: np.ndarray) -> np.ndarray:
        """The first `owed[i]` rows of each arm i."""
        return self.order[_is_among_first(self.arm[self.order], owed)]

    def available(self, n: int) -> np.ndarray:
        return np.bincount(self.arm[self.order], minlength=n)

    def turns(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row among those that were asked for, or −1."""
        return keys.find(self.listed, rows)

    def asking(self, rows: np.ndarray) -> "Items":
        listed = np.concatenate([self.listed, rows[self.turns(rows) < 0]])
        return self.marked(rows, _ONCE_ASKED[self.stage[rows]])._replace(listed=listed)

    def passing_over(self, owed: np.ndarray, has_news: bool) -> "Items":
        """With the rows that are due and were skipped moved to the back of their arms.

        While values keep coming, the rows below the last that came have just not been reached.
        """
        arms, last = self.arm[self.order], self.turns(self.told).max(initial=-1)
        is_due = _is_among_first(arms, owed)
        rows, is_skipped = self.order[is_due], is_due.copy()
        is_skipped[is_due] = (self.turns(rows) < last) | (not has_news)
        moved = self._replace(order=self.order[np.argsort(2 * arms + is_skipped, kind="stable")])
        return moved.marked(rows, _ONCE_PASSED[self.stage[rows]])

    def stand_ins(self, lacking: np.ndarray) -> np.ndarray:
        """`lacking[i]` of the rows of each arm i that were given up."""
        rows = np.flatnonzero(self.stage == GIVEN_UP)
        rows = rows[np.argsort(self.arm[rows], kind="stable")]
        return rows[_is_among_first(self.arm[rows], lacking)]

    def marked(self, rows: np.ndarray, stage: object) -> "Items":
        stages = self.stage.copy()
        stages[rows] = stage
        left = stages[self.order]
        return self._replace(stage=stages, order=self.order[(left != TOLD) & (left < GIVEN_UP)])

    def with_values(self, rows: np.ndarray, values: np.ndarray) -> "Items":
        told, first = np.unique(np.concatenate([rows, self.told]), return_index=True)
        values = np.concatenate([values, self.values])[first]
        items = self._replace(stage=_ONCE_ANY_TOLD[self.stage], told=told, values=values)
        return items.marked(rows, TOLD)

    def read(self, rows: np.ndarray) -> np.ndarray:
        """The values of rows, with NaN for those that have none."""
        nothing = np.full((1, *self.values.shape[1:]), np.nan)
        return np.concatenate([self.values, nothing])[keys.find(self.told, rows)]

    def find(self, names: object) -> np.ndarray:
        """The rows of these names."""
        if (names := keys.as_keys(names)).ndim != 1:
            raise ValueError(f"rows must be one column of names, but has shape {names.shape}.")
        rows = keys.find(self.names, keys.in_type_of(self.names, names), self.by_name)
        if names.dtype.kind == "U":  # a spreadsheet may pad a cell
            rows = np.where(
                rows < 0, keys.find(self.names, np.strings.strip(names), self.by_name), rows
            )
        remedy = "Give rows as ask_rows() names them, and drop any blank lines of a sheet."
        refuse(names, rows < 0, "not in this study", remedy)
        is_repeat = np.ones(rows.size, bool)
        is_repeat[np.unique(rows, return_index=True)[1]] = False
        refuse(names, is_repeat, "told twice", "Tell each row once.")
        return rows

    def are_new(self, rows: np.ndarray, values: np.ndarray, can_correct: bool) -> np.ndarray:
        """A row may be told again, as by a sheet that grows, if its value is the same."""
        is_old = self.stage[rows] == TOLD
        agrees = np.isclose(self.read(rows), values, rtol=1e-12, atol=0)
        remedy = f"Leave those rows out{', or change them with correct_rows' * can_correct}."
        is_changed = is_old & ~agrees.all(axis=tuple(range(1, agrees.ndim)))
        refuse(self.names[rows], is_changed, "told twice, with different values", remedy)
        return ~is_old


def refuse(names: np.ndarray, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{bad.sum():,} of {bad.size:,} rows {'are' if bad.sum() > 1 else 'is'} {fault}; the "
            f"first is {keys.show(names[bad][0])}. The study is unchanged. {remedy}"
        )


def _is_among_first(arms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For rows that are sorted by arm."""
    sizes = np.bincount(arms, minlength=counts.size)
    return np.arange(arms.size) < (np.cumsum(sizes) - sizes + counts)[arms]
