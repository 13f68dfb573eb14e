"""Turns the samples that a user hands over into checked statistics, in the problem's units."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from afe_jax._core import checks, columns, labels
from afe_jax._core.layout import Layout
from afe_jax._core.problem import Problem
from afe_jax._core.units import SQUARABLE
from afe_jax.noise.base import excludes
from afe_jax.noise.sub_gaussian import as_covariance
from afe_jax.result import Status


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


def as_samples(problem: Problem, arm: int, samples: Any) -> np.ndarray:
    """One sample or many, as rows in flat form."""
    return in_units(problem, columns.as_rows(f"The samples of arm {arm}", samples, problem.sample))


def by_arm(
    problem: Problem, names: np.ndarray, arms: np.ndarray, values: Any
) -> list[tuple[int, np.ndarray]]:
    """The checked values of named rows, for each arm that has any."""
    if isinstance(values, Mapping):
        values = {key: _in_order(names, column) for key, column in values.items()}
    values = _in_order(names, values)
    samples = in_units(problem, columns.as_rows("values", values, problem.sample))
    if len(samples) != len(names):
        raise ValueError(f"Got {len(names):,} rows and {len(samples):,} values. Give one for each.")
    is_missing = ~np.isfinite(samples).all(axis=tuple(range(1, samples.ndim)))
    if is_missing.any():
        raise ValueError(
            f"{is_missing.sum():,} of {len(names):,} rows have a missing or infinite value; "
            f"the first is {names[is_missing].tolist()[0]!r}. Tell the other rows, and call "
            "close_round() to go on without these."
        )
    order = np.argsort(arms, kind="stable")
    present, starts = np.unique(arms[order], return_index=True)
    groups = list(zip(present.tolist(), np.split(samples[order], starts[1:]), strict=False))
    for arm, group in groups:
        check_samples(problem, arm, group)
    return groups


def _in_order(names: np.ndarray, values: Any) -> Any:
    if (index := labels.index_of(values)) is not None and len(index) == len(names):
        if index.is_unique and (order := index.get_indexer(names)).min(initial=0) >= 0:
            return values.take(order)
        if names.size > 1 and index.isin(names).any():
            raise ValueError(
                "The index of values names other rows than `rows` does. Give the same rows, or "
                "pass .to_numpy() to match them by position."
            )
    return values


def in_units(problem: Problem, values: Any) -> Any:
    return values if problem.units is None else values / problem.units.sample


def check_samples(problem: Problem, arm: int, samples: np.ndarray) -> None:
    for extreme in (samples.min(axis=0), samples.max(axis=0)):
        _check_sample(problem, arm, extreme)


def summarize(samples: np.ndarray) -> Summary:
    least, most = samples.min(axis=0), samples.max(axis=0)
    mean = np.clip(samples.mean(axis=0), least, most)
    deviations = samples - mean
    return Summary(len(samples), mean, deviations.T @ deviations, least, most)


def from_summary(problem: Problem, arm: int, count: int, mean: Any, variance: Any) -> Summary:
    reported = _as_one(problem, f"The mean of arm {arm}", mean, checks.finite)
    mean = in_units(problem, reported)
    _check_sample(problem, arm, mean)
    most = problem.noise.most_squares(arm, count, mean)
    if count == 1:
        squares = 0 * mean
    elif variance is None:
        if most is None:
            model = type(problem.noise).__name__
            raise ValueError(f"Arm {arm} has {model} noise, so give its variance too.")
        squares = most
    else:
        name, size = f"The variance of arm {arm}", problem.sample.size
        if not problem.sample.is_scalar and np.shape(variance) == (size, size):
            matrix = as_covariance(labels.match_values(name, variance, problem.sample.names), name)
            _check_variance(problem, arm, count, reported, matrix.diagonal())
            squares = in_units(problem, in_units(problem, matrix)) * (count - 1)
            return Summary(count, mean, squares, mean * np.nan, mean * np.nan)
        variance = _as_one(problem, name, variance, checks.nonnegative)
        _check_variance(problem, arm, count, reported, variance)
        squares = in_units(problem, in_units(problem, variance)) * (count - 1)
        if not (squares < SQUARABLE**2).all():
            raise BrokenAssumption(f"Arm {arm} has samples too large to square. Use a larger unit.")
    # Without the products of different values, assume the worst: C ≤ d·diag(C).
    squares = squares if squares.ndim == 0 else np.diag(squares.size * squares)
    return Summary(count, mean, squares, mean * np.nan, mean * np.nan)


def _as_one(problem: Problem, name: str, value: Any, holds: Any) -> Any:
    if problem.sample.is_scalar:
        return checks.as_scalar(name, value, holds)
    rows = columns.as_rows(name, value, problem.sample)
    if len(rows) != 1:
        raise ValueError(f"{name} must have {problem.sample.describe()}, like one sample.")
    return checks.as_array(name, rows[0], holds)


def _check_variance(problem: Problem, arm: int, count: int, mean: Any, variance: Any) -> None:
    """Refuse a variance that no samples in the range could have, however it was rounded."""
    if (limits := problem.noise.limits()) is None:
        return
    unit = 1.0 if problem.units is None else problem.units.sample
    low, high = (limit[arm] * unit for limit in limits)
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


def _check_sample(problem: Problem, arm: int, value: Any) -> None:
    limits = problem.noise.limits()
    for place, number in enumerate(np.ravel(value).tolist()):
        where = (arm,) if problem.sample.is_scalar else (arm, place)
        if not math.isfinite(number):
            raise BrokenAssumption(
                f"Arm {arm} has a sample that is missing, NaN or infinite"
                f"{_in_column(problem, place)}. Measure it again, or leave it out."
            )
        if limits is not None and excludes(ends := (limits[0][where], limits[1][where]), number):
            unit = 1.0 if problem.units is None else float(problem.units.sample)
            raise BrokenAssumption(
                f"Arm {arm} has the value {number * unit}{_in_column(problem, place)}, outside its "
                f"declared range [{ends[0] * unit}, {ends[1] * unit}]. Check the value, or start "
                "again with a wider afe.noise.Bounded.",
                Status.OUT_OF_RANGE,
            )
        if abs(number) > SQUARABLE:
            raise BrokenAssumption(f"Arm {arm} has samples too large to square. Use a larger unit.")


def _in_column(problem: Problem, place: int) -> str:
    return "" if problem.sample.is_scalar else f" in column {problem.sample.names[place]!r}"


def to_table(summaries: list[Summary]) -> np.ndarray:
    """A column for each summary, with its fields one below the other."""
    fields = (
        np.array(field, float).reshape(len(summaries), -1) for field in zip(*summaries, strict=True)
    )
    return np.hstack(list(fields)).T


def from_table(table: np.ndarray, sample: Layout) -> Summary:
    """The inverse of `to_table`, as one summary whose fields have a leading axis."""
    d, shape = sample.size, (table.shape[1], *sample.shape)
    count, mean, squares, least, most = np.split(table.T, np.cumsum([1, d, d * d, d]), axis=1)
    return Summary(
        count[:, 0],
        mean.reshape(shape),
        squares.reshape(shape + sample.shape),
        least.reshape(shape),
        most.reshape(shape),
    )
