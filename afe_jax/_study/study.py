"""Ask and tell, for samples that are taken elsewhere."""

import contextlib
import copy
import operator
import os
import threading
from collections.abc import Collection, Iterator
from dataclasses import fields, replace
from typing import Any, NoReturn, Self

import numpy as np

from afe_jax._inputs import checks, columns, keys
from afe_jax._inputs.arms import arm_at, as_arms
from afe_jax._inputs.names import in_order
from afe_jax._inputs.objective import Function
from afe_jax._inputs.prior import name_items
from afe_jax._inputs.rows import group_rows, name_rows
from afe_jax._methods import Options
from afe_jax._numerics.samplers.streams import salted
from afe_jax._problem.allocation import Allocation
from afe_jax._problem.problem import Problem
from afe_jax._run import repeats, summaries
from afe_jax._run.played import unplanned_rounds
from afe_jax._run.summaries import Piece, size_of
from afe_jax._study import file
from afe_jax._study.items import Items
from afe_jax._study.ledger import Ledger
from afe_jax._study.lineage import Lineage
from afe_jax._study.printing import describe
from afe_jax._study.reserve import Reserve
from afe_jax._study.settings import Settings
from afe_jax.bounds import Bounds
from afe_jax.noise import Noise
from afe_jax.result import Result, Status, warn_on_fault

_GOALS = {"seed", *(field.name for field in fields(Options))}


