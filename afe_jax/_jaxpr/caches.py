"""Gets past the traces that JAX has cached, without letting its cache grow."""

import contextlib
import itertools
from collections.abc import Iterator

import jax

_EVICT_EVERY = 32  # occasions, as that reads the whole cache
_context, _count = jax.make_user_context(), itertools.count(1)  # part of JAX's cache keys


class _Occasion:
    """Equal only to itself, so what is cached under it is never found again."""


@contextlib.contextmanager
def bypassed() -> Iterator[None]:
    """Inside this, JAX traces every function anew."""
    if next(_count) % _EVICT_EVERY == 0:
        _evict()
    with _context(_Occasion()):
        yield


def _evict() -> None:
    """JAX's cache of traces has no size limit. If a new JAX has moved it, only memory is lost."""
    with contextlib.suppress(ImportError, AttributeError, LookupError, TypeError):
        from jax._src.interpreters.partial_eval import trace_to_jaxpr as cache

        for reference, context, *_ in cache.cache_keys():
            if _Occasion in map(type, context) and (function := reference()) is not None:
                cache.evict_weakref(function)
