"""Turns the samples that a user hands over into checked statistics, in the problem's units."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from afe_jax._inputs import checks, classes, columns, keys
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.names import match_values
from afe_jax._inputs.units import SQUARABLE
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.noise.base import excludes
from afe_jax.noise.sub_gaussian import as_covariance
from afe_jax.oracles.categorical import covariance_of
from afe_jax.result import Status

_FLOAT32 = 2e-7  # the share of a range that single precision may lose
_TOO_LARGE = "is too large to square in float64. Measure the samples in a larger unit."


class BrokenAssumption(ValueError):
    """A sample that the declared noise rules out."""

    def __init__(self, message: str, status: Status = Status.NONFINITE) -> None:
        super().__init__(message)
        self.status = status


class Summary(NamedTuple):
    """Some samples of one arm."""

    size: Any
    mean: Any  # () or (d,)
    sum_squares: Any  # () or (d, d)
    least: Any  # like the mean; NaN where it is not known
    most: Any


Piece = np.ndarray | Summary


def as_samples(problem: Problem, arm: int, samples: object) -> np.ndarray:
    """One sample or many, as rows in flat form."""
    rows = columns.as_rows(f"The samples of arm {arm}", samples, problem.sample)
    return problem.units.of_samples(rows)


def check_samples(
    problem: Problem, arm: Any, samples: np.ndarray, rows: np.ndarray | None = None
) -> None:
    """If the samples are those of some named `rows`, `arm` has the arm of each."""

    def subject(place: int) -> str:
        return f"{f'Arm {arm}' if rows is None else f'Row {keys.show(rows[place])}'} has the value"

    _check_range(problem, arm, samples, subject)
    if not problem.takes_classes:
        return
    if problem.sample.is_scalar:
        low, high = _range_of(problem, arm)
        is_class = np.minimum(samples - low, high - samples) <= _FLOAT32 * (high - low)
    else:
        is_class = classes.is_one_each(samples)
    if not is_class.all():
        first = int(is_class.argmin())
        raise _not_a_class(problem, subject(first), samples[first], "but")


def check_rows(problem: Problem, arms: np.ndarray, names: np.ndarray, samples: np.ndarray) -> None:
    """The same, but a row that has no value yet breaks no assumption."""
    table = samples.reshape(len(samples), problem.sample.size)
    if (is_missing := ~np.isfinite(table).all(axis=1)).any():
        raise ValueError(
            f"{is_missing.sum():,} of {len(names):,} rows have a missing or infinite value; the "
            f"first is {keys.show(names[is_missing][0])}. The study is unchanged. Tell the other "
            "rows, and name any that will never have a value in close_round(give_up=rows)."
        )
    check_samples(problem, arms, samples, names)


def _range_of(problem: Problem, arm: Any) -> tuple[Any, Any]:
    if (limits := problem.noise.limits()) is None:
        return -math.inf, math.inf
    return np.asarray(limits[0])[arm], np.asarray(limits[1])[arm]


def _check_range(
    problem: Problem, arm: Any, values: np.ndarray, subject: Callable[[int], str]
) -> None:
    ends = _range_of(problem, arm)
    is_fine = (values >= -SQUARABLE) & (values <= SQUARABLE) & ~excludes(ends, values)
    if is_fine.all():
        return
    place = np.argwhere(~is_fine)[0].tolist()
    first = np.array([x[*place] for x in np.broadcast_arrays(values, *ends)])
    value, low, high = problem.units.as_samples(first).tolist()
    column = "" if problem.sample.is_scalar else f" in column {problem.sample.names[place[1]]!r}"
    found = f"{subject(place[0])} {value}{column}"
    if not math.isfinite(value):
        raise BrokenAssumption(
            f"{found}, so a sample is missing, NaN or infinite. Measure it again: leaving out the "
            "odd ones would bias the result."
        )
    if low <= value <= high:
        raise BrokenAssumption(f"{found}, which {_TOO_LARGE}")
    raise BrokenAssumption(
        f"{found}, outside its declared range [{low}, {high}]. Check the value, or start again "
        "with a wider afe.noise.Bounded.",
        Status.OUT_OF_RANGE,
    )


def _not_a_class(problem: Problem, subject: str, value: Any, link: str) -> BrokenAssumption:
    reason = (
        "each sample must be one class. For other values, declare afe.noise.Bounded(0, 1), and "
        "give a Study or a Callback an example in like="
        if problem.sample.classes
        else "the bootstrap takes only pass/fail samples, which are at an end of the declared "
        'range. Check the numbers, or pass guarantee="normal"'
    )
    value = np.asarray(problem.units.as_samples(value)).tolist()
    return BrokenAssumption(f"{subject} {value}, {link} {reason}.", Status.NOT_CLASSES)


def size_of(piece: Piece) -> int:
    return piece.size if isinstance(piece, Summary) else len(piece)


def summarize(samples: Piece) -> Summary:
    if isinstance(samples, Summary):
        return samples
    least, most = samples.min(axis=0), samples.max(axis=0)
    mean = (samples.sum(axis=0) / len(samples)).clip(least, most)
    deviations = samples - mean
    return Summary(len(samples), mean, deviations.T @ deviations, least, most)


def merge(old: Summary, new: Summary) -> Summary:
    """Pool summaries whose fields have a leading axis."""
    both = as_moments(old).merge(as_moments(new))
    ends = np.fmin(old.least, new.least), np.fmax(old.most, new.most)
    return Summary(both.count, both.mean, both.products, *ends)


def pool(pieces: list[Piece]) -> Summary:
    each = [Summary(*(np.asarray(x, float)[None] for x in summarize(piece))) for piece in pieces]
    size, *rest = (field[0] for field in functools.reduce(merge, each))
    return Summary(int(size), *rest)


def as_moments(summary: Summary) -> Moments:
    count, mean, squares, *extremes = summary
    return Moments(count=count, mean=mean, sum_squares=squares, extremes=tuple(extremes))


def from_summary(problem: Problem, arm: int, count: int, mean: Any, variance: Any) -> Summary:
    is_sorted = problem.sample.was_sorted and columns.is_sorted(mean)
    reported = _as_one(problem, f"The mean of arm {arm}", mean, checks.finite)
    mean = problem.units.of_samples(reported)
    _check_range(problem, arm, mean[None], lambda _: f"Arm {arm} has the mean")
    if problem.takes_classes:
        mean, squares = _from_tally(problem, arm, count, reported, variance)
    elif count == 1:
        squares = 0 * mean
    elif variance is not None:
        variance = _as_variance(problem, arm, count, reported, variance, is_sorted)
        squares = problem.units.of_samples(problem.units.of_samples(variance)) * (count - 1)
        if not (squares < SQUARABLE**2).all():
            raise BrokenAssumption(f"The variance of arm {arm} {_TOO_LARGE}")
    elif (squares := problem.noise.most_squares(arm, count, mean)) is None:
        raise ValueError(f"This noise model needs the spread of arm {arm}. Give its variance too.")
    if squares.ndim == 1:  # without the products of different values, assume C ≤ d·diag(C)
        squares = np.diag(squares.size * squares)
    return Summary(count, mean, squares, mean * np.nan, mean * np.nan)


def _from_tally(
    problem: Problem, arm: int, count: int, reported: Any, variance: Any
) -> tuple[Any, Any]:
    """The mean and the squares of samples of a few classes, whose mean was rounded for a report."""
    low, high = (np.ravel(end)[0] for end in _range_of(problem, arm))
    in_units, span = problem.units.of_samples, (high - low) or 1
    shares = (in_units(reported) - low) / span
    slack = in_units(_last_digit(reported)) / span / 2 + _FLOAT32
    shares = np.array([shares, 1 - shares]) if problem.sample.is_scalar else shares
    exact = count * shares / (shares.sum() or 1)
    tally = np.floor(exact)
    tally[np.argsort(tally - exact)[: int(count - tally.sum())]] += 1
    if tally.sum() != count or (np.abs(tally / count - shares) > slack).any():
        subject = f"Arm {arm} has {count:,} samples with the mean"
        raise _not_a_class(problem, subject, in_units(reported), "but no such samples exist, as")
    mean, squares = tally / count, count * covariance_of(tally / count)
    if not problem.sample.is_scalar:
        return mean, squares
    mean, squares = low + (high - low) * mean[0], (high - low) ** 2 * squares[0, 0]
    if variance is not None and count > 1:
        most = _unrounded(_as_variance(problem, arm, count, reported, variance), 1).max()
        if in_units(in_units(most)) * count < (1 - 1e-3) * squares:
            subject = f"Arm {arm} has too small a variance for the mean"
            raise _not_a_class(problem, subject, mean, "as")
    return mean, squares


def _as_variance(
    problem: Problem, arm: int, count: int, mean: Any, given: Any, is_sorted: bool = True
) -> Any:
    """Each value's variance, or their covariance matrix, in the user's units."""
    name, sample = f"The variance of arm {arm}", problem.sample
    if not sample.is_scalar and np.shape(given) == (sample.size, sample.size):
        variance = as_covariance(match_values(name, given, sample.names, is_sorted), name)
    else:
        variance = _as_one(problem, name, given, checks.nonnegative)
    if problem.noise.limits() is not None:
        each = variance.diagonal() if variance.ndim == 2 else variance
        _check_variance(problem, arm, count, mean, each)
    return variance


def _as_one(problem: Problem, name: str, value: Any, holds: Any) -> Any:
    if problem.sample.is_scalar:
        return checks.as_scalar(name, value, holds)
    if problem.sample.classes and not isinstance(value, Mapping):  # shares, and not classes
        value = value.to_dict() if columns.is_pandas(value) else np.atleast_2d(value)
    rows = columns.as_rows(name, value, problem.sample)
    if len(rows) != 1:
        raise ValueError(f"{name} must have {problem.sample.describe()}, like one sample.")
    return checks.as_array(name, rows[0], holds)


def _check_variance(problem: Problem, arm: int, count: int, mean: Any, variance: Any) -> None:
    """Refuse a variance that no samples in the range could have, however it was rounded."""
    low, high = map(problem.units.as_samples, _range_of(problem, arm))
    if (variance * (count - 1) <= count * (mean - low) * (high - mean) * (1 + 1e-3)).all():
        return
    nearest = np.clip((low + high) / 2, mean - _last_digit(mean), mean + _last_digit(mean))
    most = count / (count - 1) * np.maximum((nearest - low) * (high - nearest), 0)
    if (_unrounded(variance, -1).min(axis=0) > most * (1 + 1e-3)).any():
        raise BrokenAssumption(
            f"Arm {arm} has variance {variance}, but {count:,} samples with mean {mean} in its "
            f"declared range have at most {np.array2string(most, precision=3)}. Check that it is "
            "not a standard deviation, or start again with a wider afe.noise.Bounded.",
            Status.OUT_OF_RANGE,
        )


def _unrounded(variance: Any, side: int) -> np.ndarray:
    """What it may have been on that side, if a report rounded it, or else its square root."""
    root = np.sqrt(variance)
    return np.array(
        [variance + side * _last_digit(variance), (root + side * _last_digit(root)) ** 2]
    )


@np.vectorize(otypes=[float])
def _last_digit(value: float) -> float:
    """The place of a number's last decimal digit, if it has two at least."""
    digits, exponent = np.format_float_scientific(value, precision=12, trim="0").split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2])) if value else 0.005


def to_table(summaries: list[Summary]) -> np.ndarray:
    """A column for each summary, with its fields one below the other."""
    fields = zip(*summaries, strict=True)
    return np.hstack([np.array(field, float).reshape(len(summaries), -1) for field in fields]).T


def from_table(table: np.ndarray, sample: Layout) -> Summary:
    """The inverse of `to_table`, as one summary whose fields have a leading axis."""
    d, shape = sample.size, (table.shape[1], *sample.shape)
    parts = np.split(table.T, np.cumsum([1, d, d * d, d]), axis=1)
    return Summary(*map(np.reshape, parts, (shape[:1], shape, shape + sample.shape, shape, shape)))