class Study:
    """An estimate, or with `tau` a threshold test, whose samples you take yourself.

    Args:
        n: the number of arms, or their names in the order that f sees. `tell`, `costs`, `guess`
            and messages then use the names, and `ask` is in their order.
        noise: what is assumed of one sample.
        sizes: if the arms are finite, the items in each. Tell each item at most once, picked at
            random; `from_rows` does that for you.
        like: an example of one sample, if it has several values: an array, a dict, or a frame.
        seed: of the study's own random choices.
        method: "anytime", which "auto" means here, "betting", which takes no summaries, or your
            own `afe.Method`.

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
        n: int | Collection[Any],
        noise: Noise,
        *,
        epsilon: object = None,
        rtol: object = None,
        tau: object = None,
        delta: object = 0.01,
        args: object = (),
        bounds: Bounds | None = None,
        max_pulls: object = None,
        costs: object = None,
        allocation: Allocation = "adaptive",
        sizes: object = None,
        like: object = 0.0,
        guarantee: str | None = None,
        target_rounds: object = None,
        min_batch: object = None,
        seed: int = 0,
        method: Any = "auto",
        side: str = "both",
        max_cost: object = None,
        guess: object = None,
    ) -> None:
        n, labels = as_arms(n)
        goal = {name: value for name, value in locals().items() if name in _GOALS}
        self._begin(Settings(f, n, columns.as_example("like", like), noise, labels, sizes, **goal))

    @classmethod
    def from_rows(
        cls,
        f: Function,
        arms: object,
        noise: Noise,
        seed: int = 0,
        *,
        like: object = 0.0,
        **goal: Any,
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
        _check_keywords("from_rows", goal)
        labels, arm, sizes = group_rows(arms)
        sample, study = columns.as_example("like", like), cls.__new__(cls)
        settings = Settings(f, labels.size, sample, noise, labels, sizes, seed=seed, **goal)
        study._begin(settings, name_rows(arms, arm.size), arm)
        return study

    @classmethod
    def from_metric(
        cls,
        metric: Function,
        items: object,
        noise: Noise,
        predictions: object = None,
        groups: object = None,
        side: str = "both",
        *,
        like: object = 0.0,
        **goal: Any,
    ) -> Self:
        """A study of `metric(values, *args)`, written as if every item's value were known.

        Each item is an arm, and is drawn with a chance of about |∇ᵢmetric|·σᵢ. The interval is
        proved for a metric that is affine in the values, or a ratio of two such. Any other smooth
        function of sums over the items takes `guarantee="normal"`. Use `ask_rows` and `tell_rows`.

        Args:
            items: a frame, column or index that names the items, or their number.
            noise: `afe.noise.Bounded`, with the range of a value.
            predictions: a guess at each value, such as a model's score. It is recalibrated as
                values come, and a bad one costs width but never coverage.
            groups: labels of items that are likely to be alike.
            side: "upper" or "lower" to bound the metric on that side alone. `epsilon` is then the
                distance from `value` to that bound.
            goal: the other keywords of `Study`. `costs` and weights for `allocation` are by item.

        >>> import numpy as np, afe_jax as afe
        >>> score = np.linspace(0, 1, 5000) ** 8
        >>> is_spam = np.random.default_rng(0).random(5000) < score
        >>> recall = lambda is_spam, flagged: (is_spam * flagged).sum() / is_spam.sum()
        >>> study = afe.Study.from_metric(
        ...     recall, 5000, afe.noise.Bounded(0, 1), score, args=(score > 0.5,), max_pulls=300
        ... )
        >>> while not study.done:
        ...     rows = study.ask_rows()
        ...     study.tell_rows(rows, is_spam[rows])
        >>> bool(study.result.low <= recall(is_spam, score > 0.5) <= study.result.high)
        True
        """
        _check_keywords("from_metric", goal)
        names, study = name_items(items), cls.__new__(cls)
        sample = columns.as_example("like", like)
        settings = Settings(metric, names.size, sample, noise, sizes=1, side=side, **goal)
        settings = settings.for_items(items, names, predictions, groups)
        study._begin(settings, names, np.arange(names.size))
        return study

    @property
    def done(self) -> bool:
        """Whether the study has stopped; `result.status` says why."""
        return not self._current().shown.running

    @property
    def result(self) -> Result:
        """The interval after the last complete round, with its history. Read it at any time."""
        return self._current().shown.result()

    @property
    def reserve(self) -> np.ndarray:
        """Each arm's samples that were told beyond what was owed. Later rounds use them first."""
        with self._lock:
            return self._current().reserve.counts(self._problem.n)

    @property
    def labels(self) -> np.ndarray:
        """The arms' labels, in the order of μ."""
        if self._problem.prior is not None:
            return self._ledger.tracked.names.copy()
        labels = self._settings.labels
        return np.arange(self._problem.n) if labels is None else labels.copy()

    @property
    def shares(self) -> np.ndarray:
        """Each arm's share of the items, in the order of `labels`."""
        if (sizes := self._problem.sampling.sizes) is None:
            raise ValueError("This study's arms have no sizes. Give sizes=, or use from_rows.")
        return np.asarray(sizes / sizes.sum())

    def ask(self) -> np.ndarray:
        """The samples of each arm still owed this round; zeros once the study is done."""
        with self._lock:
            self._ledger = self._current()._replace(was_asked=True)
            return self._ledger.owed

    def tell(self, arm: Any, samples: object) -> None:
        """Add samples of one arm. What is not owed goes to the reserve, as earlier data does.

        Tell every sample that you took: leaving out odd ones voids the guarantee.
        """
        arm = self._as_arm(arm)
        columns.refuse_tally(name := f"The samples of arm {arm}", samples, self._problem.sample)
        with self._telling(name, samples) as samples:
            if not len(samples := summaries.as_samples(self._problem, arm, samples)):
                return
            summaries.check_samples(self._problem, arm, samples)
            digest = repeats.digest_whole(arm, samples)
            if digest in self._ledger.reserve.digests:
                raise ValueError(
                    f"These {len(samples):,} samples of arm {arm} were told before, in the same "
                    "order. Tell each sample once; the study is unchanged."
                )
            self._add(arm, samples)
            if digest is not None:
                self._ledger.reserve.digests.add(digest)

    def tell_summary(self, arm: Any, count: int, mean: object, variance: object = None) -> None:
        """Add `count` samples by their mean and their sample variance (ddof=1).

        `SubGaussian` noise needs no variance. Under `Bounded` noise it defaults to the greatest
        possible, which is exact for pass/fail samples. For several values, give their covariance
        matrix: variances alone are valid, but lose the pairing. All that is told of an arm before
        the study is next read counts as one sample, so a table of value counts may come in pieces.
        """
        arm = self._as_arm(arm)
        if self._ledger.rounds.keeps_samples:
            raise ValueError(
                "This study uses betting, which needs single samples and not a summary. Give "
                'them to tell, or make the study with method="anytime".'
            )
        if isinstance(count, float) and count % 1 == 0:  # as in a row of a pandas table
            count = int(count)
        if count := checks.as_count(f"The count of arm {arm}", count, least=0):
            with self._telling(f"The summary of arm {arm}", (mean, variance), n=0) as summary:
                self._add(arm, summaries.from_summary(self._problem, arm, count, *summary))

    def ask_rows(self) -> np.ndarray:
        """The items to measure now: index labels if `arms` was a pandas column, else positions."""
        with self._lock:
            names = self._ledger.tracked.names
            self._ledger, rows = self._current().asking()
            return names[rows]

    def tell_rows(self, rows: object, values: object, *, earlier: bool = False) -> None:
        """Add the values of items that were asked for, in any order and any number of pieces.

        Values may be numbers, or text such as "yes" and "no". A row that was told before is
        skipped if its value is the same, so a sheet that grows can be told whole each time.

        With `earlier=True`, add items that were measured without being asked for, such as a pilot.
        For `from_rows` they must have been picked at random within each arm.
        """
        with self._telling("values", values) as values:
            ledger, (places, samples) = self._ledger, self._read_rows(rows, values)
            is_new = ledger.tracked.are_new(places, samples, ledger.rounds.keeps_samples)
            self._ledger = ledger.with_rows(places[is_new], samples[is_new], bool(earlier))
            if is_new.any():
                self._lineage.count_change()

    def correct_rows(self, rows: object, values: object) -> None:
        """Change values that were told wrongly, and play the recorded draws again.

        Correct every error that you find, whichever way it moves the result.
        """
        with self._telling("values", values) as values:
            ledger = self._ledger.corrected(*self._read_rows(rows, values))
            self._lineage.count_change()
            self._move_to(ledger)

    def close_round(self, *, give_up: object = None) -> None:
        """Update the interval with the samples that have come, without waiting for the rest.

        `give_up` names rows that will never come. Any other row is given up only if it is asked for
        again, and the next round closes with nothing new told.

        Whether a sample arrives must not depend on its own value, except in `from_metric`, which
        takes an item that never comes at its worst.
        """
        with self._lock:
            closed_before = self._ledger.rounds.state.progress.rounds
            if isinstance(give_up, bool):
                raise TypeError("give_up takes rows. For all that are owed, pass study.ask_rows().")
            if give_up is not None:
                self._ledger = self._ledger.giving_up(self._ledger.tracked.find(give_up))
            if self._current().rounds.state.progress.rounds == closed_before:
                self._move_to(self._ledger.cut_short())

    def refine(
        self,
        epsilon: object = ...,
        *,
        rtol: object = ...,
        tau: object = ...,
        max_pulls: object = ...,
        max_cost: object = ...,
    ) -> None:
        """Go on to a new goal or budget, with all samples kept and the guarantee intact.

        What you leave out stays as it is, and None removes it. With no arguments, it goes on after
        a stop for `UNBOUNDED` or `NO_VARIATION`.
        """
        with self._lock:
            ledger = self._current()
            rounds = ledger.rounds.refined(
                epsilon=epsilon, rtol=rtol, tau=tau, max_pulls=max_pulls, max_cost=max_cost
            )
            was_asked = ledger.was_asked and ledger.rounds.running
            self._move_to(ledger._replace(rounds=rounds, was_asked=was_asked))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the study, open round and all. A crash leaves the old file or the new one.

        If the file holds samples that this study lacks, as when someone else has saved to it, this
        raises `FileExistsError`. With `overwrite=True` it discards them.
        """
        with self._lock:
            file.save(path, self._settings, self._ledger, self._lineage, bool(overwrite))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        f: Function,
        *,
        args: object = None,
        bounds: Bounds | None = None,
        noise: Noise | None = None,
        like: object = None,
        method: Any = None,
        allocation: Allocation | None = None,
    ) -> Self:
        """Open a saved study. A file holds no code, so give the same `f` again.

        `args` is needed only if they were not plain arrays, and `bounds`, `noise`, `like` and
        `method` only if they were of classes of your own, and `allocation` only if it was a rule.
        """
        study, sample = cls.__new__(cls), None if like is None else columns.as_example("like", like)
        study._lock = threading.RLock()
        loaded = file.load(path, f, args, bounds, noise, sample, method, allocation)
        study._settings, study._ledger, study._lineage = loaded
        return study

    def __repr__(self) -> str:
        with self._lock:
            return describe(self._current())

    def __copy__(self) -> Self:
        study, ledger = object.__new__(type(self)), self._ledger
        ledger = ledger._replace(reserve=copy.deepcopy(ledger.reserve))
        vars(study).update(vars(self), _ledger=ledger, _lineage=Lineage(self._lineage.changes))
        return study

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Study holds compiled code, so it cannot be pickled or deep-copied. Use "
            "study.save(path) and afe.Study.load(path, f)."
        )

    @property
    def _problem(self) -> Problem:
        return self._ledger.rounds.method.problem

    def _begin(
        self, settings: Settings, names: np.ndarray | None = None, arm: np.ndarray | None = None
    ) -> None:
        if settings.tau is not None and settings.target_rounds is not None:
            raise ValueError(
                "A threshold test cannot plan its rounds ahead. Leave target_rounds out; a large "
                "min_batch also makes the rounds fewer."
            )
        self._lock = threading.RLock()  # so that no thread writes over what another told
        self._lineage = Lineage()
        # A file holds the seed as it is used, so a study that began with no salt keeps its order.
        seed = salted(checks.as_count("seed", settings.seed, least=0))
        sizes = settings.sizes if np.shape(settings.sizes) == (settings.n,) else None
        settings = settings.with_named_columns()
        self._settings = replace(settings, seed=seed, has_rows=names is not None).bound(sizes)
        rounds = unplanned_rounds(self._settings.algorithm(), True, self._settings.names).replan()
        ledger = Ledger(rounds, Reserve(seed, {}, {}, set()), None, was_asked=False)
        if names is not None and arm is not None:
            ledger = ledger.with_items(Items.of(names, arm, settings.sample.shape, seed))
        self._move_to(ledger)

    @contextlib.contextmanager
    def _telling(self, name: str, told: object, n: int | None = None) -> Iterator[Any]:
        """Holds the lock, and gives `told` with its columns in order."""
        with self._lock:
            told, sample = in_order(name, told, self._settings.sample, n)
            yield told
            if sample is not self._settings.sample:  # a first frame was taken, and fixes the names
                self._settings = replace(self._settings, sample=sample)

    def _read_rows(self, rows: object, values: object) -> tuple[np.ndarray, np.ndarray]:
        items, problem = self._ledger.tracked, self._problem
        names = items.names[places := items.find(rows)]
        samples = columns.as_named_rows("values", values, problem.sample, rows, names)
        samples = problem.units.of_samples(samples)
        summaries.check_rows(problem, items.arm[places], names, samples)
        return places, samples

    def _as_arm(self, arm: Any) -> int:
        n, names, labels = self._problem.n, self._ledger.rounds.names, self._settings.labels
        if self._ledger.items is not None:
            raise ValueError(
                "This study keeps track of its rows, so use tell_rows(rows, values), with "
                "earlier=True for rows that it did not ask for."
            )
        try:
            index = -1 if isinstance(arm, bool) else operator.index(arm)
        except TypeError:
            index = -1
        if names is not None and (index < 0 or labels.dtype.kind in "biuf"):  # else a position
            index = int(keys.find(labels, keys.as_keys([arm]))[0])
        if not 0 <= index < n:
            arms = f"the integers 0 to {n - 1}" if names is None else keys.some(labels)
            raise ValueError(f"There is no arm {arm!r}. Arms are {arms}.")
        return arm_at(index, names)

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
        self._lineage.count_change()
        ledger.reserve.add(int(arm), piece)

    def _current(self) -> Ledger:
        with self._lock:
            before, self._ledger = self._ledger, self._ledger.settled()
            if self._ledger.rounds is not before.rounds:
                self._move_to(self._ledger)
            return self._ledger

    def _move_to(self, ledger: Ledger) -> None:
        self._ledger = ledger
        progress = ledger.rounds.state.progress
        may_warn = progress.status > Status.BUDGET_EXHAUSTED or progress.tied is not None
        if may_warn and not ledger.rounds.running:
            warn_on_fault(ledger.rounds.result())


def _check_keywords(maker: str, keywords: dict[str, Any]) -> None:
    if unknown := keywords.keys() - _GOALS:
        raise TypeError(f"{maker} takes no {min(unknown)}=. Check its spelling, or leave it out.")
