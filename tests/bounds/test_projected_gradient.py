"""The search against closed forms and a dense grid."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from tests.support import only_quick

SEARCH = afe.bounds.ProjectedGradient()


def test_closed_forms_at_any_scale():
    low, high = np.array([-1.0, 2.0, -3.0, 0.5]), np.array([2.0, 2.0, -1.0, 0.6])
    matrix = np.sin(np.arange(16.0)).reshape(4, 4)
    hessian = matrix + matrix.T
    for unit in (1.0, 1e-9, 1e9):
        found = SEARCH.gradient_range(lambda y, m: y @ m @ y, unit * low, unit * high, matrix)
        center, reach = hessian @ (low + high) / 2, np.abs(hessian) @ (high - low) / 2
        np.testing.assert_allclose(found, unit * np.array([center - reach, center + reach]))


def test_separable_extrema_inside_the_box_and_a_change_of_sign():
    found = SEARCH.gradient_range(lambda y: jnp.sum(y**3), [-1, 0.5, -2], [2, 1, -1])
    np.testing.assert_allclose(found, [[0, 0.75, 3], [12, 3, 12]], atol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: jnp.sin(2 * y[0] + y[1]) * jnp.cos(y[1]),
        lambda y: jnp.exp(-(y[0] ** 2) - 2 * (y[1] - 0.3) ** 2),
        lambda y: jax.nn.logsumexp(3 * y) + y[0] / (3 + y[1]),
    ],
)
def test_agrees_with_a_dense_grid(f):
    low, high = [-1.2, -0.9], [1.0, 1.4]
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 500).T), axis=-1).reshape(-1, 2)
    gradients = jax.jit(jax.vmap(jax.grad(f)))(grid)
    expected = [gradients.min(axis=0), gradients.max(axis=0)]
    np.testing.assert_allclose(SEARCH.gradient_range(f, low, high), expected, atol=2e-3)


@pytest.mark.end_to_end
def test_memory_is_linear_in_n():
    def scratch(n):
        search = jax.jit(lambda low: SEARCH.gradient_range(jax.nn.logsumexp, low, low + 1))
        return search.lower(np.zeros(n)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(6400) < 11 * scratch(640)


def test_a_declared_separable_f_gives_the_same_range():
    def f(y):  # separable, but not in a way that is detected
        return jnp.sum(jnp.sin(np.eye(2) @ y))

    declared = afe.bounds.ProjectedGradient(separable=True).gradient_range(f, [-1, 1], [1, 4])
    np.testing.assert_allclose(declared, [[np.cos(1), -1], [1, np.cos(1)]], atol=1e-6)


def through_a_ref(y):
    ref = jax.new_ref(jnp.zeros(3))
    ref[...] = y**2
    return ref[...].sum() + y[0]


@pytest.mark.parametrize(
    ("f", "affine", "separable"),
    [
        (lambda y: np.arange(3.0) @ y / 2 + y[1:].mean() - 4, True, True),
        (lambda y: jnp.sum(jnp.exp(y) * y) + y @ y, False, True),
        (lambda y: y[0] * y[1], False, False),
        (lambda y: jnp.sum(y) ** 2, False, False),
        (lambda y: jnp.sum(y * y[::-1]), False, False),
        (lambda y: jnp.sum(1 / y), False, True),
        (lambda y: jnp.sum(jnp.where(y > 0, y, 0)), False, True),
        (lambda y: y.astype(int).sum() * 1.0, False, True),
        (lambda y: jax.lax.stop_gradient(y).sum(), False, False),
        (lambda y: y.at[0].apply(jnp.sin).sum(), False, False),
        (through_a_ref, False, False),
    ],
)
def test_structure_is_never_overstated(f, affine, separable):
    structure = bind(f, 3).structure
    assert (structure.affine, structure.separable) == (affine, separable)


def test_a_bad_box_is_refused():
    with pytest.raises(ValueError, match="no greater than high"):
        SEARCH.gradient_range(jnp.sum, [1.0], [0.0])
    with pytest.raises(ValueError, match="shape"):
        SEARCH.gradient_range(jnp.sum, [1.0], [2.0, 3.0])


OPTIMIZERS = {"adam": optax.adam(0.1), "rprop": optax.rprop(0.1), "lbfgs": optax.lbfgs()}


@pytest.mark.parametrize("name", only_quick(OPTIMIZERS, ["adam"]))
def test_any_optimizer_finds_an_extremum_inside_the_box(name):
    search = afe.bounds.ProjectedGradient(starts=3, steps=80, optimizer=OPTIMIZERS[name])
    found = search.gradient_range(lambda y: jnp.sin(y).sum(), [-0.3], [2.0])
    np.testing.assert_allclose(found, [[np.cos(2)], [1]], atol=1e-4)


def test_the_optimizer_that_is_given_is_the_one_that_steps():
    search = afe.bounds.ProjectedGradient(starts=3, optimizer=optax.set_to_zero())
    _, most = search.gradient_range(lambda y: jnp.sin(y).sum(), [-0.3], [2.0])
    assert most == pytest.approx(np.cos(0.3))  # the best of the starts


def test_what_is_no_optimizer_is_refused():
    with pytest.raises(TypeError, match=r"optax.adam\(0.3\)"):
        afe.bounds.ProjectedGradient(optimizer=optax.adam)
