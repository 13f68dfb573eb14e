"""The reasons for which a result may not be `certified`."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array, Flag


class Caveat(enum.IntFlag):
    """Saved sweeps hold these numbers, so never reuse one."""

    SEARCH = 1
    NO_RANGE = 2
    DEPENDENT_ARMS = 4
    DROPPED_SAMPLES = 8
    NO_INTERVAL = 16
    TIES = 32
    PRACTICAL_TUNING = 64
    BASELINE = 128
    JOINT_SEARCH = 256
    VARIANCE_OF_ROWS = 512
    LARGE_BIAS = 1024
    NOT_RECORDED = 2048
    NORMAL = 4096
    EQUAL_SAMPLES = 8192
    NO_GRADIENT = 2**14
    MAY_BE_FROZEN = 2**15
    CURVED = 2**17
    OWN_METHOD = 2**18
    BOOTSTRAP = 2**19


_REASONS = {
    Caveat.SEARCH: (
        "The curvature of f was bounded by a local search, which can miss a narrow peak. For a "
        "proof, pass bounds=afe.bounds.Interval(), which knows most common operations."
    ),
    Caveat.NO_RANGE: (
        "A table's unseen rows may be more extreme than the noise model says. For a proof, declare "
        "their range with afe.noise.Bounded(low, high)."
    ),
    Caveat.DEPENDENT_ARMS: (
        "The arms' samples depend on each other. For a proof, draw them independently, or make "
        "what is drawn together one sample with several values."
    ),
    Caveat.DROPPED_SAMPLES: (
        "A sample that was NaN or out of range was dropped, which may bias the rest. For a proof, "
        "mend the source or the range, and start again."
    ),
    Caveat.NO_INTERVAL: "The run stopped without an interval. Its status gives the remedy.",
    Caveat.TIES: (
        "Equal samples came from {arms}, so the noise is not Gaussian, and the interval may be far "
        "too narrow. Declare afe.noise.Bounded(low, high), with low = high for a constant, or "
        "afe.noise.Unknown()."
    ),
    Caveat.PRACTICAL_TUNING: (
        'The practical tuning has no theorem. For one, use tuning="proved", with lipschitz= unless '
        "f is affine."
    ),
    Caveat.BASELINE: "A baseline gives no interval. For one, use afe.estimate.",
    Caveat.JOINT_SEARCH: (
        'The joint stopping rule is a local search. For a proof, use stopping="coordinatewise".'
    ),
    Caveat.VARIANCE_OF_ROWS: (
        "Algorithm 3's variance bounds are for independent draws. For a proof on a table, use "
        "afe.estimate."
    ),
    Caveat.LARGE_BIAS: (
        "Corollary 1 subtracted a bias of over epsilon/2, which is right only if the declared "
        "scale is exact. For a proof, use afe.estimate."
    ),
    Caveat.EQUAL_SAMPLES: (
        "All samples of {arms} were equal, so the interval allows for no noise there. If there may "
        "be some, declare afe.noise.Bounded(low, high)."
    ),
    Caveat.OWN_METHOD: "The interval is from your own method, which no theorem of ours covers.",
    Caveat.BOOTSTRAP: (
        "The interval comes from simulating the experiment again, so it is approximate. It assumes "
        "independent samples, and that f is smooth near the data. For a proof, which is wider, "
        'pass guarantee="proved".'
    ),
    Caveat.MAY_BE_FROZEN: (
        "A generator of NumPy or `random` was used while the sampler was traced. If the sampler "
        "used it, JAX froze one draw into a constant: draw from the key, or use "
        "afe.oracles.Callback. If another thread did, give that thread a generator of its own."
    ),
    Caveat.NOT_RECORDED: "The release that saved this result kept no reason. Run it again for one.",
    Caveat.NORMAL: (
        "The interval rests on the normal approximation, which fails if a rare large value has not "
        'been seen. For a proof, pass guarantee="proved" with Bounded or FiniteVariance noise. A '
        "metric of items must then be a weighted sum, or a ratio of two."
    ),
    Caveat.CURVED: (
        "Within the error of the means f is curved, has a kink or is flat, or else it rests on "
        "very few events. So the interval may miss more often than delta. Take more samples, or "
        'for pass/fail or categorical ones pass guarantee="bootstrap". For a calibration error or '
        "a worst group, make the bins or the groups its arms."
    ),
    Caveat.NO_GRADIENT: (
        "f's gradient for {arms} is NaN. If f is defined there, look for a weight of 0 under a "
        "root or a log, as in sqrt(w * mu), and write sqrt(w) * sqrt(mu) or leave the term out."
    ),
}


def collect(*cases: tuple[Flag, Caveat]) -> Array:
    """The bits of the cases that hold."""
    bits: Any = jnp.int32(0)
    for holds, caveat in cases:
        bits |= jnp.where(holds, np.int32(caveat), 0)
    return bits


def explain(bits: int, arms: str) -> list[str]:
    return [reason.format(arms=arms) for caveat, reason in _REASONS.items() if bits & caveat]
