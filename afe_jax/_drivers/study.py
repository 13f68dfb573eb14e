"""Ask and tell: the anytime algorithm for samples that are taken elsewhere."""

import operator
import os
from typing import Any

import numpy as np

from afe_jax._core import checks, columns
from afe_jax._core.objective import Function
from afe_jax._drivers import pieces, study_file
from afe_jax._drivers.refine import refine
from afe_jax._drivers.rounds import Rounds
from afe_jax._drivers.study_settings import Settings
from afe_jax.bounds import Bounds
from afe_jax.noise import Noise
from afe_jax.result import Result, warn_on_fault


class Study:
    """An estimate, or with `tau` a threshold test, whose samples you take yourself.

    Args:
        n: the number of arms.
        noise: what is assumed of one sample.
        sizes: if the arms are finite, the items in each. Tell each item at most once, in random
            order; the study never asks for more than there are.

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
    ) -> None:
        self._settings = Settings(
            *(f, args, bounds, n, columns.as_example("like", like), None, noise, sizes, costs),
            *(allocation, delta, epsilon, rtol, tau, max_pulls, None, None, None),
        ).with_own_args()
        self._move_to(Rounds.start(self._settings.method(), keep_history=True))

    @property
    def done(self) -> bool:
        """Whether the study has stopped; `result.status` says why."""
        return not self._current().running

    @property
    def result(self) -> Result:
        """The interval after the last complete round, with its history. Read it at any time."""
        return self._current().result()

    def ask(self) -> np.ndarray:
        """The samples of each arm still owed this round; zeros once the study is done."""
        return self._current().owed

    def tell(self, arm: int, samples: Any) -> None:
        """Add samples of one arm. A round closes, and the next is planned, when none is owed.

        Tell every sample that you took: leaving out odd ones voids the guarantee.
        """
        arm = self._as_arm(arm)
        problem = self._rounds.method.problem
        samples = pieces.as_samples(problem, arm, samples)
        if samples.size:
            pieces.check_samples(problem, arm, samples)
            self._add(arm, pieces.summarize(samples))

    def tell_summary(self, arm: int, count: int, mean: Any, variance: Any = None) -> None:
        """Add `count` samples by their mean and their sample variance (ddof=1).

        Only `UnknownGaussian` noise needs the variance. Under `Bounded` noise it defaults to the
        greatest possible, which is exact for pass/fail samples.
        """
        arm = self._as_arm(arm)
        if isinstance(count, float) and count % 1 == 0:  # as in a row of a pandas table
            count = int(count)
        if count := checks.as_count(f"The count of arm {arm}", count, least=0):
            problem = self._rounds.method.problem
            self._add(arm, pieces.from_summary(problem, arm, count, mean, variance))

    def refine(
        self, epsilon: Any = ..., *, rtol: Any = ..., tau: Any = ..., max_pulls: Any = ...
    ) -> None:
        """Go on to a new goal or budget, with all samples kept and the guarantee intact.

        What you leave out stays as it is, and None removes it.
        """
        changes = {"epsilon": epsilon, "rtol": rtol, "tau": tau, "max_pulls": max_pulls}
        self._move_to(refine(self._current(), **changes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study, open round and all. A crash leaves the old file or the new one."""
        study_file.save(path, self._settings, self._current())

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
    ) -> "Study":
        """Open a saved study. A file holds no code, so give the same `f` again.

        `args` is needed only if they were not plain arrays, and `bounds`, `noise` and `like`
        only if they were of classes of your own.
        """
        study = cls.__new__(cls)
        sample = None if like is None else columns.as_example("like", like)
        study._settings, study._rounds = study_file.load(path, f, args, bounds, noise, sample)
        return study

    def __repr__(self) -> str:
        return f"Study with {self.ask().sum():,} samples owed\n{self.result}"

    def _as_arm(self, arm: Any) -> int:
        n = self._rounds.method.problem.n
        try:
            index = operator.index(arm)
        except TypeError:
            index = -1
        if not 0 <= index < n or isinstance(arm, bool):
            raise ValueError(f"There is no arm {arm!r}. Arms are the integers 0 to {n - 1}.")
        return index

    def _add(self, arm: int, piece: pieces.Summary) -> None:
        owed = self.ask()[arm]
        if piece.size > owed:
            remedy = "The study is done; see refine()." if self.done else "Tell at most ask()[arm]."
            raise ValueError(
                f"Got {piece.size:,.0f} samples of arm {arm}, but only {owed:,} are owed. {remedy}"
            )
        self._rounds.add([arm], [piece])
        self._current()

    def _current(self) -> Rounds:
        """Close a complete round. Every reader does, in case Ctrl-C cut the last try short."""
        if (advanced := self._rounds.advance()) is not self._rounds:
            self._move_to(advanced)
        return self._rounds

    def _move_to(self, rounds: Rounds) -> None:
        self._rounds = rounds
        if not rounds.running:
            warn_on_fault(rounds.result())
