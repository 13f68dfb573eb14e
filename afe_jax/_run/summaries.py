"""Turns the samples that a user hands over into checked statistics, in the problem's units."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from afe_jax._inputs import checks, classes, columns, keys
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.names import match_values, warn_if_plain
from afe_jax._inputs.units import SQUARABLE
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.noise.base import excludes
from afe_jax.noise.sub_gaussian import as_covariance
from afe_jax.oracles.categorical import covariance_of
from afe_jax.result import Status

_FLOAT32 = 2e-7  # the share of a range that single precision may lose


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


def check_samples(problem: Problem, arm: int, samples: np.ndarray) -> None:
    least, most = samples.min(axis=0), samples.max(axis=0)
    limits = problem.noise.limits()
    low, high = (-SQUARABLE, SQUARABLE) if limits is None else (limits[0][arm], limits[1][arm])
    if samples.ndim > 1 or not max(low, -SQUARABLE) <= least <= most <= min(high, SQUARABLE):
        for extreme in (least, most):
            _check_sample(problem, arm, extreme, f"Arm {arm}")
    if (row := _first_between_classes(problem, arm, samples)) is not None:
        raise _not_a_class(problem, f"Arm {arm} has the sample", samples[row])


def check_rows(problem: Problem, arms: np.ndarray, names: np.ndarray, samples: np.ndarray) -> None:
    """The same for a sample of each of some named rows."""
    table = samples.reshape(len(samples), problem.sample.size)
    if (is_missing := ~np.isfinite(table).all(axis=1)).any():
        raise ValueError(
            f"{is_missing.sum():,} of {len(names):,} rows have a missing or infinite value; the "
            f"first is {keys.show(names[is_missing][0])}. Tell the other rows. These stay owed; "
            "name any that will never have a value in close_round(give_up=rows)."
        )
    is_bad = np.abs(table) > SQUARABLE
    if (limits := problem.noise.limits()) is not None:
        low, high = (np.asarray(end)[arms] for end in limits)
        is_bad |= excludes((low, high), samples).reshape(table.shape)
    for row in np.flatnonzero(is_bad.any(axis=1))[:1]:
        _check_sample(problem, arms[row], samples[row], f"Row {keys.show(names[row])}")
    if (odd := _first_between_classes(problem, arms, samples)) is not None:
        raise _not_a_class(problem, f"Row {keys.show(names[odd])} has the value", samples[odd])


def takes_classes(problem: Problem) -> bool:
    """Whether each sample must be one class, or at an end of its range."""
    return bool(problem.sample.classes) or problem.guarantee == "bootstrap"


def _first_between_classes(problem: Problem, arms: Any, samples: np.ndarray) -> int | None:
    if not takes_classes(problem):
        return None
    if problem.sample.is_scalar:
        low, high = (np.asarray(end)[arms] for end in problem.noise.limits() or ())
        is_class = np.minimum(samples - low, high - samples) <= _FLOAT32 * (high - low)
    else:
        is_class = classes.is_one_each(samples)
    return None if is_class.all() else int(is_class.argmin())


def _not_a_class(problem: Problem, subject: str, value: Any, link: str = "but") -> BrokenAssumption:
    reason = (
        "each sample must be one class. For other values, declare afe.noise.Bounded(0, 1), and "
        "give a Study or a Callback an example in like="
        if problem.sample.classes
        else "the bootstrap takes only samples at an end of the declared range. Check the "
        'numbers, or pass guarantee="normal"'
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
    in_units = problem.units.of_samples
    reported = _as_one(problem, f"The mean of arm {arm}", mean, checks.finite)
    mean = in_units(reported)
    _check_sample(problem, arm, mean, f"Arm {arm}")
    if takes_classes(problem):
        return _from_tally(problem, arm, count, reported, variance)
    most = problem.noise.most_squares(arm, count, mean)
    if count == 1:
        squares = 0 * mean
    elif variance is None:
        if most is None:
            model = type(getattr(problem.noise, "declared", problem.noise)).__name__
            raise ValueError(f"Arm {arm} has {model} noise, so give its variance too.")
        squares = most
    else:
        name, size = f"The variance of arm {arm}", problem.sample.size
        if not problem.sample.is_scalar and np.shape(variance) == (size, size):
            warn_if_plain(name, variance, problem.sample.names, is_sorted)
            matrix = as_covariance(match_values(name, variance, problem.sample.names), name)
            _check_variance(problem, arm, count, reported, matrix.diagonal())
            squares = in_units(in_units(matrix)) * (count - 1)
            return Summary(count, mean, squares, mean * np.nan, mean * np.nan)
        variance = _as_one(problem, name, variance, checks.nonnegative)
        _check_variance(problem, arm, count, reported, variance)
        squares = in_units(in_units(variance)) * (count - 1)
        if not (squares < SQUARABLE**2).all():
            raise BrokenAssumption(f"Arm {arm} has samples too large to square. Use a larger unit.")
    # Without the products of different values, assume the worst: C ≤ d·diag(C).
    squares = squares if squares.ndim == 0 else np.diag(squares.size * squares)
    return Summary(count, mean, squares, mean * np.nan, mean * np.nan)


def _from_tally(problem: Problem, arm: int, count: int, reported: Any, variance: Any) -> Summary:
    """The samples of a few classes that have this mean, before it was rounded for a report."""
    low, high = (np.ravel(end[arm])[0] for end in problem.noise.limits() or ())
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
    if problem.sample.is_scalar:
        mean, squares = low + (high - low) * mean[0], (high - low) ** 2 * squares[0, 0]
    if problem.sample.is_scalar and variance is not None and count > 1:
        variance = _as_one(problem, f"The variance of arm {arm}", variance, checks.nonnegative)
        _check_variance(problem, arm, count, reported, variance)
        deviation = np.sqrt(variance)
        most = max(variance + _last_digit(variance), (deviation + _last_digit(deviation)) ** 2)
        if in_units(in_units(most)) * count < (1 - 1e-3) * squares:
            subject = f"Arm {arm} has too small a variance for the mean"
            raise _not_a_class(problem, subject, mean, "as")
    return Summary(count, mean, squares, mean * np.nan, mean * np.nan)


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
    if (limits := problem.noise.limits()) is None:
        return
    low, high = (problem.units.as_samples(limit[arm]) for limit in limits)
    if (variance * (count - 1) <= count * (mean - low) * (high - mean) * (1 + 1e-3)).all():
        return
    nearest = np.clip((low + high) / 2, mean - _last_digit(mean), mean + _last_digit(mean))
    most = count / (count - 1) * np.maximum((nearest - low) * (high - nearest), 0)
    deviation = np.sqrt(variance)  # reports print this more often
    least = np.minimum(variance - _last_digit(variance), (deviation - _last_digit(deviation)) ** 2)
    if (least > most * (1 + 1e-3)).any():
        raise BrokenAssumption(
            f"Arm {arm} has variance {variance}, but {count} samples with mean {mean} in its "
            f"declared range have at most {most}. Check the summary and the range.",
            Status.OUT_OF_RANGE,
        )


@np.vectorize(otypes=[float])
def _last_digit(value: float) -> float:
    """The place of a number's last decimal digit, if it has two at least."""
    digits, exponent = np.format_float_scientific(value, precision=12, trim="0").split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2])) if value else 0.005


