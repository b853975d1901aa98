"""The standard workload and the stopwatch: 64-QAM, n = 4096, random 7-tap channels, 10 dB."""

import statistics
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from torch import Tensor

import torchep as ep
from torchep.channels import RayleighChannel
from torchep.simulation import FrameGenerator

FRAMES = 1024
EBN0_DB = 10.0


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


def seconds(function: Callable[..., Any], *arguments: Tensor, repeats: int = 5) -> float:
    """The median time of a call, after one on a single frame that compiles what it needs."""
    function(*(argument[:1] for argument in arguments))
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - started)
    return statistics.median(times)
