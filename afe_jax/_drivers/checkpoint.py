"""A sweep's finished chunks: a folder with one archive for each."""

import hashlib
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._drivers import files

FORMAT = 1
_KIND = "sweep checkpoint"


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], key: jax.Array, inputs: Any) -> None:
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
            chunks.append([arrays[str(index)] for index in range(len(arrays))])
            done = header["stop"]
            releases.add(header["release"])
        _check_hosts_agree(done)
        if not chunks:
            return [], 0

        # Code cannot be compared, so run the first instance again. Releases may differ in how
        # they sample, so then only the shapes have to match.
        again, layout = jax.tree.flatten(compute(0, 1))
        first = [leaf[:1] for leaf in chunks[0]]
        same = [x.shape for x in again] == [x.shape for x in first]
        if same and releases == {_release()}:
            same = all(map(_agree, again, first))
        if not same:
            raise self._refusal("a run function that gave other results")
        return [jax.tree.unflatten(layout, chunk) for chunk in chunks], done

    def add(self, start: int, stop: int, outputs: Any) -> None:
        if jax.process_index() == 0:
            header = {"fingerprint": self.fingerprint, "stop": stop, "release": _release()}
            arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(outputs))}
            files.write_archive(self._path(start), _KIND, FORMAT, header, arrays)

    def _path(self, start: int) -> Path:
        return self.folder / f"from-{start:09d}.npz"

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} was made for {cause}. Give a new folder, or delete "
            "this one to start again."
        )


def _agree(new: np.ndarray, saved: np.ndarray) -> bool:
    tolerance = np.finfo(new.dtype).eps ** 0.5 if new.dtype.kind in "fc" else 0
    return np.allclose(new, saved, rtol=tolerance, atol=tolerance**2, equal_nan=True)


def _fingerprint(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.ascontiguousarray(leaf)
        digest.update(f"{array.dtype.name}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _release() -> str:
    try:
        return metadata.version("afe-jax")
    except metadata.PackageNotFoundError:  # run from a checkout
        return "unknown"


def _check_hosts_agree(done: int) -> None:
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        if np.ptp(process_allgather(np.int64(done))):
            raise ValueError("The hosts see different checkpoints. Put it on a shared file system.")
