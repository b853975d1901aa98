"""What a sweep adds to the bare receiver, and what a second process gains.

python -m benchmarks.sweep
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import torch

from benchmarks import workload
from benchmarks.workload import EBN0_DB, FRAMES
from torchep.simulation import run_sweep, sweep
from torchep.simulation.distributed import Team, join_team

BATCHES = 8
TURNS = 3
PAIRS = 7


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


def scaling() -> None:
    """In each of two processes: time one alone, two independent runs and a shared run, in turns."""

    def rate(shared: bool, working: bool = True) -> float:
        with (
            nullcontext()
            if shared
            else patch.object(sweep, "join_team", partial(nullcontext, Team()))
        ):
            team.gather(None)
            batches = BATCHES * (4 if shared else 2)
            own = batches * FRAMES / sweep_seconds(batches) if working else 0.0
        return own if shared else sum(team.gather(own))

    with join_team() as team:
        sweep_seconds(4)
        turns = [(rate(False, team.rank == 0), rate(False), rate(True)) for _ in range(PAIRS)]
    if team.rank == 0:
        for index, peer in enumerate(("one process", "two independent runs")):
            ratio = workload.paired_ratio([(turn[index], turn[2]) for turn in turns])
            print(f"two processes deliver {ratio} the frames a second of {peer}")


def main() -> None:
    if "RANK" in os.environ:
        scaling()
        return
    overhead()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    subprocess.check_call(
        [*launcher, "-m", "benchmarks.sweep"],
        env={**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
    )


if __name__ == "__main__":
    main()
