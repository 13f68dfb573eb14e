"""Counts what XLA compiles, and keeps cases that each compile a run out of the quick tests."""

import contextlib

import jax
import pytest


@contextlib.contextmanager
def counting_compiles():
    compiles = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiles.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def quick_only(cases, *quick):
    """The names of `cases` as parameters, all but `quick` marked end_to_end."""
    return [
        name if name in quick else pytest.param(name, marks=pytest.mark.end_to_end)
        for name in cases
    ]
