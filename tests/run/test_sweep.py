import signal
import socket
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._run import sweep as sweeping
from tests.support import KEY, ROOT, assert_same_run, finish, start_python
from tests.sweep_worker import INPUTS, run

WORKER = ROOT / "tests" / "sweep_worker.py"


def sweep(run=run, inputs=INPUTS, key=KEY, **options):
    return afe.sweep(run, inputs, key=key, progress=False, **{"batch_size": 8, **options})


@pytest.mark.slow
def test_results_are_those_of_single_runs_whatever_the_chunks():
    result = sweep()
    assert result.ok.all() and result.pulls.shape == (21, 5)
    assert_same_run(result, sweep(batch_size=100))
    last = run(jax.random.fold_in(KEY, 20), jax.tree.map(lambda x: x[20], INPUTS))
    assert_same_run(last, jax.tree.map(lambda x: x[20], result))


def test_one_failed_instance_does_not_spoil_the_rest():
    inputs = jax.tree.map(np.copy, INPUTS)
    inputs["probs"][3, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="1 × NONFINITE"):
        result = sweep(inputs=inputs)
    assert_same_run(*jax.tree.map(lambda x: np.delete(x, 3, axis=0), (result, sweep())))


def cheap(key, x):
    return {"draw": x + jax.random.uniform(key), "index": x.astype(int)}


@pytest.fixture
def threads(monkeypatch):
    """Those that have sent a chunk off, as if there were four cores."""
    seen, shard = set(), sweeping._shard
    monkeypatch.setattr(sweeping, "_free_cores", lambda: 4)
    monkeypatch.setattr(sweeping, "_shard", lambda *x: seen.add(threading.get_ident()) or shard(*x))
    return seen


def test_threads_share_a_batch_and_keep_the_order(threads, tmp_path):
    inputs = np.arange(1000.0)
    alone = sweep(cheap, inputs, batch_size=100)
    assert len(threads) == 1
    for _ in range(2):  # the second resumes
        shared = sweep(cheap, inputs, batch_size=None, checkpoint=tmp_path)
        jax.tree.map(np.testing.assert_array_equal, shared, alone)
    assert len(threads) > 1 and len(list(tmp_path.iterdir())) == 16  # 4 × 64 are in flight


def test_threads_keep_the_float64_of_the_callers_scope(threads):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = sweep(lambda _, x: x + 1e-12, np.ones(300), batch_size=None)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert len(threads) > 1 and np.all(found == 1 + 1e-12)


@pytest.mark.parametrize("outside", ["LAPACK", "Python"])
def test_code_outside_xla_is_entered_from_one_thread(threads, outside):
    def run(_, x):
        if outside == "LAPACK":
            return jnp.linalg.cholesky(x * jnp.eye(2))[0, 0]
        return jax.pure_callback(np.sqrt, x, x, vmap_method="expand_dims")

    np.testing.assert_allclose(sweep(run, np.full(300, 4.0), batch_size=None), 2)
    assert len(threads) == 1


def test_an_interrupt_drops_the_chunks_that_have_not_begun(threads, monkeypatch, tmp_path):
    begun, shard = [], sweeping._shard
    interrupted = threading.Event()

    def held_back(array, mesh):
        begun.append(array[0])
        if array[0] > 0:
            interrupted.wait(30)
        return shard(array, mesh)

    def shut_down(pool, original=sweeping.ThreadPoolExecutor.shutdown, **options):
        original(pool, wait=False, **options)
        interrupted.set()
        original(pool)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sweeping, "_shard", held_back)
    monkeypatch.setattr(sweeping.ThreadPoolExecutor, "shutdown", shut_down)
    monkeypatch.setattr(sweeping.Checkpoint, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sweep(cheap, np.arange(6400.0), batch_size=None, checkpoint=tmp_path)
    assert max(begun) <= 4 * 64


def test_a_checkpoint_resumes_with_any_batch_size(tmp_path, capsys):
    whole = sweep(cheap, list(range(21)), checkpoint=tmp_path)
    (tmp_path / "from-000000016.npz").unlink()
    kept = (tmp_path / "from-000000008.npz").stat().st_mtime_ns
    resumed = afe.sweep(cheap, list(range(21)), key=KEY, batch_size=3, checkpoint=tmp_path)
    np.testing.assert_equal(resumed, whole)
    assert (tmp_path / "from-000000008.npz").stat().st_mtime_ns == kept
    assert "16/21" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    [
        {"inputs": np.arange(1.0, 10)},
        {"inputs": np.arange(10.0)},
        {"key": jax.random.key(1)},
        {"run": lambda key, x: cheap(key, x + 0.5)},
        {"run": lambda key, x: x},
    ],
)
def test_a_checkpoint_of_another_sweep_is_refused_and_kept(tmp_path, change):
    settings = {"run": cheap, "inputs": np.arange(9.0), "checkpoint": tmp_path}
    whole = sweep(**settings)
    with pytest.raises(ValueError, match="was made for"):
        sweep(**{**settings, **change})
    np.testing.assert_equal(sweep(**settings), whole)


