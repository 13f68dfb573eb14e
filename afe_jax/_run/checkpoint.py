"""A sweep's finished chunks: a folder with one archive for each."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat
from afe_jax._run import files
from afe_jax._version import __version__
from afe_jax.result import Diagnosis, Result

# Format 1 has no means and no diagnosis in a Result. Format 2 does not name dtypes such as
# bfloat16, has no `approximate` in a diagnosis, and its runs read finite oracles in another order.
FORMAT = 3
_KIND = "sweep checkpoint"


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], key: object, inputs: object) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(
                f"checkpoint must be a folder, but {folder} is a file. Pick a new path."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        self.fingerprint = _fingerprint((key, inputs))

    def restore(self, compute: Callable[[int, int], Any]) -> tuple[list[Any], int]:
        """The saved chunks, and the number of instances in them."""
        chunks, done, releases = [], 0, set()
        while (path := self._path(done)).exists():
            header, arrays = files.read_archive(path, _KIND, FORMAT)
            if header["fingerprint"] != self.fingerprint:
                raise self._refusal("other inputs or another key")
            chunks.append((header["version"], [arrays[str(index)] for index in range(len(arrays))]))
            done = header["stop"]
            releases.add((header["release"], header["version"]))
        _check_hosts_agree(done)
        if not chunks:
            return [], 0

        # Code cannot be compared, so run the first instance again. Releases may differ in how
        # they sample, so then only the shapes have to match.
        again = compute(0, 1)
        restored = [self._rebuild(again, *chunk) for chunk in chunks]
        pairs = zip(jax.tree.leaves(again), jax.tree.leaves(restored[0]), strict=True)
        if releases == {(__version__, FORMAT)} and not all(_agree(a, b[:1]) for a, b in pairs):
            raise self._refusal("a run function that gave other results")
        return restored, done

    def _rebuild(self, example: object, version: int, saved: list[np.ndarray]) -> Any:
        kept = map_results(partial(_as_in_format, version), example)
        leaves, layout = jax.tree.flatten(kept)
        if [x.shape[1:] for x in leaves] != [x.shape[1:] for x in saved]:
            raise self._refusal("a run function that gave other results")
        pairs = zip(leaves, saved, strict=True)
        saved = [old.view(new.dtype) if old.dtype.name[:4] == "void" else old for new, old in pairs]
        return map_results(_completed, jax.tree.unflatten(layout, saved), example)

    def add(self, start: int, stop: int, outputs: object) -> None:
        if jax.process_index() == 0:
            header = {"fingerprint": self.fingerprint, "stop": stop, "release": __version__}
            arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(outputs))}
            files.write_archive(self._path(start), _KIND, FORMAT, header, arrays)

    def _path(self, start: int) -> Path:
        return self.folder / f"from-{start:09d}.npz"

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} was made for {cause}. Give a new folder, or delete "
            "this one to start again."
        )


def is_key(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def as_numpy(array: Any) -> np.ndarray:
    """Random keys become their data, as NumPy has no dtype for them."""
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def map_results(change: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(
        lambda x, *rest: change(x, *rest) if isinstance(x, Result) else x,
        *trees,
        is_leaf=lambda x: isinstance(x, Result),
    )


def _as_in_format(version: int, result: Result) -> Result:
    if version == 1:
        return replace(result, means=None, diagnosis=None)
    if version == 2 and result.diagnosis is not None:
        return replace(result, diagnosis=replace(result.diagnosis, approximate=None))
    return result


def _completed(result: Result, example: Result) -> Result:
    """Mark what an older format did not keep as not known."""

    def unknown(like: np.ndarray) -> np.ndarray:
        return np.full((len(result.pulls), *like.shape[1:]), np.nan)

    means = jax.tree.map(unknown, example.means) if result.means is None else result.means
    if example.diagnosis is None:
        return replace(result, means=means)
    diagnosis = result.diagnosis or Diagnosis(
        doubts=np.where(result.certified, 0, Caveat.NOT_RECORDED).astype(np.int32),
        suspects=np.zeros(result.pulls.shape, bool),
        forecast=unknown(np.asarray(example.status)),
    )
    if diagnosis.approximate is None:
        diagnosis = replace(diagnosis, approximate=unknown(example.diagnosis.approximate))
    return replace(result, means=means, diagnosis=diagnosis)


def _agree(new: np.ndarray, saved: np.ndarray) -> bool:
    if new.dtype != saved.dtype or not jnp.issubdtype(new.dtype, jnp.inexact):
        return new.dtype == saved.dtype and np.array_equal(new, saved)
    tolerance = float(jnp.finfo(new.dtype).eps) ** 0.5
    new, saved = new.astype(complex), saved.astype(complex)
    return np.allclose(new, saved, rtol=tolerance, atol=tolerance**2, equal_nan=True)


def _fingerprint(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.ascontiguousarray(as_numpy(leaf))
        digest.update(f"{array.dtype.name}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _check_hosts_agree(done: int) -> None:
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        if np.ptp(process_allgather(np.int64(done))):
            raise ValueError("The hosts see different checkpoints. Give a folder that they share.")
