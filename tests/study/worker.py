"""One process of a study. Arguments: a folder, and then `devices`, `stall`, or a port and a rank."""

import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxemu as je


def experiment(key):
    x = jax.random.normal(key, (5,))
    total = jax.lax.while_loop(lambda t: t < 3, lambda t: t + abs(x[0]) + 0.1, 0 * x[0])
    return {"x": x, "total": total}


def late(key):
    """It cannot be traced, and takes longer than the test lets a collective wait."""
    total = float(experiment(key)["total"])
    time.sleep(7)
    return total


def main(folder, mode, rank=None):
    jax.config.update("jax_enable_x64", True)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
    elif rank is not None:
        jax.config.update("jax_num_cpu_devices", 2)
        address = f"127.0.0.1:{mode}"
        jax.distributed.initialize(address, 2, int(rank), [int(rank)], coordinator_bind_address=address)
    else:
        replace = os.replace

        def stall(scratch, target):
            """Wait to be killed, with the third batch written but not yet in place."""
            if len(list(Path(folder).glob("batch-*"))) == 2:
                print("stalled", flush=True)
                time.sleep(600)
            replace(scratch, target)

        os.replace = stall

    key = jax.random.key(7)
    results = je.replicate(experiment, key, num=23, batch=6, out=folder)
    if rank is not None:
        # The second process has nothing to do here, and the first cannot trace the experiment.
        results["looped"] = je.replicate(late, key, num=1)
    np.savez(f"{folder}-{rank}.npz", **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
