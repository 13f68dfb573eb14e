"""The paper's listings in plain NumPy, for f(μ) = ‖μ‖² and unit noise or samples in [0, 1].

Each takes `draw(counts) -> (means, sums of squares)` and returns (value, pulls, rounds).
"""

import itertools

import numpy as np

L = 2


class Pool:
    def __init__(self, draw, n):
        self.draw, self.count, self.sum, self.squares = draw, *np.zeros((3, n))

    def pull(self, counts):
        means, squares = self.draw(counts)
        self.count = self.count + counts
        self.sum = self.sum + counts * means
        self.squares = self.squares + squares + counts * means**2
        return means

    @property
    def mean(self):
        return self.sum / self.count

    @property
    def deviation(self):
        return np.sqrt(np.maximum(self.squares - self.count * self.mean**2, 0) / (self.count - 1))


def frequencies(weights):
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def explore(pool, n, budget, r, delta, joint_alpha=False):
    pool.pull(np.full(n, np.ceil(budget / n)))
    width = np.sqrt(2 * np.log(12 * n * r**2 / delta) / pool.count)
    lower, upper = 2 * np.maximum(abs(pool.mean) - width, 0), 2 * (abs(pool.mean) + width)
    alpha = frequencies(lower)
    if joint_alpha and lower.any():
        alpha = np.array([lower[i] / (lower[i] + np.delete(upper, i).sum()) for i in range(n)])
    final = np.ceil((alpha + 1 / n) * budget)
    return final, np.sum(upper**2 / final)


def algorithm1(draw, n, epsilon, delta, debiased=False, joint_alpha=False):
    pool = Pool(draw, n)
    start = 17 * L * n ** (1.5 if debiased else 2) * np.log(12 * n / delta) / epsilon
    for r in itertools.count(1):
        final, variance = explore(pool, n, start * 2**r, r, delta, joint_alpha)
        if variance <= epsilon**2 / (16 * np.log(6 / delta)):
            return np.sum(pool.pull(final) ** 2 - debiased / final), pool.count, r


def practical_algorithm1(draw, n, epsilon, delta):
    pool = Pool(draw, n)
    for r in itertools.count(1):
        pool.pull(np.full(n, 2.0**r))
        width = np.sqrt(np.log(1 / delta) / pool.count)
        lower, upper = 2 * np.maximum(abs(pool.mean) - width, 0), 2 * (abs(pool.mean) + width)
        final = np.ceil(min(r, 10) * frequencies(lower) * n * 2**r)
        if np.sum(upper**2 / (final + pool.count)) <= epsilon**2 / (16 * np.log(6 / delta)):
            pool.pull(final)
            return np.sum(pool.mean**2), pool.count, r


def algorithm2(draw, n, tau, delta):
    uniform, fresh = Pool(draw, n), Pool(draw, n)
    for r in itertools.count(1):
        # "All previous samples" includes earlier final batches; the width counts uniform ones.
        uniform.pull(np.full(n, 2.0**r))
        mean = (uniform.sum + fresh.sum) / (uniform.count + fresh.count)
        width = np.sqrt(2 * np.log(12 * n * r**2 / delta) / uniform.count)
        lower, upper = 2 * np.maximum(abs(mean) - width, 0), 2 * (abs(mean) + width)
        final = np.ceil((frequencies(lower) + 1 / n) * n * 2**r)
        value = np.sum(fresh.pull(final) ** 2)
        first = np.sqrt(2 * np.log(24 * r**2 / delta) * np.sum(upper**2 / final))
        if first + L * n * np.log(24 * n * r**2 / delta) / final.min() <= abs(value - tau):
            return value, uniform.count + fresh.count, r


def algorithm3(draw, n, epsilon, delta):
    pool, start = Pool(draw, n), 2 * n**2 * L * np.log(8 * n / delta) / epsilon

    def widths():
        # The union is over counts of 1.25^k, where the paper's is over rounds: see the departures.
        k = np.floor(np.log(pool.count) / np.log(1.25))
        count, level = 1.25**k, np.log(8 * n * (k - 2) ** 2 / delta)
        wider = level + np.log(4)
        of_mean = pool.deviation * np.sqrt(2 * wider / count) + 7 * wider / (3 * (count - 1))
        return of_mean, np.sqrt(2 * level / (count - 1))

    for r in itertools.count(1):
        budget = start * 2**r
        pool.pull(np.full(n, np.ceil(budget / n)))
        beta = frequencies(np.maximum(pool.deviation - widths()[1], 0))
        pool.pull(np.ceil((beta + 1 / n) * budget))
        of_mean, of_sigma = widths()
        lower, upper = 2 * (pool.mean - of_mean).clip(0, 1), 2 * (pool.mean + of_mean).clip(0, 1)
        alpha = frequencies(lower * np.maximum(pool.deviation - of_sigma, 0))
        final = np.ceil((alpha + 1 / n) * budget)
        variance = np.sum((upper * (pool.deviation + of_sigma)) ** 2 / final)
        if variance + epsilon / 3 * np.max(upper / final) <= epsilon**2 / (8 * np.log(8 / delta)):
            return np.sum(pool.pull(final) ** 2), pool.count, r
