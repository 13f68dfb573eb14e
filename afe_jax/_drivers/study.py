"""Ask and tell: the anytime algorithm for samples that are taken elsewhere."""

import operator
import os
from typing import Any, Self

import numpy as np

from afe_jax._core import checks, columns
from afe_jax._core.objective import Function
from afe_jax._core.problem import Problem
from afe_jax._drivers import pieces, repeats, study_file
from afe_jax._drivers.items import ASKED, TOLD, Items
from afe_jax._drivers.ledger import Ledger
from afe_jax._drivers.refine import refine
from afe_jax._drivers.reserve import Piece, Reserve, size_of
from afe_jax._drivers.rounds import Rounds
from afe_jax._drivers.study_settings import Settings
from afe_jax._drivers.to_come import describe_forecast
from afe_jax.bounds import Bounds
from afe_jax.noise import Noise
from afe_jax.result import Result, warn_on_fault


class Study:
    """An estimate, or with `tau` a threshold test, whose samples you take yourself.

    Args:
        n: the number of arms.
        noise: what is assumed of one sample.
        sizes: if the arms are finite, the items in each. Tell each item at most once, picked at
            random; `from_rows` does that for you.
        like: an example of one sample, if it has several values: an array, a dict, or a frame.
        seed: of the order in which samples are taken from the reserve.

    The other arguments are those of `afe.estimate` and `afe.threshold`.

    >>> import numpy as np, afe_jax as afe
    >>> rng, rates = np.random.default_rng(0), [0.1, 0.3]
    >>> study = afe.Study(lambda p: p.mean(), 2, noise=afe.noise.Bounded(0, 1), epsilon=0.01)
    >>> while not study.done:
    ...     for arm, count in enumerate(study.ask()):
    ...         study.tell(arm, rng.random(count) < rates[arm])
    >>> round(float(study.result.value), 1)
    0.2
    """

    def __init__(
        self,
        f: Function,
        n: int,
        noise: Noise,
        *,
        epsilon: Any = None,
        rtol: Any = None,
        tau: Any = None,
        delta: Any = 0.01,
        args: Any = (),
        bounds: Bounds | None = None,
        max_pulls: Any = None,
        costs: Any = None,
        allocation: str = "adaptive",
        sizes: Any = None,
        like: Any = 0.0,
        guarantee: str | None = None,
        target_rounds: Any = None,
        min_batch: Any = None,
        seed: int = 0,
    ) -> None:
        options = {name: value for name, value in locals().items() if name in Settings._fields}
        self._begin(Settings(sample=columns.as_example("like", like), **options), seed, None)

    @classmethod
    def from_rows(
        cls, f: Function, arms: Any, noise: Noise, seed: int = 0, *, like: Any = 0.0, **goal: Any
    ) -> Self:
        """A study of items that await their values, such as rows to be labelled.

        `arms` has each item's label. The arms of μ are those labels, sorted, as in `labels`. The
        study shuffles the items by `seed`, and keeps track of them: use `ask_rows` and `tell_rows`.
        `goal` takes the other keywords of `Study`.

        >>> import numpy as np, afe_jax as afe
        >>> is_spam, folder = np.arange(9000) % 10 == 0, np.arange(9000) % 3
        >>> study = afe.Study.from_rows(np.mean, folder, afe.noise.Bounded(0, 1), epsilon=0.03)
        >>> while not study.done:
        ...     rows = study.ask_rows()
        ...     study.tell_rows(rows, is_spam[rows])
        >>> round(float(study.result.value), 1)
        0.1
        """
        if unknown := goal.keys() - (
            Settings._field_defaults.keys() - {"sizes", "labels", "units"}
        ):
            raise TypeError(
                f"from_rows takes no {min(unknown)}=. See help(afe.Study) for its goals."
            )
        items, labels, sizes = Items.group(arms, checks.as_count("seed", seed, least=0))
        sample, study = columns.as_example("like", like), cls.__new__(cls)
        study._begin(Settings(f, labels.size, sample, noise, labels, sizes, **goal), seed, items)
        return study

    @property
    def done(self) -> bool:
        """Whether the study has stopped; `result.status` says why."""
        return not self._current().rounds.running

    @property
    def result(self) -> Result:
        """The interval after the last complete round, with its history. Read it at any time."""
        return self._current().rounds.result()

    @property
    def reserve(self) -> np.ndarray:
        """Each arm's samples that were told beyond what was owed. Later rounds use them first."""
        return self._current().reserve.counts(self._problem.n)

    @property
    def labels(self) -> np.ndarray:
        """The arms' labels, in the order of μ."""
        return (
            np.arange(self._problem.n) if self._settings.labels is None else self._settings.labels
        )

    def ask(self) -> np.ndarray:
        """The samples of each arm still owed this round; zeros once the study is done."""
        self._ledger = self._current()._replace(was_asked=True)
        return self._ledger.rounds.owed

    def tell(self, arm: int, samples: Any) -> None:
        """Add samples of one arm. What is not owed goes to the reserve, as earlier data does.

        Tell every sample that you took: leaving out odd ones voids the guarantee.
        """
        arm = self._as_arm(arm)
        samples = pieces.as_samples(self._problem, arm, samples)
        if len(samples):
            pieces.check_samples(self._problem, arm, samples)
            digest = repeats.digest_whole(arm, samples)
            if digest in self._ledger.reserve.digests:
                raise ValueError(
                    f"These {len(samples):,} samples of arm {arm} were told before, in the same "
                    "order. Tell each sample once; the study is unchanged."
                )
            self._add(arm, samples)
            if digest is not None:
                self._ledger.reserve.digests.add(digest)

    def tell_summary(self, arm: int, count: int, mean: Any, variance: Any = None) -> None:
        """Add `count` samples by their mean and their sample variance (ddof=1).

        `SubGaussian` noise needs no variance. Under `Bounded` noise it defaults to the greatest
        possible, which is exact for pass/fail samples. For several values, give their covariance
        matrix: variances alone are valid, but lose the pairing.
        """
        arm = self._as_arm(arm)
        if isinstance(count, float) and count % 1 == 0:  # as in a row of a pandas table
            count = int(count)
        if count := checks.as_count(f"The count of arm {arm}", count, least=0):
            self._add(arm, pieces.from_summary(self._problem, arm, count, mean, variance))

    def ask_rows(self) -> np.ndarray:
        """The items to measure now: index labels if `arms` was a pandas column, else positions."""
        items, owed = self._items(), self.ask()
        # Not by arm, so that a batch that is cut short still has some of each.
        rows = np.random.default_rng(self._ledger.reserve.seed).permutation(items.due(owed))
        self._ledger = self._ledger._replace(items=items.marked(rows, ASKED))
        return items.names[rows]

    def tell_rows(self, rows: Any, values: Any, *, earlier: bool = False) -> None:
        """Add the values of items that were asked for, in any order and any number of pieces.

        With `earlier=True`, add items that were measured without being asked for, such as a pilot.
        Within each arm they must have been picked at random.
        """
        items, problem = self._items(), self._problem
        places = items.find(rows, must_be_asked=not earlier)
        reserve = self._ledger.reserve
        reserve = reserve._replace(held={arm: list(held) for arm, held in reserve.held.items()})
        for arm, samples in pieces.by_arm(problem, items.names[places], items.arm[places], values):
            reserve.add(arm, samples)
        self._ledger = self._ledger._replace(reserve=reserve, items=items.marked(places, TOLD))

    def close_round(self) -> None:
        """Go on without the samples still owed. It does nothing in a round that has received none.

        Whether a sample arrives must not depend on its value.
        """
        closed_before = self._ledger.rounds.state.progress.rounds
        if self._current().rounds.state.progress.rounds == closed_before:
            self._move_to(self._ledger.cut_short())

    def refine(
        self, epsilon: Any = ..., *, rtol: Any = ..., tau: Any = ..., max_pulls: Any = ...
    ) -> None:
        """Go on to a new goal or budget, with all samples kept and the guarantee intact.

        What you leave out stays as it is, and None removes it. With no arguments, it goes on after
        a stop for `UNBOUNDED` or `NO_VARIATION`.
        """
        ledger = self._current()
        rounds = refine(ledger.rounds, epsilon=epsilon, rtol=rtol, tau=tau, max_pulls=max_pulls)
        was_asked = ledger.was_asked and ledger.rounds.running
        self._move_to(ledger._replace(rounds=rounds, was_asked=was_asked))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study, open round and all. A crash leaves the old file or the new one."""
        study_file.save(path, self._settings, self._ledger)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        f: Function,
        *,
        args: Any = None,
        bounds: Bounds | None = None,
        noise: Noise | None = None,
        like: Any = None,
    ) -> Self:
        """Open a saved study. A file holds no code, so give the same `f` again.

        `args` is needed only if they were not plain arrays, and `bounds`, `noise` and `like` only
        if they were of classes of your own.
        """
        study, sample = cls.__new__(cls), None if like is None else columns.as_example("like", like)
        study._settings, study._ledger = study_file.load(path, f, args, bounds, noise, sample)
        return study

    def __repr__(self) -> str:
        rounds, reserve = self._current().rounds, int(self.reserve.sum())
        lines = [f"Study with {rounds.owed.sum():,} samples owed and {reserve:,} in reserve"]
        if rounds.running:
            lines.append(describe_forecast(rounds, reserve))
        return "\n".join([*lines, str(self.result)])

    @property
    def _problem(self) -> Problem:
        return self._ledger.rounds.method.problem

    def _begin(self, settings: Settings, seed: int, items: Items | None) -> None:
        self._settings = settings.with_own_args()
        rounds = Rounds.start(self._settings.method(), keep_history=True)
        reserve = Reserve(checks.as_count("seed", seed, least=0), {}, set())
        self._move_to(Ledger(rounds, reserve, items, was_asked=False))

    def _items(self) -> Items:
        if self._ledger.items is None:
            raise ValueError(
                "This study has no rows. Make it with afe.Study.from_rows, or use ask()."
            )
        return self._ledger.items

    def _as_arm(self, arm: Any) -> int:
        n = self._problem.n
        if self._ledger.items is not None:
            raise ValueError(
                "This study keeps track of its rows, so use tell_rows(rows, values), with "
                "earlier=True for rows that it did not ask for."
            )
        try:
            index = operator.index(arm)
        except TypeError:
            index = -1
        if not 0 <= index < n or isinstance(arm, bool):
            raise ValueError(f"There is no arm {arm!r}. Arms are the integers 0 to {n - 1}.")
        return index

    def _add(self, arm: int, piece: Piece) -> None:
        """Samples wait in reserve until the study is read, so that pieces are shuffled as one."""
        ledger, sizes = self._ledger, self._problem.sampling.sizes
        if sizes is not None:
            left = int(sizes[arm]) - ledger.rounds.pulls[arm] - ledger.reserve.count(arm)
            if size_of(piece) > left:
                raise ValueError(
                    f"Got {size_of(piece):,} samples of arm {arm}, but it has only {left:,} items "
                    "left. Tell each item once, or check sizes."
                )
        ledger.reserve.add(arm, piece)

    def _current(self) -> Ledger:
        if (settled := self._ledger.settled()).rounds is not self._ledger.rounds:
            self._move_to(settled)
        return self._ledger

    def _move_to(self, ledger: Ledger) -> None:
        self._ledger = ledger
        if not ledger.rounds.running:
            warn_on_fault(ledger.rounds.result())
