"""One 2D solve, and its gradient, split between two processes by `jax.distributed`.

    python examples/two_processes.py

It starts both processes on this machine, where they talk over the loopback address. On a cluster,
each host runs `work` with the coordinator's address in its place.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxfrac as jf

LOOPBACK, PROCESSES = "127.0.0.1", 2


def energy(alpha, initial):
    problem = jf.Problem([(0, 1), (0, 1)], alpha, diffusion=0.05, initial=initial)
    solution = jf.solve(problem, jf.Graded(1.0, 64), jf.Haar(len(initial)), save_at=[1.0])
    return (solution.u**2).mean()


def work(rank, port, points):
    jax.config.update("jax_enable_x64", True)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(address, PROCESSES, rank, coordinator_bind_address=address)
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("x",)), PartitionSpec("x"))
    wave = np.sin(np.pi * (np.arange(points) + 0.5) / points)
    # Each process builds only its own rows of the grid.
    initial = jax.make_array_from_callback(
        (points, points), rows, lambda index: np.outer(wave[index[0]], wave[index[1]])
    )
    value, slope = jax.jit(jax.value_and_grad(energy))(0.6, initial)
    held = sum(len(shard.data) for shard in initial.addressable_shards)
    print(f"process {rank}: {held} of {points} rows, energy {value:.8f}, d/dalpha {slope:.8f}")
    jax.distributed.shutdown()


def main(points=128):
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    commands = [[sys.executable, __file__, *map(str, (r, port, points))] for r in range(PROCESSES)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        printed = "".join(worker.communicate(timeout=600)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise SystemExit("A process failed; its error is above.")
    lines = [line for line in printed.splitlines() if line.startswith("process")]
    print(*lines, sep="\n")
    return lines


if __name__ == "__main__":
    work(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
