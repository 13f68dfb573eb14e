"""Spots samples that come twice: from a generator that was copied, or a cell that was run again."""

import hashlib
import math
import zlib
from collections import Counter

import numpy as np

_LEAST_SURPRISAL = 40  # nats: two independent draws agree with probability exp(−this) at most
_LEAST_BYTES = 28  # of the compressed ups and downs, which sorted or periodic data stay below
_PREFIXES = (16, 64, 256, 1024, 4096)


def digest_whole(arm: int, samples: np.ndarray) -> int | None:
    """A hash of samples that chance would not repeat; None if it might."""
    start = samples[: _PREFIXES[-1]]
    return _digest(arm, samples) if _is_unlikely(start) and _looks_shuffled(start) else None


def digest_start(arm: int, samples: np.ndarray) -> int | None:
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
    """No law gives a sequence more probability than its own frequencies do."""
    counts = Counter(_as_numbers(samples).tolist()).values()
    return sum(count * math.log(len(samples) / count) for count in counts) > _LEAST_SURPRISAL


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
