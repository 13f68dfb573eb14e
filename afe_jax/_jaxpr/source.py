"""Where in the source a jaxpr and its steps were written."""

import contextlib
import itertools
import linecache
import os
from collections.abc import Iterable
from types import CodeType

import jax
from jax.extend.source_info_util import user_context

from afe_jax._jaxpr.callers import PACKAGE
from afe_jax._jaxpr.steps import Jaxpr, Step, graph_of, opened, per_jaxpr, reading

JAX = (jax.__path__[0] + os.sep, contextlib.__file__)
LIBRARIES = (*JAX, PACKAGE)  # code here reads nothing that a user can change


def name_of(jaxpr: Jaxpr) -> str:
    return opened(jaxpr).debug_info.func_name


def is_from(places: str | tuple[str, ...], jaxpr: Jaxpr) -> bool:
    return (opened(jaxpr).debug_info.func_filename or "").startswith(places)


@per_jaxpr
def calls_user_code(jaxpr: Jaxpr) -> bool:
    """Whether it calls a function that JAX traced on its own, and that is not JAX's or ours."""
    with reading("the source of a traced function"):
        return any(_is_users(inner) for step in graph_of(jaxpr).steps for inner in step.inner)


def _is_users(jaxpr: Jaxpr) -> bool:
    """A callable object has no source. One of JAX's functions may have been handed the user's."""
    # Ours hold steps of the user's too, but are compiled again whenever those change.
    for step in () if is_from(PACKAGE, jaxpr) else graph_of(jaxpr).steps:
        for code, _ in _frames(step):
            if not code.co_filename.startswith(LIBRARIES):
                return True
            if code.co_name.startswith("trace_to_jaxpr"):  # the frames above are the caller's
                break
    return not is_from(LIBRARIES, jaxpr) or calls_user_code(jaxpr)


def attributed_to(step: Step) -> contextlib.AbstractContextManager[object]:
    """Steps that are traced inside this have the same place in the source as `step`."""
    return user_context(step.equation.source_info.traceback)


def quote(step: Step) -> str:
    """The user's call that made a step, with its file and line; empty if there is none."""
    for code, offset in _frames(step):
        if code.co_filename.startswith(PACKAGE):
            break  # f is itself one of JAX's functions.
        if not code.co_filename.startswith(JAX):
            positions = itertools.islice(code.co_positions(), offset // 2, None)
            first, last, left, right = next(positions)
            line = linecache.getline(code.co_filename, first or 0).encode()
            call = line[left : right if first == last else None].decode(errors="replace").strip()
            return f"{f'`{call}`' if call else 'the call'} ({code.co_filename}, line {first})"
    return ""


def _frames(step: Step) -> Iterable[tuple[CodeType, int]]:
    """The code and the offset in it of each call that led to the step, the innermost first."""
    traceback = step.equation.source_info.traceback
    return zip(*traceback.raw_frames(), strict=True) if traceback else ()
