"""A result that is not certified says why, and doing what it says gives a proof."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.oracles import Bernoulli, Gaussian
from tests.support import KEY, only_quick

UNIT = afe.noise.Bounded(0, 1)


def product(mu):
    return jnp.exp(mu[0] * mu[1])


def matvec(noise=UNIT, **options):
    return afe.oracles.MatVec(np.full((2, 8), 1 / 16), np.ones(8), noise, **options)


def paper(entry_point=afe.paper.estimate, f=jnp.sum, oracle=None, **options):
    oracle = oracle or Gaussian([0.3, 0.2], 0.1)
    return entry_point(f, oracle, key=KEY, epsilon=0.5, lipschitz=3, **options)


def ours(entry_point=afe.estimate, f=jnp.sum, oracle=None, **options):
    return entry_point(f, oracle or Bernoulli([0.3, 0.2]), key=KEY, max_pulls=1000, **options)


def scores(noise, **options):
    values = np.concatenate([np.full(30, 0.5), np.linspace(0.1, 0.9, 30)])
    return afe.analyze(jnp.sum, values, np.arange(60) // 30, noise, **options)


def heteroskedastic(entry_point, **options):
    if entry_point is afe.estimate:
        return ours(**options)
    return paper(entry_point, **options)


JOINT = {"f": product, "stopping": "joint", "bounds": afe.bounds.Lipschitz(3)}
# What each caveat says: a call, the options that give only that caveat, and those that mend it.
CAVEATS = {
    "which can miss a narrow peak": (paper, {"f": product}, {"bounds": afe.bounds.Interval()}),
    "table's unseen rows": (
        paper,
        {"oracle": matvec(afe.noise.SubGaussian(1))},
        {"oracle": matvec(UNIT)},
    ),
    "depend on each other": (paper, {"oracle": matvec(shared_order=True)}, {"oracle": matvec()}),
    "practical tuning has no theorem": (paper, {"tuning": "practical"}, {"tuning": "proved"}),
    "joint stopping rule": (paper, JOINT, {"stopping": "coordinatewise"}),
    "bounds are for independent draws": (
        heteroskedastic,
        {"entry_point": afe.paper.estimate_heteroskedastic, "oracle": matvec()},
        {"entry_point": afe.estimate},
    ),
    "baseline gives no interval": (
        ours,
        {"entry_point": afe.baselines.uniform},
        {"entry_point": afe.estimate},
    ),
    "simulating the experiment": (ours, {"guarantee": "bootstrap"}, {"guarantee": "proved"}),
    "normal approximation": (ours, {"guarantee": "normal"}, {"guarantee": "proved"}),
}


@pytest.mark.parametrize("reason", only_quick(CAVEATS, ["baseline gives no interval"]))
def test_a_caveat_is_printed_and_its_remedy_gives_a_proof(reason):
    call, options, remedy = CAVEATS[reason]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result, mended = call(**options), call(**options | remedy)
    (caveat,) = result.caveat.splitlines()
    assert not result.certified and reason in caveat
    assert "(not certified)" in str(result) and f"Caveat: {caveat}" in str(result)
    assert mended.certified and mended.caveat == "" and "Caveat" not in str(mended)


@pytest.mark.end_to_end
def test_a_declared_range_mends_equal_samples():
    with pytest.warns(RuntimeWarning, match="Equal samples came from arm 0,"):
        assert not scores(afe.noise.UnknownGaussian(), guarantee="proved").certified
    assert "arm 0 were equal" in scores(afe.noise.Unknown()).caveat
    assert "were equal" not in scores(UNIT).caveat
    assert scores(afe.noise.Bounded([0.5, 0], [0.5, 1]), guarantee="proved").certified


@pytest.mark.end_to_end
def test_corollary_1_doubts_a_large_bias():
    oracle = Gaussian(np.zeros(4000))
    result = afe.paper.estimate_squared_norm(oracle, key=KEY, epsilon=1000, tuning="practical")
    assert np.sum(1 / result.pulls) > 500 and "subtracted a bias" in result.caveat
    assert afe.estimate(lambda mu: mu @ mu, oracle, key=KEY, epsilon=1000).certified


def test_a_batch_has_the_caveats_of_its_runs():
    good, bad = ours(), ours(afe.baselines.uniform)
    batch = jax.tree.map(lambda *runs: np.stack(runs), good, bad)
    assert batch.caveat == bad.caveat and "2 runs, 1 certified" in str(batch)
