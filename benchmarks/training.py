"""What a training step costs, in inferences of the same receiver, and its peak memory.

    python -m benchmarks.training
    python -m benchmarks.training --growth --receiver d-bep

The workload is 32 frames of 4096 bits: 64-QAM on Proakis C, T = 3, and 10 decoder iterations with
no early stop. A step is the loss, its backward pass and Adam. Each measurement has a process of
its own, so that the peak is its own; it includes the interpreter and the libraries.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

RECEIVERS = ("d-bep", "d-ksep", "d-fep", "s-ep2")
# Times the frames, and times their length.
GROWTH = (1, 1), (4, 1), (16, 1), (1, 4), (1, 16)


class Cost(NamedTuple):
    """Medians over the turns, in seconds, and the peak bytes before and after the first batch."""

    inference: float
    step: float
    ratio: float
    idle: int
    peak: int


def _peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def _seconds(function: Callable[[Any], Any], batch: Any) -> float:
    started = time.perf_counter()
    function(batch)
    return time.perf_counter() - started


def measure(name: str, frames: int, length: int, options: argparse.Namespace) -> Cost:
    import torch

    import torchep as ep
    from torchep.channels import FixedChannel
    from torchep.simulation import FrameGenerator
    from torchep.unfolding import FrameDataModule, UnfoldingModule

    torch.set_num_threads(options.threads)
    code, qam = ep.LDPCCode.regular(length), ep.Constellation.qam(64)
    receiver = ep.build_receiver(
        name,
        code,
        qam,
        turbo_iterations=3,
        early_exit=False,
        trainable=("damping", "variance_floor"),
        floor_mode="add",
        variance_floor=1e-3,
        backend=options.backend,
    )
    receiver.decoder = ep.LDPCDecoder(
        code, max_iterations=10, early_stop=False, backend=options.backend
    )
    module = UnfoldingModule(receiver, unrolled_iterations=10)
    optimizer = torch.optim.Adam(receiver.parameters())

    def infer(batch: Any) -> None:
        with torch.no_grad():
            receiver(batch["y"], batch["h"], batch["noise_var"])

    def step(batch: Any) -> None:
        optimizer.zero_grad()
        module.loss(batch).backward()
        optimizer.step()

    def turns(size: int, count: int) -> list[tuple[float, float]]:
        generator = FrameGenerator(code, qam, FixedChannel.from_name("proakis-c"))
        data = FrameDataModule(
            generator, ebn0_db=(22, 25), batch_size=size, batches_per_epoch=count
        )
        return [(_seconds(infer, x), _seconds(step, x)) for x in data.train_dataloader()]

    turns(1, 1)  # Loads the kernels.
    idle, pairs = _peak_bytes(), turns(frames, options.steps + 1)[1:]
    inference, trained = map(statistics.median, zip(*pairs, strict=True))
    return Cost(inference, trained, statistics.median(b / a for a, b in pairs), idle, _peak_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and peak memory of one training step.")
    parser.add_argument("--receiver", nargs="+", default=RECEIVERS)
    parser.add_argument("--length", type=int, default=4096, help="bits in a frame")
    parser.add_argument("--frames", type=int, default=32)
    parser.add_argument("--steps", type=int, default=9, help="timed, after one that is not")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--backend", default="auto", choices=("auto", "torch", "numba"))
    parser.add_argument("--growth", action="store_true", help="also more and longer frames")
    options = parser.parse_args()
    columns = "frames", "bits", "inference ms", "step ms", "inferences", "peak GB", "growth GB"
    print("receiver" + "".join(f"{column:>13}" for column in columns))
    for name in options.receiver:
        for more, longer in GROWTH if options.growth else GROWTH[:1]:
            frames, length = options.frames * more, options.length * longer
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                cost = pool.apply(measure, (name, frames, length, options))
            print(
                f"{name:8}{frames:13}{length:13}{cost.inference * 1e3:13.1f}{cost.step * 1e3:13.1f}"
                f"{cost.ratio:13.1f}{cost.peak / 1e9:13.2f}{(cost.peak - cost.idle) / 1e9:13.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
