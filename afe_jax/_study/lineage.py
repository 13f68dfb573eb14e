"""Whether a study holds all the samples in a file, so that saving over it loses nothing.

Each time that a study is made, loaded or copied, a branch of it begins. A study counts the changes
to its samples on each branch that it descends from, which is known as a version vector.
"""

import hashlib
import os
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from afe_jax._inputs import keys


class Lineage:
    def __init__(self, changes: Mapping[str, int] | None = None) -> None:
        """A new branch, after these `changes` on others."""
        # A new study lists a branch at once, so that its descendants can be seen to be related.
        self.changes = {secrets.token_hex(6): 0} if changes is None else dict(changes)
        self.branch = secrets.token_hex(6)

    def count_change(self) -> None:
        branch = f"{self.branch}.{os.getpid()}"  # a forked process is a branch too
        self.changes[branch] = self.changes.get(branch, 0) + 1

    def includes(self, changes: Mapping[str, int]) -> bool:
        return all(self.changes.get(branch, 0) >= count for branch, count in changes.items())


def changes_in(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    """A file from before format 4 counts as one change, on a branch named for its contents."""
    if "changes" in header:
        return header["changes"]
    contents = b"".join(arrays[name].tobytes() for name in sorted(arrays))
    return {hashlib.sha256(contents).hexdigest()[:12]: 1}


def has_rows_of(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> bool:
    """Whether each row that has a value in `theirs` has the same in `ours`. Both are entries."""
    if "items.told" not in ours or "items.told" not in theirs:
        return False
    places = keys.find(*(own["items.names"][own["items.told"]] for own in (ours, theirs)))
    return bool((places >= 0).all()) and np.array_equal(
        ours["items.values"][places], theirs["items.values"]
    )


def is_replica(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> bool:
    """Whether the entries are the same, as when a seeded script is run again."""
    return all(
        name in theirs and np.asarray(entry).tobytes() == theirs[name].tobytes()
        for name, entry in ours.items()
    ) and not any(name.startswith(("reserve.", "fresh.")) for name in theirs.keys() - ours.keys())
