"""A user's program that calls every name and keyword in the API page of release 0.1.

It must run unchanged against that release and every later one: never edit it to make it pass.
"""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import afe_jax as afe

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
MEANS, WEIGHTS = np.array([0.6, 0.2]), np.array([1.0, 2.0])
LINEAR, CURVED = 1.0, 0.56
UNIT = afe.noise.Bounded(low=0, high=1)
GAUSSIAN = afe.oracles.Gaussian(means=MEANS, scale=[1, 0.5], known_scale=True)
COINS = afe.oracles.Bernoulli(probs=MEANS, low=0, high=1)
SHARED = {"key": KEY, "delta": 0.01, "max_pulls": 10**9, "allocation": "adaptive", "history": True}


def linear(mu, weights):
    return weights @ mu


def curved(mu, weights):
    return weights @ mu**2 + mu[0] * mu[1]


def check(result, truth, epsilon):
    assert isinstance(result, afe.Result) and result.ok, result
    assert result.status == afe.Status.CONVERGED and "CONVERGED" in result.message
    assert result.low <= truth <= result.high and abs(result.value - truth) <= epsilon, result
    assert result.pulls.shape == (2,) and result.total_pulls == result.pulls.sum()
    assert result.rounds >= 1 and result.decision == 0
    return result


def check_history(result):
    history = result.history
    assert isinstance(history, afe.History) and history.pulls[-1] == result.total_pulls
    assert history.value.shape == history.low.shape == history.high.shape == (256,)
    assert (history.low[-1], history.high[-1]) == (result.low, result.high)


def entry_points():
    search = afe.bounds.ProjectedGradient(
        starts=4, steps=8, chunk_size=2, separable=False, remainder_starts=2, remainder_steps=4
    )
    shared = {**SHARED, "f": curved, "args": (WEIGHTS,), "bounds": afe.bounds.Lipschitz(L=5)}
    paper = {**shared, "lipschitz": 5, "tuning": "proved", "stopping": "coordinatewise"}
    results = [
        afe.estimate(oracle=COINS, epsilon=0.02, rtol=0.01, costs=[1, 2], **shared),
        afe.paper.estimate(oracle=GAUSSIAN, epsilon=0.02, **paper),
        afe.paper.estimate_heteroskedastic(
            oracle=COINS, epsilon=0.02, improved_alpha=True, **paper
        ),
    ]
    for result in results:
        check_history(check(result, CURVED, 0.02))
        assert result.certified
    norm = afe.paper.estimate_squared_norm(
        oracle=GAUSSIAN, epsilon=0.02, tuning="practical", bounds=search, **SHARED
    )
    assert not check(norm, 0.4, 0.02).certified

    shared.update(bounds=afe.bounds.Interval(), allocation="uniform")
    test = afe.threshold(oracle=GAUSSIAN, tau=0.4, epsilon=0, costs=1, **shared)
    assert test.decision == 1 and test.certified and np.ptp(test.pulls) <= 1
    tuning = afe.paper.Tuning(practical=True, growth=1.5, greed=2, last_round=60)
    paper.update(bounds=search, tuning=tuning, stopping="joint")
    assert afe.paper.threshold(oracle=GAUSSIAN, tau=0.7, epsilon=0, **paper).decision == -1
    return results[0]


class Doubled(afe.oracles.Oracle):
    def __init__(self, halves):
        self.halves, self.n, self.noise = jnp.asarray(halves), 2, afe.noise.SubGaussian(scale=1)

    def draw(self, key, counts):
        error = jax.random.normal(key, (2,)) / jnp.sqrt(counts)
        return afe.oracles.Batch(mean=2 * self.halves + error, sum_squares=None)


class RisingGradient(afe.bounds.Bounds):
    encloses = True

    def gradient_range(self, f, low, high, *args):
        return jax.grad(f)(low, *args), jax.grad(f)(high, *args)


def oracles():
    def flip(key, arm):
        return jax.random.bernoulli(key, jnp.asarray(MEANS)[arm])

    rng, rows = np.random.default_rng(0), np.arange(1000) < 1000 * MEANS[:, None]
    table = afe.oracles.Population(rows.ravel(), arms=np.repeat(["a", "b"], 1000), noise=None)
    assert table.labels.tolist() == ["a", "b"] and table.sizes.tolist() == [1000, 1000]
    callback = afe.oracles.Callback(
        sample=lambda arm, count: rng.random(count) < MEANS[arm],
        n=2,
        noise=UNIT,
        max_batch=100,
        progress=False,
    )
    for oracle in (
        afe.oracles.Gaussian(MEANS, known_scale=False),
        afe.oracles.Simulator(sample=flip, n=2, noise=UNIT, chunk_size=256),
        afe.oracles.MatVec(A=rows, x=np.full(1000, 1e-3), noise=UNIT, shared_order=False),
        table,
        callback,
    ):
        check(afe.estimate(linear, oracle, key=KEY, epsilon=0.05, args=(WEIGHTS,)), LINEAR, 0.05)
    assert callback.result.value == callback.resume().value
    own = {"oracle": Doubled(MEANS / 2), "bounds": RisingGradient()}
    assert check(
        afe.estimate(curved, key=KEY, rtol=0.1, args=(WEIGHTS,), **own), CURVED, 0.06
    ).certified
    assert isinstance(afe.noise.UnknownGaussian(), afe.noise.Noise)


