"""The compiled programs: their size, and what a GPU is given."""

import re

import jax
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._jaxpr import caches
from afe_jax._numerics import samplers, sums
from afe_jax._run import sweep
from scripts.tools.entry_points import ENTRY_POINTS, as_sweep, float_scatter_adds
from tests.support import KEY, only_quick

# Compile time follows these counts of StableHLO operations. They leave a tenth for JAX to change.
# Raise one only for a feature that this very call uses.
MOST_OPERATIONS = {
    "sum": 4600,
    "squared norm": 3700,
    "soft maximum": 7100,
    "normal": 4200,
    "betting": 8200,
    "several outputs": 6500,
    "threshold": 4100,
    "Items": 6100,
    "algorithm 1": 2500,
}


def count_operations(program):
    """Leave out the inside of JAX's normal quantile, which is six times as long in 0.12."""
    functions = [text for text in program.split("func.func ") if "@z_score" not in text[:20]]
    return len(re.findall(r'= "?stablehlo\.', "".join(functions)))


@pytest.mark.parametrize("name", only_quick(ENTRY_POINTS, ["sum", "soft maximum", "Items"]))
def test_a_sweep_is_small_and_lowers_for_cuda_with_repeatable_sums_and_no_host_callback(name):
    function, arguments = as_sweep(ENTRY_POINTS[name], jax.devices()[0], 16, 100)
    traced = function.trace(*arguments)
    for_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in for_gpu and float_scatter_adds(for_gpu) == 0
    calls = re.findall(r"custom_call\W*(\w*)", for_gpu)
    assert all(call.startswith("cusolver_") for call in calls), calls  # these run on the GPU
    if name in MOST_OPERATIONS:
        assert count_operations(traced.lower().as_text()) <= MOST_OPERATIONS[name]


def test_a_float_scatter_add_is_seen():
    add = jax.jit(sums.add_at).lower(np.zeros(3), np.array([0, 0]), np.ones(2))
    assert float_scatter_adds(add.as_text()) == 1


def take_the_gpus_branches(monkeypatch):
    def choose(*operands, default, cpu):
        taken.append(getattr(default, "func", default).__name__)
        return default(*operands)

    taken = []
    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    return taken


@pytest.mark.parametrize("size", [3, 50])
def test_a_gpu_adds_by_index_as_numpy_does(size, monkeypatch):
    rng = np.random.default_rng(0)
    totals, index, terms = rng.random((size, 2)), rng.integers(3, size=20), rng.random((20, 2))
    index[0], terms[0], terms[1, 0] = size, np.nan, np.inf
    expected = totals.copy()
    np.add.at(expected, index[1:], terms[1:])
    take_the_gpus_branches(monkeypatch)
    np.testing.assert_allclose(jax.jit(lambda *x: sums.add_at(*x))(totals, index, terms), expected)


@pytest.mark.end_to_end
def test_a_gpu_draws_what_a_cpu_does(monkeypatch):
    counts = np.floor(np.geomspace(1, 1e12, 2000))
    table = afe.oracles.Population(np.arange(200_000) % 17, np.arange(200_000) % 2)

    def draws():
        def draw(counts):
            batch = table.draw(KEY, np.array([90_001, 5]))
            return (
                samplers.binomial(KEY, counts, 0.3 + 0 * counts),
                samplers.chisquare(KEY, counts),
                batch.mean,
                batch.sum_squares,
            )

        with caches.bypassed():  # which may hold the other branch
            return jax.jit(draw)(counts)

    on_cpu = draws()
    taken = take_the_gpus_branches(monkeypatch)
    for found, expected in zip(draws(), on_cpu, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert taken.count("_all_at_once") == 2 and "_add_in_order" in taken


@pytest.mark.parametrize(("memory", "batch"), [(None, 256), (10**9, 5000), (10**6, 63)])
def test_a_sweeps_batch_fills_half_of_a_gpus_memory(memory, batch, monkeypatch, tmp_path):
    monkeypatch.setattr(sweep, "_device_memory", lambda: memory)
    monkeypatch.setattr(sweep, "_free_cores", lambda: 1)
    rows = np.arange(5e6).reshape(5000, 1000)  # 8,000 bytes each
    found = afe.sweep(lambda _, row: row[0], rows, key=KEY, checkpoint=tmp_path, progress=False)
    np.testing.assert_array_equal(found, rows[:, 0])
    assert len(list(tmp_path.iterdir())) == pytest.approx(np.ceil(5000 / batch), rel=0.03)
