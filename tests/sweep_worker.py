"""A sweep that the tests run on several devices, in several processes, or to kill it."""

import argparse
import os
import signal
from functools import partial

import jax
import numpy as np
from jaxlib import _jax

import afe_jax as afe
from afe_jax._run.checkpoint import Checkpoint

RNG = np.random.default_rng(0)
INPUTS = {"probs": RNG.random((21, 5)), "epsilon": 10 ** RNG.uniform(-4, -1, 21)}


def total(p):
    return p.sum()


def run(key, x):
    return afe.estimate(total, afe.oracles.Bernoulli(x["probs"]), key=key, epsilon=x["epsilon"])


def main():
    parser = argparse.ArgumentParser()
    for name in ("devices", "port", "rank", "die-after"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--out")
    parser.add_argument("--checkpoint")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", options.devices or 1)
    if options.port:
        # Gloo would listen on whatever address the host's name resolves to.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{options.port}"
        jax.distributed.initialize(address, 2, options.rank, coordinator_bind_address=address)
    add = Checkpoint.add

    def add_and_maybe_die(store, start, stop, outputs):
        add(store, start, stop, outputs)
        if stop == options.die_after:
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.add = add_and_maybe_die
    key = jax.random.key(0)
    result = afe.sweep(run, INPUTS, key=key, batch_size=7, checkpoint=options.checkpoint)
    np.savez(options.out, pulls=result.pulls, value=result.value)
    print(jax.device_count(), "devices")


if __name__ == "__main__":
    main()
