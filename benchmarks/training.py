"""Time and peak memory of one training step, for each equalizer.

    python -m benchmarks.training

A step is the forward pass, the backward pass and Adam, on 32 frames of 4096 bits: 64-QAM on
Proakis C, T = 3 and 10 decoder iterations. Each receiver runs in a process of its own, so that the
peak is its own; it includes the interpreter and the libraries.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time

RECEIVERS = ("d-bep", "d-fep", "d-ksep")


def measure(name: str, length: int, frames: int, steps: int, threads: int) -> tuple[float, float]:
    """Return the median seconds of a step after the first, and the process's peak bytes."""
    import torch

    import torchep as ep
    from torchep.channels import FixedChannel
    from torchep.simulation import FrameGenerator
    from torchep.unfolding import FrameDataModule, UnfoldingModule

    torch.set_num_threads(threads)
    code, qam = ep.LDPCCode.regular(length), ep.Constellation.qam(64)
    receiver = ep.build_receiver(
        name,
        code,
        qam,
        turbo_iterations=3,
        trainable=("damping", "variance_floor"),
        floor_mode="add",
        variance_floor=1e-3,
    )
    module = UnfoldingModule(receiver, unrolled_iterations=10)
    generator = FrameGenerator(code, qam, FixedChannel.from_name("proakis-c"))
    data = FrameDataModule(
        generator, ebn0_db=(22, 25), batch_size=frames, batches_per_epoch=steps + 1
    )
    optimizer, seconds = torch.optim.Adam(receiver.parameters()), []
    for batch in data.train_dataloader():
        started = time.perf_counter()
        optimizer.zero_grad()
        module.loss(batch).backward()
        optimizer.step()
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return statistics.median(seconds[1:]), peak * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and peak memory of one training step.")
    parser.add_argument("--receiver", nargs="+", default=RECEIVERS)
    parser.add_argument("--length", type=int, default=4096, help="bits in a frame")
    parser.add_argument("--frames", type=int, default=32)
    parser.add_argument("--steps", type=int, default=2, help="timed, after one that is not")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    print(f"{'receiver':10}{'seconds a step':>16}{'peak GB':>10}")
    for name in options.receiver:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            arguments = name, options.length, options.frames, options.steps, options.threads
            seconds, peak = pool.apply(measure, arguments)
        print(f"{name:10}{seconds:16.2f}{peak / 1e9:10.2f}", flush=True)


if __name__ == "__main__":
    main()
