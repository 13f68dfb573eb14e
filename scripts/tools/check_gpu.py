"""Compile a sweep of every entry point for GPUs that need not be there. Nothing is run."""

import argparse
import re
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from scripts.bench.measuring import print_table_row
from scripts.tools.entry_points import ENTRY_POINTS, as_sweep, float_scatter_adds


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    capability: tuple[int, int]
    cores: int  # streaming multiprocessors
    threads_per_core: int
    shared_kib: int  # per core
    shared_kib_per_block: int
    l2_mib: int
    memory_gb: int
    gb_per_second: int
    gigahertz: float


CARDS = [
    Card("T4", (7, 5), 40, 1024, 64, 64, 4, 16, 320, 1.59),
    Card("A100", (8, 0), 108, 2048, 164, 163, 40, 40, 1555, 1.41),
]


def absent_device(card: Card) -> Any:
    figures = {
        "core_count": card.cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": card.gigahertz,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": card.threads_per_core,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "shared_memory_per_block": 48 * 2**10,
        "shared_memory_per_block_optin": card.shared_kib_per_block * 2**10,
        "shared_memory_per_core": card.shared_kib * 2**10,
        "l2_cache_size": card.l2_mib * 2**20,
        "device_memory_size": card.memory_gb * 10**9,
        "memory_bandwidth": card.gb_per_second * 10**9,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    described = " ".join(f"{name}: {value}" for name, value in figures.items())
    target = (
        f'gpu_device_info {{ {described} }} platform_name: "CUDA" '
        f'device_description_str: "{card.name}" dnn_version_info {{ major: 9 }}'
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def describe(name: str, card: Card, instances: int, arms: int) -> list[str]:
    function, arguments = as_sweep(ENTRY_POINTS[name], absent_device(card), instances, arms)
    lowered = function.lower(*arguments)
    compiled = lowered.compile()
    text, use = compiled.as_text(), compiled.memory_analysis()
    in_loops = text[: text.index("\nENTRY ")]  # what runs only once is in the last computation
    kernels = len(re.findall(r" (?:fusion|custom-call|sort)\(", in_loops))
    megabytes = (use.temp_size_in_bytes + use.output_size_in_bytes) / 1e6
    counts = kernels, text.count(" while("), float_scatter_adds(lowered.as_text())
    return [name, card.name, *map(str, counts), f"{megabytes:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ENTRY_POINTS), default=list(ENTRY_POINTS))
    parser.add_argument("--instances", type=int, default=1000)
    parser.add_argument("--arms", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["entry point", "card", "kernels in a round", "loops", "float scatter-adds", "MB"]
    print_table_row(header, is_header=True)
    for name in options.only:
        for card in CARDS:
            print_table_row(describe(name, card, options.instances, options.arms))


if __name__ == "__main__":
    main()
