"""The standard workload and the stopwatch: 64-QAM, n = 4096, random 7-tap channels, 10 dB."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

import torchep as ep
from torchep.channels import RayleighChannel
from torchep.simulation import FrameGenerator

FRAMES = 1024
EBN0_DB = 10.0

Case = tuple[Callable[..., Any], Sequence[Tensor]]


@cache
def link(length: int = 4096, points: int = 64, taps: int = 7) -> FrameGenerator:
    code, constellation = ep.LDPCCode.regular(length), ep.Constellation.qam(points)
    return FrameGenerator(code, constellation, RayleighChannel(taps))


def received(
    generator: FrameGenerator, count: int = FRAMES, ebn0_db: float = EBN0_DB
) -> tuple[Tensor, Tensor, Tensor]:
    frames = generator.draw(count, ebn0_db)
    return frames.y, frames.h, frames.noise_var


def receiver(name: str, generator: FrameGenerator, **options: Any) -> ep.TurboReceiver:
    return ep.build_receiver(name, generator.code, generator.constellation, **options)


def rates(cases: Sequence[Case], turns: int = 7) -> list[float]:
    """The frames a second of each function on its arguments, in the best of its turns.

    The cases take turns, so that a busy spell of the machine does not fall on one alone. A first
    turn that compiles is never the best.
    """
    best = [0.0] * len(cases)
    for _ in range(turns):
        for index, (function, arguments) in enumerate(cases):
            started = time.perf_counter()
            function(*arguments)
            best[index] = max(best[index], len(arguments[0]) / (time.perf_counter() - started))
    return best


def paired_ratio(pairs: Sequence[Sequence[float]]) -> str:
    """The median and quartiles of second ÷ first, over pairs measured one after the other.

    For close comparisons: a ratio of two bests swings with whichever caught a quiet spell.
    """
    ratios = [second / first for first, second in pairs]
    low, median, high = statistics.quantiles(ratios, method="inclusive")
    return f"{median:.2f} times (quartiles {low:.2f} to {high:.2f})"


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all, without gradients."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(named)}")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(named):
        parser.error(f"sections must be among {', '.join(named)}, got {unknown.pop()}")
    torch.set_num_threads(options.threads)
    with torch.no_grad():
        for name in options.sections or named:
            named[name]()
