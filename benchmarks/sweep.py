"""What a sweep adds to the bare receiver, and what a second process gains.

python -m benchmarks.sweep
"""

import os
import socket
import subprocess
import sys
import tempfile
import time

import torch

from benchmarks import workload
from benchmarks.workload import EBN0_DB, FRAMES
from torchep.simulation import run_sweep

BATCHES = 8
TURNS = 3


def sweep_seconds(batches: int) -> float:
    """Time a whole call: its checks, frame generation, encoding, counting and checkpoints."""
    link = workload.link()
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run_sweep(link, "d-bep", EBN0_DB, frames=batches * FRAMES, out=folder)
        return time.perf_counter() - started


def overhead() -> None:
    """Time the receiver on the sweep's own frames, in turns with the sweep."""
    torch.set_num_threads(2)
    link = workload.link()
    receiver = workload.receiver("d-bep", link)
    batches = [link.draw(FRAMES, EBN0_DB, first=index * FRAMES) for index in range(BATCHES)]
    sweep_seconds(1)
    bare, swept = [], []
    for _ in range(TURNS):
        started = time.perf_counter()
        for frames in batches:
            receiver(frames.y, frames.h, frames.noise_var)
        bare.append(time.perf_counter() - started)
        swept.append(sweep_seconds(BATCHES))
    alone, whole = (BATCHES * FRAMES / min(times) for times in (bare, swept))
    print(f"bare receiver {alone:,.0f} frames/s, sweep {whole:,.0f}: {whole / alone:.0%}")


def process_rate(processes: int) -> float:
    """Return the frames a second of so many one-thread processes, once they have started."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    launcher += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    output = subprocess.check_output(
        [*launcher, "-m", "benchmarks.sweep"],
        env={**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
    )
    return BATCHES * FRAMES / float(output)


def main() -> None:
    if "RANK" in os.environ:
        sweep_seconds(int(os.environ["WORLD_SIZE"]))
        seconds = min(sweep_seconds(BATCHES) for _ in range(2))
        if os.environ["RANK"] == "0":
            print(seconds)
        return
    overhead()
    pairs = [(process_rate(1), process_rate(2)) for _ in range(15)]
    print(f"two processes deliver {workload.paired_ratio(pairs)} the frames a second of one")


if __name__ == "__main__":
    main()
