"""Versioned archives of arrays: NumPy's .npz with a JSON header, atomic and without pickle."""

import contextlib
import json
import os
import re
import secrets
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

_HEADER = "header"
_ATTEMPTS = 8


class NewerFormat(ValueError):
    """A file that a later release wrote."""


class _Entries(dict[str, Any]):
    def __init__(self, path: str | os.PathLike[str], entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.path = path

    def __missing__(self, name: str) -> Any:
        raise _damaged(self.path, f"it has no {name}")


def _damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore it from a copy.")


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    check: Callable[[], None] = lambda: None,
) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one.

    `check` may raise to keep the old file. No other save replaces that file after it was checked.
    """
    path = Path(os.path.realpath(os.path.expanduser(path)))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: create the folder {path.parent} first.")
    entries: dict[str, Any] = {name: np.asarray(x) for name, x in arrays.items()}
    if unfit := [name for name, array in entries.items() if array.dtype.hasobject]:
        raise TypeError(
            f"Cannot save {path}, as {unfit[0]} is not numbers, dates or plain text, and could not "
            "be read back. Convert it. Any earlier file is unchanged."
        )
    # NumPy's format cannot name the dtypes that JAX adds, such as bfloat16.
    dtypes = {name: x.dtype.name for name, x in entries.items() if x.dtype.isbuiltin == 2}
    entries |= {name: entries[name].view(f"V{entries[name].itemsize}") for name in dtypes}
    entries[_HEADER] = json.dumps({**header, "kind": kind, "version": version, "dtypes": dtypes})
    for attempt in range(_ATTEMPTS):
        start = time.monotonic()
        with contextlib.suppress(FileNotFoundError):  # another save removed the scratch file
            return _replace(path, entries, check)
        time.sleep((time.monotonic() - start) * 2**attempt * (1 + secrets.randbelow(100) / 50))
    raise OSError(f"Cannot save {path}, as other programs keep saving to it. Give another path.")


def _replace(path: Path, entries: Mapping[str, Any], check: Callable[[], None]) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            _inherit_access(path, scratch)
            _remove_other_scratch(path, scratch)
            check()
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
        _sync_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _remove_other_scratch(path: Path, own: Path) -> None:
    """This clears what killed saves left. It also stands in for a lock, which could be left held:
    a save that is under way loses its scratch file, and so has to check and write again."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]{{32}}\.tmp")
    with contextlib.suppress(OSError):  # a folder may forbid listing, or removing others' files
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            if name != own.name:
                path.with_name(name).unlink(missing_ok=True)


def _inherit_access(old: Path, new: Path) -> None:
    """Done before any data is written, so that a private file is never readable."""
    if old.exists():
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):  # only root may give a file away
                os.chown(new, -1, old.stat().st_gid)
                os.chown(new, old.stat().st_uid, -1)
        with contextlib.suppress(OSError):  # some mounted drives have no modes
            shutil.copymode(old, new)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int, header_only: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a `kind` archive in format `version` or older."""
    foreign = ValueError(f"{path} is not an afe_jax {kind} file. Check the path.")
    with open(os.path.expanduser(path), "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as entries:
                header = json.loads(str(entries[_HEADER]))
                arrays = {k: entries[k] for k in entries if k != _HEADER and not header_only}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise _damaged(path, error) from None
        except (KeyError, ValueError):
            raise foreign from None
    is_ours = isinstance(header, dict) and header.get("kind") == kind
    if not (is_ours and isinstance(header.get("version"), int)):
        raise foreign
    if header["version"] > version:
        raise NewerFormat(
            f"{path} is in format {header['version']}, newer than this release reads "
            f"({version}). Upgrade afe-jax."
        )
    dtypes = header.get("dtypes", {})
    arrays |= {name: arrays[name].view(jnp.dtype(dtypes[name])) for name in dtypes.keys() & arrays}
    return _Entries(path, header), _Entries(path, arrays)
