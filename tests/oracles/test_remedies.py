"""Each refusal of an oracle or a noise model is met, and each remedy that it names is followed."""

from concurrent.futures import Executor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.noise import Bounded, SubGaussian, Unknown
from afe_jax.oracles import (
    Batch,
    Callback,
    Categorical,
    Gaussian,
    Items,
    MatMul,
    MatVec,
    Oracle,
    Population,
    Simulator,
)
from tests.support import KEY, holds

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

UNIT, THREE, RNG = Bounded(0, 1), afe.noise.Categorical(3), np.random.default_rng(0)
ROW, PAIR, COVARIANCE = [1.0, 2.0, 3.0], [[1.0, 2.0]], np.array([[1, 0.5], [0.5, 1]])
ROOT, HALVES = np.linalg.cholesky(COVARIANCE), np.full(2, 0.5)


def simulated(sample, noise=UNIT):
    return Simulator(sample, 2, noise, chunk_size=32)


def called(sample=lambda arm, count: RNG.random(count), noise=UNIT, **options):
    return Callback(sample, 2, noise, progress=False, **options)


def own(draw, noise=UNIT):
    return type("Own", (Oracle,), {"n": 2, "noise": noise} | ({"draw": draw} if draw else {}))()


def constant(mean, noise=UNIT):
    return own(lambda self, key, counts: Batch(mean=mean, sum_squares=0 * mean), noise)


def coin(key, arm):
    return jax.random.uniform(key)


def estimate(oracle):
    def total(mu):
        return sum(leaf.sum() for leaf in jax.tree.leaves(mu))

    return afe.baselines.uniform(total, oracle, key=KEY, max_pulls=400).value


def paired(covariance, *scale):
    return Gaussian(PAIR, *scale, covariance=covariance)


def table(values, noise=None):
    return Population(values, np.arange(len(values)) % 2, noise)


# By the words of the advice: what builds an oracle, the input that it refuses, and each remedy.
WHEN_BUILT = {
    "Bounded.*or.*SubGaussian": (lambda x: called(noise=x), 1, UNIT, SubGaussian(1)),
    "different names, or their number": (
        lambda x: called(noise=afe.noise.Categorical(x)),
        ["a", "a"],
        ["a", "b"],
        2,
    ),
    "with no like=.*declare afe.noise.Bounded": (
        lambda x: called(**x),
        {"noise": THREE, "like": HALVES},
        {"noise": THREE},
        {"noise": UNIT, "like": HALVES},
    ),
    r"function sample\(arm, count": (called, 0.5, lambda arm, count: np.ones(count)),
    r"function sample\(key, arm": (simulated, 0.5, coin),
    "concurrent.futures.Executor": (lambda x: called(executor=x), 4, Executor()),
    "leave out executor": (lambda x: called(executor=x, whole_round=True), Executor(), None),
    "give scale": (lambda x: Gaussian(HALVES, **x), {"covariance": COVARIANCE}, {"scale": 2}),
    r"shape \(2, 2\), or \(1, 2, 2\)": (paired, np.eye(3), COVARIANCE, [COVARIANCE]),
    "np.diag": (paired, HALVES, np.diag(HALVES)),
    "np.cov": (paired, ROOT, np.cov(RNG.random((9, 2)).T)),
    "leave out scale": (lambda x: paired(COVARIANCE, *x), [2], []),
    r"as \[value\]": (Gaussian, {"a": 1, "b": 2}, {"a": [1], "b": [2]}),
    r"as \[probs\]": (Categorical, HALVES, [HALVES]),
    r"as \[row\]": (lambda A: MatVec(A, ROW, Unknown()), ROW, [ROW]),
    "use afe.oracles.MatVec": (lambda kind: kind(ROOT, HALVES, Unknown()), MatMul, MatVec),
    "by the rows of A": (
        lambda rows: MatMul(np.ones((rows, 1)), np.ones((1, 2**14)), Unknown()),
        2**14,
        2,
    ),
    "Declare a range": (partial(table, ROW), UNIT, Bounded(0, 3)),
    "one label per value": (partial(Population, ROW), [0, 1], [0, 1, 1]),
    "Drop those rows or fill": (table, [1, None, 3], [1, 3], ROW),
    "Drop or replace": (table, [1, np.inf, 3], [1, 3], ROW),
    "each row's class, or a 1": (partial(table, noise=THREE), np.ones((2, 3)), [0, 2], np.eye(3)),
}


@pytest.mark.parametrize("advice", WHEN_BUILT)
def test_an_oracle_is_built_once_the_advice_is_followed(advice):
    build, refused, *remedies = WHEN_BUILT[advice]
    with pytest.raises((TypeError, ValueError), match=advice):
        build(refused)
    for remedy in remedies:
        assert build(remedy).n > 0


