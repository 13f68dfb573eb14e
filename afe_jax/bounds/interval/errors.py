"""The refusal of an operation, in the words of the user's own source."""

import itertools
import linecache
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


class UnsupportedPrimitiveError(NotImplementedError, TypeError):
    """f applies an operation with no interval rule to a value that depends on y."""

    def __init__(self, primitive: str, detail: str = "", place: str = "") -> None:
        super().__init__(primitive, detail, place)

    def __str__(self) -> str:
        primitive, detail, place = self.args
        return (
            f"Interval cannot enclose {place or 'f'}: it has no rule for `{primitive}`"
            f"{' ' + detail if detail else ''}. Write f without it, or use "
            "afe.bounds.ProjectedGradient, which needs only f's gradient."
        )


@contextmanager
def located_at(traceback: Any) -> Iterator[None]:
    """Add the user's call to a refusal that does not yet name one."""
    try:
        yield
    except UnsupportedPrimitiveError as error:
        primitive, detail, place = error.args
        error.args = primitive, detail, place or _describe(traceback)
        raise


def is_from_jax(closed: Any) -> bool:
    return _JAX in (getattr(closed, "jaxpr", closed).debug_info.func_src_info or "")


def _describe(traceback: Any) -> str:
    frames = zip(*traceback.raw_frames(), strict=True) if traceback else ()
    for code, offset in frames:
        if code.co_filename.startswith(_PACKAGE):
            break  # f is itself one of JAX's functions.
        if not code.co_filename.startswith(_JAX) and "contextlib" not in code.co_filename:
            first, last, left, right = next(
                itertools.islice(code.co_positions(), offset // 2, None)
            )
            line = linecache.getline(code.co_filename, first or 0).encode()
            call = line[left : right if first == last else None].decode(errors="replace").strip()
            return f"{f'`{call}`' if call else 'the call'} ({code.co_filename}, line {first})"
    return ""