def _check_sample(problem: Problem, arm: int, value: Any, who: str) -> None:
    limits = problem.noise.limits()
    for place, number in enumerate(np.ravel(value).tolist()):
        where = (arm,) if problem.sample.is_scalar else (arm, place)
        if not math.isfinite(number):
            raise BrokenAssumption(
                f"{who} has a sample that is missing, NaN or infinite"
                f"{_in_column(problem, place)}. Measure it again: leaving out the odd ones "
                "would bias the result."
            )
        if limits is not None and excludes(ends := (limits[0][where], limits[1][where]), number):
            number, low, high = problem.units.as_samples(np.array([number, *ends])).tolist()
            raise BrokenAssumption(
                f"{who} has the value {number}{_in_column(problem, place)}, outside its "
                f"declared range [{low}, {high}]. Check the value, or start "
                "again with a wider afe.noise.Bounded.",
                Status.OUT_OF_RANGE,
            )
        if abs(number) > SQUARABLE:
            raise BrokenAssumption(f"{who} has samples too large to square. Use a larger unit.")


def _in_column(problem: Problem, place: int) -> str:
    return "" if problem.sample.is_scalar else f" in column {problem.sample.names[place]!r}"


def to_table(summaries: list[Summary]) -> np.ndarray:
    """A column for each summary, with its fields one below the other."""
    fields = zip(*summaries, strict=True)
    return np.hstack([np.array(field, float).reshape(len(summaries), -1) for field in fields]).T


def from_table(table: np.ndarray, sample: Layout) -> Summary:
    """The inverse of `to_table`, as one summary whose fields have a leading axis."""
    d, shape = sample.size, (table.shape[1], *sample.shape)
    parts = np.split(table.T, np.cumsum([1, d, d * d, d]), axis=1)
    return Summary(*map(np.reshape, parts, (shape[:1], shape, shape + sample.shape, shape, shape)))
