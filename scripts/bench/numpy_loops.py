"""The baselines: one run of each algorithm in NumPy, on sufficient statistics.

Each is written for its own f, with bounds in closed form, and checks nothing. They return
(value, samples drawn). Symbols follow docs/theory/derivation.md, and constants afe_jax/anytime.
"""

from collections.abc import Callable
from math import log, sqrt
from typing import Any

import numpy as np

Array = Any
# (c, reach) -> f(c), ∇f(c), b and a, where f exceeds its tangent plane by a‖d‖² to Σ bᵢdᵢ².
Expansion = Callable[[Array, Array], tuple[float, Array, Array, float]]
DELTA = 0.01


def paper_squared_norm(rng: np.random.Generator, mu: Array, epsilon: float) -> tuple[float, float]:
    """Corollary 1 in the practical tuning."""
    n, allowed, total, count, r = mu.size, epsilon**2 / (16 * log(6 / DELTA)), 0 * mu, 0.0, 0
    while True:
        r += 1
        total += 2.0**r * mu + sqrt(2.0**r) * rng.standard_normal(n)
        count += 2.0**r
        size, width = np.abs(total) / count, sqrt(-log(DELTA) / count)
        lower = np.maximum(size - width, 0)
        shares = lower / mass if (mass := lower.sum()) else np.full(n, 1 / n)
        final = np.ceil(min(r, 10) * n * 2.0**r * shares)
        pulls = final + count
        if 4 * ((size + width) ** 2 / pulls).sum() <= allowed:
            mean = (total + final * mu + np.sqrt(final) * rng.standard_normal(n)) / pulls
            return mean @ mean - (1 / pulls).sum(), pulls.sum()


def anytime_squared_norm(
    rng: np.random.Generator, mu: Array, epsilon: float
) -> tuple[float, float]:
    return _anytime_convex(rng, mu, epsilon, _expand_squared_norm)


def anytime_soft_maximum(
    rng: np.random.Generator, mu: Array, epsilon: float
) -> tuple[float, float]:
    return _anytime_convex(rng, mu, epsilon, _expand_soft_maximum)


def _expand_squared_norm(c: Array, reach: Array) -> tuple[float, Array, Array, float]:
    return c @ c, 2 * c, 1.0, 1.0


def _expand_soft_maximum(c: Array, reach: Array) -> tuple[float, Array, Array, float]:
    """log Σ wᵢ·exp(dᵢ) − w·d is at most Σ wᵢ(exp(dᵢ) − 1 − dᵢ)."""
    weights = np.exp(c)
    gradient = weights / (total := weights.sum())
    return log(total), gradient, gradient * (np.expm1(reach) - reach) / reach**2, 1e-300


