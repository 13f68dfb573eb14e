"""The baselines against plain sequential readings of their rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts.problems import weighted_sum
from tests.support import KEY, keys, over_keys

RNG = np.random.default_rng(0)
A = RNG.normal([[3], [-2], [0.1], [0]], 1, (4, 60)) / 60
MATVEC = afe.oracles.MatVec(A, np.ones(60), afe.noise.SubGaussian(1))
SAMPLES = np.asarray(MATVEC.read_in_order(KEY))


def pull_greedily(index, first, budget):
    pulls = np.full(4, first)
    while pulls.sum() < min(budget, A.size):
        indices = [index(i, SAMPLES[i, :t]) if t < 60 else -np.inf for i, t in enumerate(pulls)]
        pulls[np.argmax(indices)] += 1
    return pulls, np.array([SAMPLES[i, :t].mean() for i, t in enumerate(pulls)])


@pytest.mark.parametrize("name", ["usual", "printed"])
def test_optimism(name):
    def index(_, x):
        t, bonus = len(x), np.log(100) ** 0.5
        return (abs(x.mean()) + bonus / t**0.5 if name == "usual" else x.mean() + bonus / t) / t

    for budget in (4, 5, 37, 150, 239, 1000):
        result = afe.baselines.optimism(MATVEC, key=KEY, max_pulls=budget, index=name)
        pulls, means = pull_greedily(index, 1, budget)
        assert result.pulls.tolist() == pulls.tolist()
        assert result.value == pytest.approx(np.sum(means**2 - (1 - pulls / 60) / pulls))


def test_mc_ucb():
    weights = np.array([1, -3, 0.2, 2])

    def index(arm, x):
        return abs(weights[arm]) * (x.std() + 2 * 0.5 / len(x) ** 0.5) / len(x)

    result = afe.baselines.mc_ucb(
        weighted_sum, MATVEC, key=KEY, max_pulls=150, beta=0.5, args=(weights,)
    )
    pulls, means = pull_greedily(index, 2, 150)
    assert result.pulls.tolist() == pulls.tolist() and not result.certified
    assert result.value == pytest.approx(weights @ means)


@pytest.mark.parametrize(
    "oracle", [afe.oracles.Bernoulli([0.5, 0.01], 1, 3), afe.oracles.Gaussian([2, 0], [1, 0.2])]
)
def test_mc_ucb_nears_the_best_error(oracle):
    run = over_keys(
        lambda key: afe.baselines.mc_ucb(jnp.sum, oracle, key=key, max_pulls=4000, beta=1)
    )
    error = np.sqrt(np.mean((run(keys(400)).value - oracle.means.sum()) ** 2))
    assert error == pytest.approx(oracle.scale.sum() / 4000**0.5, rel=0.12)


def test_uniform_gives_what_small_arms_cannot_take_to_the_rest():
    table = afe.oracles.Population(np.arange(43), [0] * 20 + [1] * 3 + [2] * 20)
    for budget, pulls in [(7, [3, 2, 2]), (20, [9, 3, 8]), (99, [20, 3, 20])]:
        result = afe.baselines.uniform(jnp.sum, table, key=KEY, max_pulls=budget)
        assert result.pulls.tolist() == pulls
    assert result.value == pytest.approx(9.5 + 21 + 32.5)


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="linear f"):
        afe.baselines.mc_ucb(jnp.prod, MATVEC, key=KEY, max_pulls=10)
    with pytest.raises(ValueError, match="at most 1e"):
        afe.baselines.mc_ucb(jnp.sum, MATVEC, key=KEY, max_pulls=1e12)
    with pytest.raises(TypeError, match="MatVec"):
        afe.baselines.optimism(afe.oracles.Gaussian([1]), key=KEY, max_pulls=10)
    oracle = afe.oracles.Gaussian([1])
    traced = jax.jit(
        lambda budget: afe.baselines.mc_ucb(jnp.sum, oracle, key=KEY, max_pulls=budget)
    )
    assert traced(1e18).status == afe.Status.INVALID_ARGUMENT


def test_optimism_is_exact_once_its_rows_are_used_up():
    oracle = afe.oracles.MatVec(np.ones((2, 1000)), np.full(1000, 1e-3), afe.noise.SubGaussian(1))
    result = afe.baselines.optimism(oracle, key=KEY, max_pulls=2000)
    assert result.ok and result.value == pytest.approx(2, rel=1e-12)
