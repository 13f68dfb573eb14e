"""Samples must be random through their key, and real."""

import contextlib
import itertools
import os
import random
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax.oracles import Batch, Oracle, Population, Simulator
from tests.support import KEY, holds

UNIT = afe.noise.Bounded(0, 1)
RNG, LEGACY, PYTHON = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
NUMBER, COUNTER = jax.ShapeDtypeStruct((), float), itertools.count()


class Rig:
    def __init__(self):
        self.source = np.random.default_rng(0)

    def fails(self, key, arm):
        return self.source.random() < 1e-9


@jax.jit
def noisy_step(total, _):
    return total + RNG.random(), None


FROZEN = {
    "generator": lambda key, arm: RNG.random(),
    "rare event": lambda key, arm: RNG.random() < 1e-9,
    "rare event, legacy": lambda key, arm: LEGACY.rand() < 1e-9,
    "rare event, global": lambda key, arm: np.random.rand() < 1e-9,
    "rare event, random": lambda key, arm: random.random() < 1e-9,
    "rare event, Random": lambda key, arm: PYTHON.random() < 1e-9,
    "rare event, attribute": Rig().fails,
    "scipy": lambda key, arm: stats.bernoulli.rvs(1e-9),
    "new generator": lambda key, arm: np.random.default_rng().random() < 0.5,
    "system": lambda key, arm: int.from_bytes(os.urandom(6)) / 2**48,
    "counter": lambda key, arm: 1 / (1 + next(COUNTER)),
    "array": lambda key, arm: jnp.asarray(RNG.random(2))[arm],
    "beside the key": lambda key, arm: jax.random.uniform(key) * RNG.random(),
    "inside jit": jax.jit(lambda key, arm: RNG.random()),
    "inside an inner jit": lambda key, arm: noisy_step(0.0, key)[0],
    "inside a loop": lambda key, arm: jax.lax.scan(noisy_step, 0.0, length=1)[0],
}


def mean(oracle):
    return afe.baselines.uniform(jnp.mean, oracle, key=KEY, max_pulls=400).value


@pytest.mark.parametrize("name", FROZEN)
def test_randomness_from_elsewhere_is_refused(name, monkeypatch):
    monkeypatch.setattr("sys._current_frames", lambda: {0: None})  # pytest and tqdm start threads
    with pytest.raises(TypeError, match=r"without its key.*Callback"):
        mean(Simulator(FROZEN[name], 2, UNIT))


@pytest.mark.parametrize(
    "run",
    [
        lambda oracle: afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.1),
        lambda oracle: afe.threshold(jnp.sum, oracle, 0.5, key=KEY),
        lambda oracle: afe.paper.estimate_squared_norm(oracle, key=KEY, epsilon=0.1),
        lambda oracle: afe.baselines.mc_ucb(jnp.sum, oracle, key=KEY, max_pulls=9),
        lambda oracle: afe.sweep(lambda key, _: mean(oracle), [0], key=KEY, progress=False),
    ],
)
def test_every_entry_point_refuses_it(run):
    with pytest.raises(TypeError, match="without its key"):
        run(Simulator(FROZEN["generator"], 2, UNIT))


@contextlib.contextmanager
def another_thread_calls(draw):
    stop = threading.Event()

    def keep_drawing():
        while not stop.wait(1e-4):
            draw()

    thread = threading.Thread(target=keep_drawing)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def run_beside_a_thread(draw, factor):
    def sample(key, arm):
        time.sleep(0.02)  # so that the other thread surely draws meanwhile
        return jax.random.uniform(key) * factor()

    with another_thread_calls(draw):
        return afe.estimate(jnp.mean, Simulator(sample, 2, UNIT), key=KEY, max_pulls=400)


def test_draws_that_may_be_another_threads_warn_and_withhold_certified():
    for draw, factor in [(random.random, lambda: 1.0), (int, lambda: 1.0 * (RNG.random() < 2))]:
        with pytest.warns(RuntimeWarning, match="another thread"):
            result = run_beside_a_thread(draw, factor)
        assert holds(result, 0.5) and not result.certified and "its own" in result.caveat


def test_a_thread_with_its_own_generator_leaves_the_run_certified():
    assert run_beside_a_thread(random.Random(0).random, lambda: 1.0).certified


def test_draws_that_show_in_the_trace_are_refused_beside_another_threads():
    with pytest.raises(TypeError, match="without its key"):
        run_beside_a_thread(random.random, RNG.random)


def test_a_fixed_key_is_refused():
    with pytest.raises(TypeError, match="fixed key"):
        mean(Simulator(lambda key, arm: jax.random.uniform(KEY), 2, UNIT))


def test_a_callback_that_all_samples_would_share_is_refused():
    def sample(key, arm):
        return jax.random.uniform(key) * jax.pure_callback(RNG.random, NUMBER)

    with pytest.raises(TypeError, match="share one call"):
        mean(Simulator(sample, 2, UNIT))


def test_callbacks_that_are_given_the_key_and_constants_work():
    def sample(key, arm):
        jax.debug.callback(lambda: None)
        drawn = jax.pure_callback(
            lambda seed: np.random.default_rng(np.asarray(seed)).random(),
            NUMBER,
            jax.random.key_data(key),
            vmap_method="sequential",
        )
        return jnp.where(arm == 0, drawn, np.random.default_rng(0).random())

    oracle = Simulator(sample, 2, UNIT, chunk_size=16)
    means = afe.baselines.uniform(jnp.sum, oracle, key=KEY, max_pulls=400).means
    assert means[0] == pytest.approx(0.5, abs=0.07)
    assert means[1] == np.random.default_rng(0).random()


def own(draw):
    return type("Own", (Oracle,), {"n": 2, "noise": afe.noise.SubGaussian(1), "draw": draw})()


def test_your_own_oracle_may_not_draw_from_numpy():
    with pytest.raises(TypeError, match="draw changes from call to call"):
        mean(own(lambda self, key, counts: Batch(mean=RNG.normal(size=2) / counts**0.5)))


@pytest.mark.parametrize(
    "run",
    [
        mean,
        lambda oracle: afe.baselines.mc_ucb(jnp.sum, oracle, key=KEY, max_pulls=9),
        lambda oracle: afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.1),
    ],
)
def test_a_complex_batch_is_refused(run):
    with pytest.raises(TypeError, match="must be real"):
        run(own(lambda self, key, counts: Batch(mean=1j * counts)))


@pytest.mark.parametrize(
    "values",
    [[1, 2j], np.array([1, 2j]), np.array([1, np.complex64(2j)], object), pd.Series([1, 2j])],
)
def test_complex_data_is_refused_wherever_it_enters(values):
    for call in (
        lambda: Population(values, [0, 1]),
        lambda: afe.oracles.Gaussian(values),
        lambda: afe.oracles.Bernoulli(values),
        lambda: afe.oracles.MatVec([values], [1, 1], UNIT),
        lambda: afe.oracles.MatVec(np.eye(2), values, UNIT),
        lambda: afe.noise.Bounded(0, values),
        lambda: afe.theory.gain(jnp.sum, values),
    ):
        with pytest.raises(TypeError, match="must hold real numbers"):
            call()