def _anytime_convex(
    rng: np.random.Generator, mu: Array, epsilon: float, expand: Expansion
) -> tuple[float, float]:
    """`afe.estimate` for unit Gaussian noise and a convex f."""
    n, level = mu.size, log(2 / (0.95 * DELTA))
    box_level, ball_level = log(6 * n * 32 * 20 / DELTA), log(2 * 32 * 20 / DELTA)
    pulls, total, slope_sum = np.zeros((3, n))
    counts, gradient = np.ones(n), 0 * mu
    bet, weight, gain, penalty = 0.0, 0.0, 0.0, 0.0
    while True:
        batch = mu + rng.standard_normal(n) / np.sqrt(counts)
        stake = bet * gradient
        weight, gain = weight + bet, gain + stake @ batch
        penalty += stake @ (stake / counts) / 2
        slope_sum += stake
        pulls += counts
        total += counts * batch
        mean = total / pulls

        t = _snap(np.sqrt(2 * box_level / pulls))
        reach = box_level / (t * pulls) + t / 2
        value, gradient, most_bend, least_bend = expand(mean, reach)
        typical = np.exp(np.log(pulls + 1).mean())
        rho = _snap(sqrt(typical / (1 + 2 * sqrt(ball_level / n) + 2 * ball_level / n))) ** 2
        axes = np.sqrt((pulls + rho) * (np.log1p(pulls / rho).sum() + 2 * ball_level)) / pulls
        tilt = gradient - slope_sum / weight if weight else 0 * mean
        lean = min(np.abs(tilt) @ reach, sqrt((tilt * axes) @ (tilt * axes)))
        contribution = most_bend * reach**2
        fall = min(lean, float(tilt @ tilt) / (4 * least_bend))
        rise = lean + min(contribution.sum(), (most_bend * axes**2).max())
        remainder = (fall + rise) / 2
        if weight and (level + penalty) / weight + remainder <= epsilon:
            return value + (gain - slope_sum @ mean) / weight + (rise - fall) / 2, pulls.sum()

        contribution /= contribution.sum()
        squares, curvature = gradient**2, remainder * contribution * pulls
        spread, root_bend = np.abs(gradient).sum(), np.sqrt(curvature).sum()
        price = level * (1 + sqrt(1 + 2 * epsilon * (root_bend / spread) ** 2 / level))
        price /= 2 * epsilon
        floor = 0.02 * sqrt(price * spread**2 + root_bend**2) / n
        shape = np.maximum(np.sqrt(price * squares + curvature), floor)
        inverse = 1 / shape
        variance, bend = squares @ inverse, curvature @ inverse
        root = sqrt(2 * level * variance)
        scale = ((root + sqrt(root**2 + 4 * bend * epsilon)) / (2 * epsilon)) ** 2
        full_weight = 2 * level / max(root / sqrt(scale), 0.6 * epsilon)
        full_pulls, variance = scale * shape.sum(), variance / scale

        maturity = contribution @ (pulls * inverse) / scale
        owed = level + penalty - epsilon * weight
        income = full_weight * (epsilon - full_weight * variance / 2)
        a, b = income / maturity, income - owed / maturity - remainder * full_weight
        needed = (sqrt(max(b**2 + 4 * a * (owed + remainder * weight), 0)) - b) / (2 * a)
        counts = np.ceil(_pace(pulls.sum() / full_pulls, needed) * scale * shape)
        bet = full_weight * min(variance / (squares / counts).sum(), 2 * counts.sum() / full_pulls)


def anytime_strata(
    rng: np.random.Generator, p: Array, weights: Array, epsilon: float
) -> tuple[float, float]:
    """`afe.estimate` for a sum of Bernoulli means with positive weights."""
    level, (pulls, hits) = log(2 / DELTA), np.zeros((2, p.size))
    anchor, weight, gain, penalty = np.full(p.size, 0.5), 0.0, 0.0, 0.0
    while True:
        importance = weights * np.sqrt(
            (hits - hits**2 / np.maximum(pulls, 1) + 0.3) / (pulls + 1.2)
        )
        squares, full_weight = importance**2, 2 * level / epsilon
        stake = full_weight * weights
        full = full_weight * importance.sum() / epsilon * importance + 0.8 * stake
        full = np.maximum(full, stake / 0.55)
        full_pulls = full.sum()
        income = full_weight * (epsilon - full_weight * (squares / (full - 0.8 * stake)).sum() / 2)
        fraction = _pace(pulls.sum() / full_pulls, (level + penalty - epsilon * weight) / income)
        counts = np.maximum(np.ceil(fraction * full), 1)
        per_sample = weights / counts
        share = min(
            (squares / full).sum() / (squares / counts).sum(), 2 * counts.sum() / full_pulls
        )
        bet = min(share * full_weight, 0.55 / per_sample.max())

        new_hits, b = rng.binomial(counts.astype(np.int64), p), bet * per_sample
        weight, gain = weight + bet, gain + b @ new_hits
        penalty -= (np.log1p(-b) + b) @ (new_hits * (1 - 2 * anchor) + counts * anchor**2)
        pulls += counts
        hits += new_hits
        if level + penalty <= epsilon * weight:
            return gain / weight, pulls.sum()
        margin = 1 / (2 * pulls + 2)
        anchor = np.minimum(np.maximum(hits / pulls, margin), 1 - margin)


def _snap(x: Array) -> Array:
    return np.exp2(np.rint(np.log2(x)))


def _pace(spent: float, needed: float) -> float:
    needed = max(needed, 0)
    landing = 0.85 * needed if needed > 0.2 * spent else needed + 0.005 * spent
    stride = sqrt(spent * (spent + needed)) / 3 - spent
    return min(landing, max(stride, spent), 15 * spent)