def noisy_callback(key, arm):
    def draw(seed):
        return np.random.default_rng(np.asarray(seed)).random()

    number, seed = jax.ShapeDtypeStruct((), float), jax.random.key_data(key)
    return jax.pure_callback(draw, number, seed, vmap_method="sequential")


# Likewise: an oracle that a run refuses, and mended ones whose means add up to 1.
WHEN_RUN = {
    "Draw from the key": (simulated(lambda key, arm: coin(KEY, arm)), simulated(coin)),
    "jax.random from the key": (simulated(lambda key, arm: RNG.random()), simulated(coin)),
    "Pass it the key": (
        simulated(lambda key, arm: jax.pure_callback(RNG.random, jax.typeof(0.5))),
        simulated(noisy_callback),
    ),
    "index only JAX arrays": (
        simulated(lambda key, arm: [0.4, 0.6][arm]),
        simulated(lambda key, arm: jnp.array([0.4, 0.6])[arm]),
    ),
    "n = 2 is right, and that the array": (
        simulated(lambda key, arm: jnp.ones(1)[arm]),
        Simulator(lambda key, arm: jnp.ones(1)[arm], 1, UNIT, chunk_size=32),
        simulated(lambda key, arm: jnp.eye(2)[0, arm]),
    ),
    "imaginary part as two values": (
        simulated(lambda key, arm: 0.2 + 0.3j),
        simulated(lambda key, arm: {"real": 0.2, "imaginary": 0.3}),
    ),
    r"must define draw\(key, counts": (own(None), constant(HALVES)),
    r"Batch\(mean=": (own(lambda self, key, counts: HALVES), constant(HALVES)),
    "parts as two values": (constant(HALVES * 1j), constant(np.full((2, 2), 0.25))),
    "in a unit that": (constant(1e200 * HALVES, Bounded(0, 1e200)), constant(HALVES)),
}


@pytest.mark.parametrize("advice", WHEN_RUN)
def test_a_run_works_once_the_advice_is_followed(advice):
    refused, *remedies = WHEN_RUN[advice]
    with pytest.raises((TypeError, ValueError, IndexError, NotImplementedError), match=advice):
        estimate(refused)
    for remedy in remedies:
        assert estimate(remedy) == pytest.approx(1, abs=0.1)


def test_a_callback_takes_the_plain_python_that_a_simulator_cannot():
    shared = partial(jax.pure_callback, RNG.random, jax.typeof(0.5))
    for sample in (lambda *_: RNG.random(), lambda *_: shared(), lambda _, arm: [0.5, 0.5][arm]):
        with pytest.raises(TypeError, match=r"use afe.oracles.Callback"):
            estimate(simulated(sample))
    oracle = called()
    with pytest.raises(ValueError, match=r"Pass it to afe.estimate first"):
        oracle.resume()
    with pytest.raises(
        TypeError, match=r"Pass it to afe.estimate.*afe.threshold or afe.paper.*Simul"
    ):
        oracle.draw(KEY, np.ones(2))
    assert holds(afe.estimate(jnp.sum, oracle, epsilon=0.2), 1) and oracle.resume().ok
    assert afe.threshold(jnp.sum, oracle, 0.5).decision == 1


def test_classes_come_from_your_own_oracle_as_shares_or_from_a_simulator_as_codes():
    with pytest.raises(ValueError, match=r"shares of the classes, of shape \(2, 3\).*its code"):
        estimate(constant(HALVES, THREE))
    for oracle in (constant(np.eye(3)[:2], THREE), simulated(lambda key, arm: arm, THREE)):
        assert estimate(oracle) == 2


def test_a_simulator_whose_samples_changed_shape_is_built_again():
    shape = []

    def sample(key, arm):
        return jnp.full(shape, 0.25)

    oracle = simulated(sample)
    shape.append(2)
    with pytest.raises(ValueError, match="Build a new Simulator"):
        estimate(oracle)
    assert estimate(simulated(sample)) == 1


@pytest.mark.parametrize("build", [table, partial(Items, noise=Bounded(0, 3))])
def test_a_table_is_built_outside_jit(build):
    with pytest.raises(TypeError, match="Build it outside jit"):
        jax.jit(build)(np.array(ROW))
    oracle = build(np.array(ROW))
    assert jax.jit(lambda x: x.draw(KEY, x.sizes).mean @ x.sizes)(oracle) == 6


def test_a_matrix_with_too_many_columns_is_split(monkeypatch):
    monkeypatch.setattr("afe_jax.oracles._finite.MAX_ROWS", 2)
    with pytest.raises(ValueError, match="Split it into blocks"):
        MatVec([ROW], ROW, Unknown())
    assert sum(estimate(MatVec([x], x, Unknown())) for x in (ROW[:2], ROW[2:])) == 14
