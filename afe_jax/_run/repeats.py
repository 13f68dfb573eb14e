"""Spots samples that come twice: from a generator that was copied, or a cell that was run again."""

import hashlib
import math
import zlib
from collections import Counter, defaultdict

import numpy as np

_LEAST_SURPRISAL = 40  # nats: two independent draws agree with probability exp(−this) at most
_LEAST_BYTES = 28  # of the compressed ups and downs, which sorted or periodic data stay below
_PREFIXES = (16, 64, 256, 1024, 4096)


class Echoes:
    """Watches a run's calls for samples that are not fresh, even if each call is too short to tell.

    A generator that is seeded in each call starts all of an arm's calls alike, and one draw times
    `count` makes a call constant. Each suspicion lasts until a call goes against it.
    """

    def __init__(self, may_be_constant: bool) -> None:
        self.digests: set[int] = set()
        self.longest: dict[int, np.ndarray] = {}
        self.repeated = {"start": _Tally()}
        if not may_be_constant:
            self.repeated["constant"] = _Tally()

    def are_heard_in(self, arm: int, samples: np.ndarray) -> bool:
        if (digest := _digest_start(arm, samples)) in self.digests:
            return True
        if digest is not None:
            self.digests.add(digest)
        if not self.repeated:
            return False
        new = _as_numbers(samples[: _PREFIXES[-1]])
        old = self.longest.get(arm, new[:0])
        self.longest[arm] = max(old, new.copy(), key=len)
        pairs = {"start": (new[: len(old)], old[: len(new)]), "constant": (new[1:], new[0])}
        for kind in list(self.repeated):
            if not np.all(np.equal(*pairs[kind])):
                del self.repeated[kind]
            elif kind == "start" and _is_sorted(new):
                continue  # sorted calls may well begin alike
            elif self.repeated[kind].add(arm, pairs[kind][0]) > _LEAST_SURPRISAL:
                return True
        return False


class _Tally:
    """The surprisal of all the values that were foretold."""

    def __init__(self) -> None:
        self.counts, self.surprisal = defaultdict[int, Counter[float]](Counter), 0.0

    def add(self, arm: int, values: np.ndarray) -> float:
        before = _surprisal(self.counts[arm])
        self.counts[arm].update(values.tolist())
        self.surprisal += _surprisal(self.counts[arm]) - before
        return self.surprisal


def digest_whole(arm: int, samples: np.ndarray) -> int | None:
    """A hash of samples that chance would not repeat; None if it might."""
    start = samples[: _PREFIXES[-1]]
    return _digest(arm, samples) if _is_unlikely(start) and _looks_shuffled(start) else None


def _digest_start(arm: int, samples: np.ndarray) -> int | None:
    """The same for the first samples, which a copied generator repeats whatever the count."""
    for start in (samples[:length] for length in _PREFIXES):
        if len(start) < _PREFIXES[0]:
            break
        if _is_unlikely(start) and (len(start) == _PREFIXES[0] or _looks_shuffled(start)):
            return _digest(arm, start) if not _is_sorted(start) else None
        if len(start) == len(samples):
            break
    return None


def _is_unlikely(samples: np.ndarray) -> bool:
    return _surprisal(Counter(_as_numbers(samples).tolist())) > _LEAST_SURPRISAL


def _surprisal(counts: Counter[float]) -> float:
    """No law gives a sequence more probability than its own frequencies do."""
    total = counts.total()
    return sum(count * math.log(total / count) for count in counts.values())


def _looks_shuffled(samples: np.ndarray) -> bool:
    steps = np.sign(np.diff(_as_numbers(samples))).astype(np.int8)
    return not _is_sorted(samples) and len(zlib.compress(steps.tobytes())) >= _LEAST_BYTES


def _is_sorted(samples: np.ndarray) -> bool:
    numbers = _as_numbers(samples).tolist()
    return sorted(numbers) in (numbers, numbers[::-1])


def _as_numbers(samples: np.ndarray) -> np.ndarray:
    if samples.ndim == 1:
        return samples
    rows = samples.reshape(len(samples), -1)
    return (rows * np.sqrt(np.arange(1, rows.shape[1] + 1))).sum(axis=1)


def _digest(arm: int, samples: np.ndarray) -> int:
    data = np.int64(arm).tobytes() + np.ascontiguousarray(samples).tobytes()
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), signed=True)
