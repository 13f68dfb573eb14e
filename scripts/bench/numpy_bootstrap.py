"""The baseline for the bootstrap: the same method in NumPy, for pass/fail arms on a budget.

It checks nothing and does not settle at extremes. Runs and replays are batched, and f and its
gradient are compiled, as a NumPy user would write them by hand.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from afe_jax.bootstrap import path, tuning

Array = Any
ENDS = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # of the rounds, as shares of the budget


class Bootstrap:
    """Arrays have the arms last."""

    def __init__(self, f: Callable[[Array], Array], n: int, budget: int, delta: float) -> None:
        self.f, self.gradient = _on_stacks(f), _on_stacks(jax.grad(f))
        self.n, self.budget, self.tail = n, budget, delta / 2
        self.rng = np.random.default_rng(0)
        turns = self.rng.normal(size=(tuning.BLUR_POINTS // 2, 2, n)) * tuning.BLUR
        self.turns = np.concatenate([turns, -turns])

    def run(self, rates: Array, runs: int) -> tuple[Array, Array]:
        """The ends of so many runs' intervals."""
        passes, counts = self._experiment(np.tile(rates, (runs, 1)))
        imagined = tuning.FEW_IMAGINED, np.clip(tuning.IMAGINED / self.n, *tuning.IMAGINED_RANGE)
        lows, highs = zip(*(self._ends(passes, counts, each) for each in imagined), strict=True)
        return np.minimum(*lows), np.maximum(*highs)

    def _experiment(self, rates: Array) -> tuple[Array, Array]:
        passes, counts = np.zeros((2, *rates.shape))
        for size in np.diff(np.ceil(ENDS * self.budget), prepend=0):
            shares = self._shares(passes, counts) if counts.any() else 1 / self.n
            reached = np.cumsum(np.maximum(self.budget * shares - counts, 1e-9), axis=-1)
            new = np.diff(np.round(size * reached / reached[..., -1:]), prepend=0).astype(int)
            passes, counts = passes + self.rng.binomial(new, rates), counts + new
        return passes, counts

    def _shares(self, passes: Array, counts: Array) -> Array:
        pooled = (passes.sum(-1, keepdims=True) + 1) / (counts.sum(-1, keepdims=True) + 2)
        guess = (passes + tuning.POOLED_WEIGHT * pooled + 0.5) / (counts + tuning.POOLED_WEIGHT + 1)
        roots, error, squares = (guess**0.5, (1 - guess) ** 0.5), 0.5 / np.sqrt(counts + 1), 0
        for turn in self.turns:
            a, b = (np.maximum(x + t * error, x / 3) ** 2 for x, t in zip(roots, turn, strict=True))
            squares += self.gradient(a / (a + b)) ** 2
        weights = np.sqrt(squares * guess * (1 - guess))
        shares = weights / weights.sum(-1, keepdims=True) + tuning.EVEN_SHARE / self.n
        return shares / (1 + tuning.EVEN_SHARE)

    def _path(self, start: Array, counts: Array) -> Array:
        """In the angle whose sine is the root of a rate."""
        error, halves = 0.5 / np.sqrt(counts), []
        least = 2 * error * tuning.LEAST_EVENTS**0.5
        for side in (-1, 1):
            angles, heading = [np.arcsin(start**0.5)], 0
            for size in path.step_sizes((2, self.n)):
                now = angles[-1]
                slope = side * self.gradient(np.sin(now) ** 2) * np.sin(2 * now) * error
                heading = tuning.MOMENTUM * heading + _unit(slope)
                ends = (
                    np.maximum(now / 4, least),
                    np.pi / 2 - np.maximum((np.pi / 2 - now) / 4, least),
                )
                angles.append(np.clip(now + size * error * _unit(heading), *ends))
            halves.append(angles)
        return np.sin(np.stack(halves[0][:0:-1] + halves[1], axis=1)) ** 2

    def _ends(self, passes: Array, counts: Array, imagined: float) -> list[Array]:
        points = self._path((passes + imagined / 2) / (counts + imagined), counts)
        runs, index = np.arange(len(points))[:, None], np.arange(points.shape[1])

        def statistic(passes: Array, counts: Array) -> Array:
            return self.f((passes + tuning.SMOOTHING / 2) / (counts + tuning.SMOOTHING))

        def replay(first: Array, final: Array, count: int) -> tuple[Array, ...]:
            at = np.linspace(first, final, count, axis=1).round().astype(int).clip(0, index[-1])
            tallies = self._experiment(points[runs, at])
            return at, np.sign(statistic(*tallies) - statistic(passes, counts)[:, None]), *tallies

        at, orders, _, _ = replay(0 * runs[:, 0], 0 * runs[:, 0] + index[-1], tuning.CHUNK)
        found = np.where(orders >= 0, at, index[-1]).min(1), np.where(orders <= 0, at, 0).max(1)
        margin = tuning.MARGIN / tuning.FIRST_STEP
        stretch = np.minimum(*found) - margin, np.maximum(*found) + margin
        at, orders, hits, trials = replay(*stretch, tuning.CHUNK * tuning.CHUNKS[0])
        logs = hits @ np.log(points).mT + (trials - hits) @ np.log1p(-points).mT
        likelihoods = np.exp(logs - logs.max(axis=2, keepdims=True))
        drawn_at = np.array([np.bincount(row, minlength=index.size) for row in at])
        mixture, values, ends = (likelihoods @ drawn_at[..., None]).mT, self.f(points), []
        for side in (-1, 1):
            tails = ((side * orders[:, None] <= 0) / mixture @ likelihoods)[:, 0, ::side]
            kept = np.where(tails > self.tail, index, 0).max(axis=1, keepdims=True)
            pair = np.minimum(kept + np.arange(2), index[-1])
            z, y = (
                ndtri(tails[runs, pair].clip(1e-300, 1 - 1e-12)).T,
                values[:, ::side][runs, pair].T,
            )
            way = np.clip((z[0] - ndtri(self.tail)) / (z[0] - z[1] + 1e-300), 0, 1)
            ends.append(y[0] + way * (y[1] - y[0]))
        return ends


def _on_stacks(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    compiled = jax.jit(jax.vmap(function))

    def call(x: Array) -> Array:
        found = np.asarray(compiled(x.reshape(-1, x.shape[-1])))
        return found.reshape(x.shape[:-1] + found.shape[1:])

    return call


def _unit(x: Array) -> Array:
    return x / np.sqrt((x**2).sum(axis=-1, keepdims=True) + 1e-300)