def studies(folder):
    def finish(study):
        while not study.done:
            first, second = study.ask()
            study.tell(arm=0, samples=rng.random(first) < MEANS[0])
            study.tell_summary(arm=1, count=second, mean=MEANS[1], variance=None)
        return study.result

    rng, path = np.random.default_rng(0), folder / "study.npz"
    options = {"delta": 0.01, "args": (WEIGHTS,), "bounds": None, "max_pulls": 1e6, "costs": [1, 1]}
    study = afe.Study(
        linear,
        n=2,
        noise=UNIT,
        epsilon=0.1,
        rtol=0.01,
        sizes=10**7,
        allocation="adaptive",
        **options,
    )
    check_history(check(finish(study), LINEAR, 0.1))
    study.save(path=path)
    study = afe.Study.load(path=path, f=linear, args=None, bounds=None)
    study.refine(epsilon=0.05, rtol=0.02, max_pulls=2e6)
    check(finish(study), LINEAR, 0.05)
    study.refine(None, rtol=None, tau=0.97)
    assert finish(study).decision == 1
    assert not afe.Study(linear, 2, UNIT, tau=0.5, sizes=10**7, **options).done


def bounds():
    for kind in (afe.bounds.ProjectedGradient(), afe.bounds.Interval(), afe.bounds.Lipschitz(5)):
        least, most = kind.gradient_range(curved, np.zeros(2), np.ones(2), WEIGHTS)
        assert np.all(least <= 1e-6) and np.all(most >= np.array([3, 5]) - 1e-6)


def theory():
    arms = {"f": linear, "mu": MEANS, "scale": 1.0, "args": (WEIGHTS,)}
    goal = {"epsilon": 0.1, "delta": 0.05}
    assert np.isclose(afe.theory.limit(**arms, **goal, costs=1), 900 * 1.959964**2)
    assert np.isclose(afe.theory.gain(**arms), 10 / 9)
    assert np.allclose(afe.theory.optimal_allocation(**arms, costs=[1, 4]), 0.5)
    assert np.isclose(afe.theory.lower_bound(**arms, **goal), 900 * np.log(5))
    upper = afe.theory.upper_bound(**arms, **goal, lipschitz=0)
    assert np.isclose(upper, 20 + 360 * 900 * np.log(120))
    upper = afe.theory.squared_norm_upper_bound(mu=MEANS, scale=1.0, **goal)
    assert np.isclose(upper, 1700 * 2**1.5 * np.log(480) + 360 * 256 * np.log(120))


def the_rest(folder, result):
    budget = {"key": KEY, "max_pulls": 10**5, "args": (WEIGHTS,)}
    matvec = afe.oracles.MatVec(np.ones((2, 50)), np.full(50, 0.02), afe.noise.SubGaussian(0.01))
    for baseline, truth in (
        (afe.baselines.uniform(f=linear, oracle=COINS, **budget), LINEAR),
        (afe.baselines.mc_ucb(f=linear, oracle=COINS, delta=0.1, beta=1, **budget), LINEAR),
        (
            afe.baselines.optimism(
                oracle=matvec, key=KEY, max_pulls=40, delta=0.1, index="printed"
            ),
            2,
        ),
    ):
        assert abs(baseline.value - truth) < 0.03 and not baseline.certified

    def run(key, epsilon):
        return afe.estimate(linear, GAUSSIAN, key=key, epsilon=epsilon, args=(WEIGHTS,))

    options = {"key": KEY, "batch_size": 2, "checkpoint": folder / "sweep", "progress": False}
    runs = afe.sweep(run=run, inputs=np.array([0.1, 0.01, 0.001]), **options)
    assert runs.ok.all() and np.all(np.diff(runs.total_pulls) > 0)

    left, middle, right = pyplot.subplots(1, 3)[1]
    assert afe.plot.convergence(result=result, ax=left, truth=CURVED) is left
    assert afe.plot.allocation(result, ax=middle, optimal=[0.5, 0.5], labels=["a", "b"]) is middle
    assert afe.plot.gain(predicted=[1, 2], measured=[1, 3], ax=right, label="runs") is right


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        the_rest(Path(scratch), entry_points())
        oracles()
        studies(Path(scratch))
    bounds()
    theory()
    print("all names and keywords work")
