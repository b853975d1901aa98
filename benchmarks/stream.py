"""Time and peak memory of `torchep equalize` on a long recording, beside the last release.

    python -m benchmarks.stream [--symbols 10000000]

The recording is uncoded 16-QAM at two samples a symbol. It has no drift, so that the release can
decode it; the tracker does not know that.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import torchep as ep
from benchmarks import release
from benchmarks.captures import record
from benchmarks.recordings import ECHOES

_COMMAND = (
    "equalize capture.cf32 --pilots sent.npy --pilot-count 2048 --truth sent.npy "
    "--modulation 16qam --samples-per-symbol 2 --overwrite true"
)
# Linux's own count: `ru_maxrss` would inherit the peak of the process that made the recording.
_WITH_PEAK_MEMORY = (
    "from {}.cli import main; status = main();"
    "print(*(line for line in open('/proc/self/status') if 'VmHWM' in line)); exit(status)"
)


def write(folder: Path, count: int) -> None:
    """The recording of so many symbols, and the symbols."""
    random = np.random.default_rng(0)
    sent = random.choice(ep.Constellation.qam(16).points.numpy(), count)
    samples = record(sent, ECHOES, 18, random, samples_per_symbol=2).samples
    samples.astype("<c8").tofile(folder / "capture.cf32")
    np.save(folder / "sent.npy", sent.astype("c8"))


def run(folder: Path, is_release: bool) -> str:
    """The seconds, the errors and the memory of one run on the recording in `folder`."""
    package = release.package() if is_release else ep
    command = [sys.executable, "-c", _WITH_PEAK_MEMORY.format(package.__name__), *_COMMAND.split()]
    paths = {"PYTHONPATH": str(Path(package.__path__[0]).parent)}
    start = time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=os.environ | paths, check=True, capture_output=True, text=True
    )
    lines = [line for line in done.stdout.splitlines() if line.startswith(("symbol e", "Vm"))]
    return "; ".join([f"{time.perf_counter() - start:.1f} s", *lines])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=10**7)
    with TemporaryDirectory() as name:
        for count in (50_000, parser.parse_args().symbols):  # The first fills the compile cache.
            write(Path(name), count)
            for label in ("release", "tracked"):
                print(f"{count:,} symbols, {label}: {run(Path(name), label == 'release')}")
