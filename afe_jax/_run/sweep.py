"""Runs instances in vmapped chunks that are sharded over the devices."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from afe_jax._inputs import checks, labels
from afe_jax._inputs.objective import as_data
from afe_jax._jaxpr.fingerprint import calls_outside_xla
from afe_jax._jaxpr.traced import Traced, trace, without_jit
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_array
from afe_jax._run.checkpoint import Checkpoint, as_numpy, is_key, map_results
from afe_jax.result import warn_on_fault

_AXIS = "instances"
_BATCH_SIZE = 256
_LEAST_PER_THREAD = 64  # instances, below which starting each kernel is most of the work
# With a thread on each core, XLA gains nothing by splitting a kernel among them. Its default
# vector width, 256 bits, leaves half of AVX-512 idle.
_IN_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
_call, _call_in_thread = (jax.jit(Traced.__call__, compiler_options=x) for x in (None, _IN_THREAD))


def sweep(
    run: Callable[[jax.Array, Any], Any],
    inputs: object,
    *,
    key: object,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Any:
    """Call `run(key, input)` for each input along the leading axis of a pytree.

    Instance i gets `jax.random.fold_in(key, i)`, whatever the chunks and the devices; a key
    of another kind is first turned into a Threefry key. Under
    `jax.distributed`, make the same call on every host; each gets all the results.

    Args:
        run: a JAX function that returns a `Result`, or any other pytree of arrays.
        batch_size: the instances in flight at once, rounded up to a multiple of the devices. By
            default 256, or on a GPU as many as half its memory holds. A CPU's cores share them.
        checkpoint: a folder in which to keep each finished chunk, and from which to resume.
        progress: whether to show a bar.

    Returns:
        The outputs, stacked along a leading axis, as NumPy arrays. Random keys stay JAX's.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([1.0])
    >>> run = lambda key, epsilon: afe.estimate(lambda mu: mu[0], oracle, key=key, epsilon=epsilon)
    >>> afe.sweep(run, [0.1, 0.01], key=jax.random.key(0), progress=False).ok
    array([ True,  True])
    """
    from tqdm.auto import tqdm  # slow to import

    if not callable(run):
        raise TypeError(f"run must be a function run(key, input), but got {run!r:.80}.")
    given_key, key, inputs = key, checks.as_key(key), as_data(labels.align("inputs", inputs))
    if checks.is_traced(key, inputs):
        raise TypeError("afe.sweep does not work under jit or vmap. Use jax.vmap(run) there.")
    key_data = np.asarray(jax.random.key_data(key))
    count = _count_instances(inputs)
    mesh = Mesh(np.array(jax.devices()), (_AXIS,))

    def chunk(size: int, start: int, stop: int) -> Any:
        # Padding repeats the last instance, so every chunk shares one compilation.
        indices = np.minimum(start + np.arange(size), stop - 1)
        parts = indices, jax.tree.map(lambda x: x[indices], inputs)
        return jax.tree.map(lambda x: _shard(x, mesh), parts)

    def prepare(wanted: int) -> tuple[int, int, Traced, jax.stages.Compiled]:
        """The threads that share a batch, the size of each one's chunk, and its program."""
        threads = max(min(_free_cores(), min(wanted, count) // _LEAST_PER_THREAD), 1)
        size = -(-min(wanted, count) // (threads * mesh.size)) * mesh.size
        example = key_data, *chunk(size, 0, 1)
        traced = trace(partial(_run_chunk, without_jit(run), mesh), (), *example)
        threads = 1 if calls_outside_xla(traced.program.jaxpr) else threads
        call = _call_in_thread if threads > 1 else _call
        return threads, size, traced, call.lower(traced, *example).compile()

    wanted = _BATCH_SIZE if batch_size is None else checks.as_count("batch_size", batch_size)
    threads, chunk_size, traced, program = prepare(wanted)
    if batch_size is None and (memory := _device_memory()):
        use = program.memory_analysis()
        assert use is not None
        used = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        fits = max(chunk_size * memory // (2 * used), 1)
        # Another size compiles again, which must save several batches to be worth it.
        if fits < chunk_size or min(fits, count) > 4 * chunk_size:
            batches = -(-count // fits)
            threads, chunk_size, traced, program = prepare(-(-count // batches))

    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def compute(start: int, stop: int) -> Any:
        with jax.enable_x64(x64):  # a caller's `with` does not reach other threads
            outputs = program(traced, key_data, *chunk(chunk_size, start, stop))
        return jax.tree.map(lambda x: as_numpy(x)[: stop - start], outputs)

    store = None if checkpoint is None else Checkpoint(checkpoint, given_key, inputs)
    chunks, done = ([], 0) if store is None else store.restore(compute)
    hidden = not progress or jax.process_index() > 0
    starts = range(done, count, chunk_size)
    stops = [min(start + chunk_size, count) for start in starts]
    with ExitStack() as stack:
        bar = stack.enter_context(tqdm(total=count, initial=done, unit=" runs", disable=hidden))
        stack.callback((pool := ThreadPoolExecutor(threads)).shutdown, cancel_futures=True)
        found = (pool.map if threads > 1 else map)(compute, starts, stops)
        for start, stop, outputs in zip(starts, stops, found, strict=True):
            chunks.append(outputs)
            if store is not None:
                store.add(start, stop, outputs)
            bar.update(stop - start)

    outputs = jax.tree.map(_join, program.out_info, *chunks)
    map_results(warn_on_fault, outputs)
    return outputs


def _join(example: Any, *parts: np.ndarray) -> Array:
    whole = np.concatenate(parts)
    if not is_key(example):
        return whole
    impl = jax.random.key_impl(jnp.zeros((), example.dtype))
    return jax.random.wrap_key_data(jnp.asarray(whole), impl=impl)


def _free_cores() -> int:
    """XLA spreads little of a batch over a CPU's cores, so threads share it out instead."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _device_memory() -> int | None:
    """The bytes of the smallest GPU. None on a CPU, and on several hosts, which must all agree."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    return min(limits) if jax.process_count() == 1 and min(limits) else None


def _shard(array: Array, mesh: Mesh) -> jax.Array:
    """Give each of this host's devices its part."""
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])


def _count_instances(inputs: object) -> int:
    leaves = jax.tree.leaves(inputs)
    lengths = [len(leaf) if is_array(leaf) and leaf.ndim else 0 for leaf in leaves]
    if len(set(lengths)) != 1 or lengths[0] == 0:
        raise ValueError(
            "inputs must hold numeric arrays with one leading axis of the same length, at least "
            f"1, but their shapes are {[np.shape(leaf) for leaf in leaves]!s:.200}. "
            "Leave out of inputs what all instances share, and let run close over it."
        )
    return lengths[0]


def _run_chunk(
    run: Callable[..., Any],
    mesh: Mesh,
    _: object,
    key_data: jax.Array,
    indices: Array,
    inputs: object,
) -> Any:
    def on_device(key_data: jax.Array, indices: Array, inputs: object) -> Any:
        key = jax.random.wrap_key_data(key_data, impl=checks.KEY_IMPL)
        outputs = jax.vmap(lambda i, x: run(jax.random.fold_in(key, i), x))(indices, inputs)
        return jax.lax.all_gather(outputs, _AXIS, tiled=True)

    # Each device runs its own loop, so none waits for another until the chunk ends.
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False
    )
    return sharded(key_data, indices, inputs)