def test_checkpoint_format_1_opens():
    folder = ROOT / "tests" / "fixtures" / "sweep-format-1"
    result = sweep(lambda key, x: 2 * x, np.arange(9.0), checkpoint=folder)
    assert result.tolist() == list(range(0, 18, 2))
    with pytest.raises(ValueError, match="other inputs"):
        sweep(lambda key, x: 2 * x, np.arange(8.0), checkpoint=folder)


@pytest.mark.parametrize("inputs", [[], 3.0, (np.ones(2), np.ones(3)), np.ones(0), ["a", "b"]])
def test_inputs_need_one_leading_axis(inputs):
    with pytest.raises(ValueError, match="leading axis"):
        sweep(cheap, inputs)


def test_keys_and_oracles_can_be_inputs():
    oracles = jax.vmap(afe.oracles.Gaussian)(jnp.arange(6.0).reshape(3, 2))
    inputs = oracles, jax.random.split(KEY, 3)
    means = sweep(lambda _, x: x[0].draw(x[1], jnp.full(2, 1e12)).mean, inputs)
    np.testing.assert_allclose(means, np.arange(6).reshape(3, 2), atol=1e-4)


def assert_matches_this_process(path):
    expected = sweep()
    with np.load(path) as saved:
        np.testing.assert_array_equal(saved["pulls"], expected.pulls)
        np.testing.assert_allclose(saved["value"], expected.value, rtol=1e-12)


@pytest.mark.end_to_end
def test_four_devices_and_a_kill_and_resume(tmp_path):
    options = WORKER, "--out", tmp_path / "out.npz", "--checkpoint", tmp_path / "chunks"
    finish(start_python(*options, "--devices", 2, "--die-after", 8), returncode=-signal.SIGKILL)
    assert len(list((tmp_path / "chunks").iterdir())) == 1
    assert finish(start_python(*options, "--devices", 4)).strip() == "4 devices"
    assert_matches_this_process(tmp_path / "out.npz")


@pytest.mark.end_to_end
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = WORKER, "--port", port, "--checkpoint", tmp_path / "chunks"
    hosts = [start_python(*options, "--rank", i, "--out", tmp_path / f"{i}.npz") for i in (0, 1)]
    try:
        for rank, host in enumerate(hosts):
            assert "2 devices" in finish(host)
            assert_matches_this_process(tmp_path / f"{rank}.npz")
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_no_kind_of_key_makes_results_depend_on_the_chunks(impl):
    one, many, other = (
        sweep(cheap, np.zeros(4), jax.random.key(seed, impl=impl), batch_size=size)["draw"]
        for seed, size in ((0, 1), (0, 4), (1, 4))
    )
    assert one.tolist() == many.tolist() and len({*one, *other}) == 8


def test_rbg_keys_give_the_same_run_alone_and_under_vmap():
    def value(key):
        return afe.baselines.uniform(
            jnp.sum, afe.oracles.Gaussian([0.0]), key=key, max_pulls=1
        ).value

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    np.testing.assert_allclose(jax.vmap(value)(keys), [value(key) for key in keys], rtol=1e-12)


def test_outputs_of_any_dtype_survive_a_checkpoint(tmp_path):
    def typed(key, x):
        kinds = "bfloat16", "float8_e5m2", "float8_e4m3fn", "float16", "int4", "bool", "complex64"
        keys = {"key": key, "rbg": jax.random.key(x.astype(int), impl="rbg")}
        return {kind: x.astype(kind) for kind in kinds} | keys

    inputs = np.arange(7.0)
    expected = jax.vmap(lambda x: typed(jax.random.fold_in(KEY, x.astype(int)), x))(inputs)
    for _ in range(2):
        outputs = sweep(typed, inputs, batch_size=4, checkpoint=tmp_path)
        for name, output in outputs.items():
            assert output.dtype == expected[name].dtype and (expected[name] == output).all(), name
        (tmp_path / "from-000000004.npz").unlink()
