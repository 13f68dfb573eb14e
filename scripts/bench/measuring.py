"""Clocks, memory gauges and the row that every benchmark reports."""

import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np


class Row(NamedTuple):
    name: str
    measured: str
    figure: float
    unit: str

    def cells(self) -> list[str]:
        return [self.name, self.measured, f"{self.figure:.3g}{self.unit}"]


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def median_seconds(*runs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The runs take turns, so that a slow spell of the machine hits them alike."""
    return np.median([[seconds(run) for run in runs] for _ in range(repeats)], axis=0).tolist()


def peak_gigabytes() -> float:
    """This process's peak resident memory on the host."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def describe_machine(*packages: str) -> str:
    devices = jax.devices()
    versions = [f"{name} {metadata.version(name)}" for name in ("jax", "numpy", *packages)]
    return (
        f"{len(devices)} × {devices[0].device_kind}; {os.cpu_count()} {platform.machine()} cores; "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )


def print_table_row(cells: list[str], is_header: bool = False) -> None:
    print("|", " | ".join(cells), "|" + ("\n" + "|---" * len(cells) + "|") * is_header, flush=True)
