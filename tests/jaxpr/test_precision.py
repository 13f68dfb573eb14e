"""Rounding inside f, extreme units, and 64-bit numbers in a scope."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax.oracles import Gaussian
from tests.support import KEY, holds, only_quick

WEIGHTS, MEANS = np.array([1.1, 2.3]), np.array([1000.123456, 2000.654321])
DOT = sum(Fraction(w) * Fraction(m) for w, m in zip(WEIGHTS, MEANS, strict=True))
GAP = Fraction(MEANS[0]) - Fraction(MEANS[1])


def gap(mu, start):
    return (start + mu)[0] - (start + mu)[1]


def in_loop(mu):
    return jax.lax.fori_loop(0, 1, lambda _, x: gap(mu, 1.7e12), 0.0)


@pytest.mark.parametrize(
    ("f", "exact", "most"),
    [
        (lambda mu: WEIGHTS @ mu, DOT, 1e-10),
        (lambda mu: jnp.dot(WEIGHTS, mu, preferred_element_type=jnp.float32), DOT, 1e-2),
        (lambda mu: WEIGHTS @ mu.astype(jnp.float32).astype(float), DOT, 1e-2),
        (lambda mu: WEIGHTS @ mu.astype(jnp.bfloat16).astype(float), DOT, 300),
        (lambda mu: WEIGHTS @ jax.lax.reduce_precision(mu, 8, 10), DOT, 30),
        (lambda mu: gap(mu, 1.7e12), GAP, 0.1),
        (lambda mu: jax.jit(gap)(mu, 1.7e12), GAP, 0.1),
        (lambda mu: jax.checkpoint(gap)(mu, 1.7e12), GAP, 0.1),
        (lambda mu: jax.lax.cond(mu[0] > 0, lambda: gap(mu, 1.7e12), lambda: 0.0), GAP, 0.1),
        (in_loop, GAP, 0.1),
        (lambda mu: jax.lax.map(lambda start: gap(mu, start), np.array([1, 1.7e12]))[1], GAP, 0.1),
        (lambda mu: jnp.diff(jnp.cumsum(jnp.r_[1.7e12, mu[0] - mu[1]]))[0], GAP, 0.1),
        (lambda mu: jnp.r_[1.7e12, mu[0], -mu[1], -1.7e12].sum(), GAP, 0.1),
        (lambda mu: jnp.r_[1.7e12, mu, 1.7e12] @ np.array([1.0, 1, -1, -1]), GAP, 0.1),
    ],
)
def test_the_pad_covers_the_rounding_inside_f_and_little_more(f, exact, most):
    value, pad = jax.jit(lambda f, y: (f(y), f.rounding_error(y)))(bind(f, 2), MEANS)
    assert abs(Fraction(float(value)) - exact) <= float(pad) <= most


def test_large_constants_that_cancel_widen_the_interval_or_stop_the_run():
    def run(epsilon):
        oracle = Gaussian([0.3, 0.1], 0.01)
        return afe.estimate(gap, oracle, key=KEY, epsilon=epsilon, args=(1.7e12,))

    assert (coarse := run(0.1)).ok and holds(coarse, 0.2)
    with pytest.warns(RuntimeWarning, match="BELOW_PRECISION.*constants that cancel"):
        fine = run(1e-5)
    assert holds(fine, 0.2) and fine.total_pulls < 10


def test_a_product_in_float32_is_not_taken_for_affine():
    assert bind(lambda mu: WEIGHTS @ mu, 2).structure.affine
    f = bind(lambda mu: jnp.dot(WEIGHTS, mu, preferred_element_type=jnp.float32), 2)
    assert not f.structure.affine and f.precision == np.finfo(np.float32).eps


@pytest.mark.filterwarnings("ignore:Input type is incompatible")  # JAX 0.12.2 deprecates the call
def test_a_product_that_is_rounded_to_integers_is_refused():
    with pytest.raises(TypeError, match="rounded to integers"):
        bind(lambda mu: jnp.dot(WEIGHTS, mu, preferred_element_type=jnp.int64), 2)


@pytest.mark.parametrize("precision", ["bfloat16", "F32_F32_F32"])
def test_a_global_matmul_precision_reaches_no_product(precision):
    def run(key):
        oracle = Gaussian(np.ones((2, 2)), covariance=np.eye(2), known_scale=False)
        return afe.estimate(lambda mu: WEIGHTS @ mu @ mu[0], oracle, key=key, epsilon=0.1)

    with jax.default_matmul_precision(precision):
        lines = jax.jit(run).lower(KEY).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def in_gaussian_units(entry_point, known_scale=True):
    def run(unit):
        oracle = Gaussian([unit, 2 * unit], unit, known_scale)
        return entry_point(jnp.sum, oracle, unit)

    return run


def by_study(noise, unit):
    study = afe.Study(jnp.sum, 2, noise, epsilon=0.1 * unit)
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell(arm, unit * (1 + arm + np.resize([-0.5, 0.5], count)))
    return study.result


def by_simulator(unit):
    def sample(unit, key, arm):
        return unit * (1 + arm + jax.random.normal(key))

    sample = jax.tree_util.Partial(sample, np.array(unit))
    oracle = afe.oracles.Simulator(sample, 2, afe.noise.UnknownGaussian(), chunk_size=256)
    return afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.1 * unit)


IN_UNITS = {
    "estimate": in_gaussian_units(
        lambda f, oracle, unit: afe.estimate(f, oracle, key=KEY, epsilon=0.1 * unit), False
    ),
    "algorithm 2": in_gaussian_units(
        lambda f, oracle, unit: afe.paper.threshold(f, oracle, 2.9 * unit, key=KEY)
    ),
    "uniform": in_gaussian_units(
        lambda f, oracle, unit: afe.baselines.uniform(f, oracle, key=KEY, max_pulls=1e4)
    ),
    "Study": lambda unit: by_study(afe.noise.Bounded(0, 4 * unit), unit),
    "Study of unknown scale": lambda unit: by_study(afe.noise.UnknownGaussian(), unit),
    "Simulator of unknown scale": by_simulator,
    "units of f alone": lambda unit: afe.estimate(
        lambda mu, unit: unit * mu.sum(), Gaussian([1.0, 2.0]), key=KEY, rtol=0.03, args=(unit,)
    ),
}


@pytest.mark.parametrize("name", only_quick(IN_UNITS, ["estimate", "uniform"]))
def test_extreme_units_change_nothing_but_the_units(name):
    tiny, huge = (IN_UNITS[name](unit) for unit in (2.0**-600, 2.0**900))
    assert tiny.ok and huge.ok and tiny.pulls.tolist() == huge.pulls.tolist()
    assert 100 < tiny.total_pulls < 1e6
    assert tiny.value * 2.0**600 == huge.value / 2.0**900 == pytest.approx(3, abs=0.1)
    assert holds(tiny, 3 * 2.0**-600) and holds(huge, 3 * 2.0**900)


@pytest.mark.parametrize("unit", [1e-160, 1e200])
def test_theory_is_the_same_in_any_units(unit):
    scale = [unit, 3 * unit]
    assert afe.theory.gain(jnp.sum, [0, 0], scale) == pytest.approx(1.25)
    limit = afe.theory.limit(jnp.sum, [0, 0], scale, unit / 10, 0.05)
    assert limit == pytest.approx((1.959964 * 40) ** 2)


def test_a_scope_of_64_bits_is_enough_and_results_can_be_read_outside_it():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"with jax.enable_x64\(True\):"):
            Gaussian([1.0])
        with jax.enable_x64(True):
            oracle = Gaussian([1e9 + 1, 2.0])
            result = afe.baselines.uniform(jnp.sum, oracle, key=KEY, max_pulls=1e13)
            study = afe.Study(jnp.sum, 2, afe.noise.SubGaussian(0), epsilon=1e-3)
            study.tell(0, [1e9 + 1])
            study.tell(1, [2.0])
        assert result.total_pulls == 10**13 and result.ok
        assert "10,000,000,000,000 samples" in str(result)
        assert float(result.value) == pytest.approx(1e9 + 3, abs=1e-4)
        assert study.done and float(study.result.value) == 1e9 + 3
