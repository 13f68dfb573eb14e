"""Turns the samples that a user hands over into checked moments."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from afe_jax._core import checks
from afe_jax._core.moments import Moments
from afe_jax.noise import Bounded, Noise, UnknownGaussian, is_outside
from afe_jax.result import Status


class BrokenAssumption(ValueError):
    """A sample that the declared noise rules out."""

    def __init__(self, message: str, status: Status = Status.NONFINITE) -> None:
        super().__init__(message)
        self.status = status


def as_samples(arm: int, samples: Any) -> np.ndarray:
    """One number or a flat collection of them, with NaN for any that is missing."""
    if isinstance(samples, Iterator):
        samples = list(samples)
    if hasattr(samples, "isna") and np.any(samples.isna()):
        samples = np.where(samples.isna(), np.nan, np.asarray(samples, object))
    if np.ma.is_masked(samples):
        samples = np.ma.filled(samples.astype(float), np.nan)
    samples = checks.as_float(f"The samples of arm {arm}", samples)
    if samples.ndim > 1 and samples.size:
        raise ValueError(
            f"The samples of arm {arm} must be one flat sequence, but have shape {samples.shape}."
        )
    return samples.ravel()


def from_samples(noise: Noise, arm: int, samples: np.ndarray) -> Moments:
    least, most = float(samples.min()), float(samples.max())
    _check_sample(noise, arm, least)
    _check_sample(noise, arm, most)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = min(max(float(samples.mean()), least), most)
        deviations = samples - mean
        return _piece(arm, samples.size, mean, float(deviations @ deviations))


def from_summary(noise: Noise, arm: int, count: int, mean: Any, variance: Any) -> Moments:
    mean = float(checks.as_scalar(f"The mean of arm {arm}", mean))
    _check_sample(noise, arm, mean)
    if count == 1:
        return _piece(arm, count, mean, 0.0)
    most = math.inf
    if isinstance(noise, Bounded):  # reached when every sample is at an end of the range
        most = count * max((mean - noise.low[arm]) * (noise.high[arm] - mean), 0)
    if variance is None:
        if isinstance(noise, UnknownGaussian):
            raise ValueError(f"Arm {arm} has UnknownGaussian noise, so give its variance too.")
        return _piece(arm, count, mean, most if isinstance(noise, Bounded) else 0.0)
    variance = checks.as_scalar(f"The variance of arm {arm}", variance, checks.nonnegative)
    sum_squares = float(variance) * (count - 1)
    if sum_squares > most * (1 + 1e-3):  # a report may have been rounded
        raise BrokenAssumption(
            f"Arm {arm} has variance {variance}, but {count} samples with mean {mean} in its "
            f"declared range have at most {most / (count - 1)}. Check the summary and the range.",
            Status.OUT_OF_RANGE,
        )
    return _piece(arm, count, mean, sum_squares)


def _check_sample(noise: Noise, arm: int, value: float) -> None:
    if not math.isfinite(value):
        raise BrokenAssumption(
            f"Arm {arm} has a sample that is missing, NaN or infinite. Measure it again."
        )
    if isinstance(noise, Bounded) and is_outside(value, noise.low[arm], noise.high[arm]):
        raise BrokenAssumption(
            f"Arm {arm} has the value {value}, outside its declared range [{noise.low[arm]}, "
            f"{noise.high[arm]}]. Check the value, or start again with a wider afe.noise.Bounded.",
            Status.OUT_OF_RANGE,
        )


def _piece(arm: int, count: int, mean: float, sum_squares: float) -> Moments:
    if not math.isfinite(4 * count * mean * mean + sum_squares):
        raise BrokenAssumption(f"Arm {arm} has samples too large to square. Use a larger unit.")
    return Moments(count=float(count), mean=mean, sum_squares=sum_squares)
