"""An index past the end, which JAX would clamp, is refused; one that is masked is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import afe_jax as afe
from afe_jax._inputs.objective import bind

NEXT = np.arange(3) + 1


@jax.custom_jvp
def fourth(mu):
    return mu[3]


fourth.defjvp(lambda primals, tangents: (fourth(*primals), tangents[0].sum()))

PAST_THE_END = {
    "constant": lambda mu: mu[3],
    "array": lambda mu: mu[NEXT].sum(),
    "take": lambda mu: jnp.take(mu, 3),
    "take_along_axis": lambda mu: jnp.take_along_axis(mu, NEXT, 0).sum(),
    "arange": lambda mu: mu[jnp.arange(4)[::-1]].sum(),
    "remainder": lambda mu: mu[jnp.arange(5) % 4].sum(),
    "quotient": lambda mu: mu[jnp.arange(8) // 2].sum(),
    "cumsum": lambda mu: mu[jnp.cumsum(jnp.ones(3, int))].sum(),
    "second axis": lambda mu: mu.reshape(1, 3)[0, 3],
    "row, then entry": lambda mu: jnp.outer(mu, mu)[3][0],
    "derived array": lambda mu: jnp.exp(mu)[3],
    "constant array": lambda mu: jnp.ones(3)[3] * mu[0],
    "weighted": lambda mu: np.array([0.5, 1, 2]) @ mu[NEXT],
    "beside a zero weight": lambda mu: np.array([0, 1, 2.0]) @ mu[NEXT],
    "times weights with a zero": lambda mu: (mu[NEXT] * np.array([1, 0, 2])).max(),
    "computed weights": lambda mu: jax.nn.softmax(jnp.arange(3.0)) @ mu[NEXT],
    "average": lambda mu: jnp.average(mu[NEXT], weights=np.array([0, 1, 1])),
    "sparse matrix": lambda mu: (np.eye(3) @ mu[NEXT])[2],
    "long weights": lambda mu: np.arange(3e5) @ mu[np.tile(NEXT, 10**5)],
    "beside a masked entry": lambda mu: jnp.where(NEXT > 1, mu[NEXT], 0).sum(),
    "kept by a slice": lambda mu: jnp.exp(mu[NEXT])[1:].sum(),
    "kept by an index": lambda mu: jnp.append(mu, mu[NEXT])[np.array([0, 5])].sum(),
    "kept by a row": lambda mu: jnp.outer(mu[NEXT], mu).sum(axis=1)[2],
    "kept by a loop": lambda mu: lax.scan(lambda x, y: (x + y, x), 0.0, mu[NEXT])[0],
    "index of an index": lambda mu: np.array([0, 1, 1]) @ mu[jnp.arange(3)[NEXT]],
    "set": lambda mu: mu.at[3].set(0).sum(),
    "add": lambda mu: mu.at[NEXT[2:]].add(1).sum(),
    "subtract": lambda mu: mu.at[3].subtract(1).sum(),
    "divide": lambda mu: mu.at[3].divide(2).sum(),
    "power": lambda mu: mu.at[3].power(2).sum(),
    "where": lambda mu: jnp.where(mu[0] > 0, mu[3], 0),
    "cond": lambda mu: lax.cond(mu[0] > 0, lambda: mu[3], lambda: mu[1]),
    "fori_loop": lambda mu: lax.fori_loop(0, 4, lambda i, total: total + mu[i], 0.0),
    "map": lambda mu: lax.map(lambda i: mu[i], NEXT).sum(),
    "vmap": lambda mu: jax.vmap(lambda i: jnp.asarray(mu)[i])(NEXT).sum(),
    "jit": lambda mu: jax.jit(lambda x: x[3])(mu),
    "checkpoint": jax.checkpoint(lambda mu: mu[3]),
    "custom derivative": fourth,
}

# With μ = (1, 2, 4).
HARMLESS = {
    "from the end": (lambda mu: mu[-3], 1),
    "slice": (lambda mu: mu[1:9].sum(), 6),
    "clip": (lambda mu: mu.at[3].get(mode="clip"), 4),
    "fill": (lambda mu: mu.at[NEXT].get(mode="fill", fill_value=0).sum(), 6),
    "wrap": (lambda mu: jnp.take(mu, 4, mode="wrap"), 2),
    "where": (lambda mu: jnp.where(NEXT < 3, mu[NEXT], 0).sum(), 6),
    "zero weight": (lambda mu: np.array([1.0, 1, 0]) @ mu[NEXT], 6),
    "computed zero weight": (lambda mu: jnp.sqrt(jnp.array([1.0, 4, 0])) @ mu[NEXT], 10),
    "zero weight, later": (lambda mu: (np.array([1, 1, 0]) * (mu[NEXT] ** 2 + 1)).sum(), 22),
    "sparse matrix": (lambda mu: (np.eye(3) @ mu[NEXT])[1], 4),
    "other row": (lambda mu: jnp.outer(mu[NEXT], mu).sum(axis=1)[0], 14),
    "index of an index": (lambda mu: np.array([1, 1, 0]) @ mu[jnp.arange(3)[NEXT]], 6),
    "overwritten": (lambda mu: mu[NEXT].at[2].set(0).sum(), 6),
    "cut off": (lambda mu: mu[NEXT][:2].sum(), 6),
    "unused": (lambda mu: (mu[3], mu[0])[1], 1),
    "padded write": (lambda mu: mu.at[NEXT].set(0, mode="drop").sum(), 1),
    "dropped segment": (lambda mu: jax.ops.segment_sum(mu, NEXT, 3).sum(), 3),
    "last carry": (lambda mu: lax.scan(lambda x, i: (mu[i], x), mu[0], NEXT)[1].sum(), 7),
    "guarded": (
        lambda mu: lax.map(lambda i: lax.cond(i < 3, lambda: mu[i], lambda: 0.0), NEXT).sum(),
        6,
    ),
    "interp": (lambda mu: jnp.interp(5.0, jnp.arange(3.0), mu), 4),
    "repeat": (lambda mu: jnp.repeat(mu, np.array([1, 0, 2])).sum(), 9),
    "roll": (lambda mu: jnp.roll(mu, 5)[0], 2),
}


@pytest.mark.parametrize("name", PAST_THE_END)
def test_an_index_past_the_end_is_refused(name):
    with pytest.raises(IndexError, match="index 3 of an axis of length 3"):
        bind(PAST_THE_END[name], 3)


@pytest.mark.parametrize("name", HARMLESS)
def test_an_index_that_does_no_harm_is_let_through(name):
    f, value = HARMLESS[name]
    assert jax.jit(bind(f, 3).__call__)(np.array([1.0, 2, 4])) == value


def test_a_negative_index_and_one_in_args_are_named():
    with pytest.raises(IndexError, match="index -4 "):
        bind(lambda mu: mu[-4], 3)
    for index in (5, [0, 5], np.array([5]), jnp.array(5)):
        with pytest.raises(IndexError, match="index 5 "):
            bind(lambda mu, index: mu[index].sum(), 3, args=(index,))


def test_a_value_past_a_samples_last_is_refused():
    with pytest.raises(IndexError, match=r"index 2 .* length 2.*shape \(5, 2\)"):
        afe.theory.gain(lambda mu: mu[:, 2].sum(), np.ones((5, 2)))


def test_gradient_range_refuses_it_too():
    with pytest.raises(IndexError, match="index 3 "):
        afe.bounds.Interval().gradient_range(lambda mu: mu[3], np.zeros(3), np.ones(3))


def test_it_is_refused_under_a_callers_jit():
    with pytest.raises(IndexError, match="index 3 "):
        jax.jit(lambda: bind(PAST_THE_END["computed weights"], 3))()
