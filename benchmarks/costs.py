"""Where the time goes, how it grows, peak memory, and the first call.

python -m benchmarks.costs [SECTION ...] [--threads 2]
"""

import multiprocessing
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import torchep as ep
from benchmarks import release, workload
from benchmarks.workload import FRAMES, paired_ratio, rates
from torchep.channels import RayleighChannel
from torchep.codes.decoder import SCHEDULES
from torchep.kernels import runtime
from torchep.simulation import FrameGenerator, run_sweep

# N, L and M.
SIZES = [
    (683, 7, 64),
    (6830, 7, 64),
    (683, 14, 64),
    (683, 28, 64),
    (683, 7, 4),
    (683, 7, 128),
    (683, 7, 1024),
]


def shares() -> None:
    for schedule in SCHEDULES:
        shares_of_a_sweep(schedule)


def shares_of_a_sweep(schedule: str) -> None:
    link, spent, run = workload.link(), Counter[str](), runtime.run_in_threads
    receiver = workload.receiver("d-bep", link, decoder_schedule=schedule)

    def timed(name: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        started = time.perf_counter_ns()
        result = function(*arguments, **options)
        spent[name] += time.perf_counter_ns() - started
        return result

    def sweep() -> None:
        run_sweep(link, {"d-bep": receiver}, workload.EBN0_DB, frames=8 * FRAMES)

    sweep()
    draw = link.draw
    with (
        patch.object(runtime, "run_in_threads", lambda f, *x: timed(f.__name__, run, f, *x)),
        patch.object(link, "draw", lambda *x, **options: timed("frames", draw, *x, **options)),
    ):
        timed("all", sweep)
    total = spent.pop("all")
    spent["tensor operations and counting"] = total - spent.total()
    print(f"{schedule}:", ", ".join(f"{k} {v / total:.0%}" for k, v in spent.most_common()))


def growth() -> None:
    print("µs a frame for one round of detection (S = 1, or one sweep)")
    names, cases = ("d-bep", "d-ksep", "d-fep", "s-ep"), []
    for symbols, taps, points in SIZES:
        qam = ep.Constellation.qam(points)
        link = FrameGenerator(None, qam, RayleighChannel(taps), symbols=symbols)
        frames = workload.received(link, 256)
        cases += [(workload.receiver(name, link).detectors[0], frames) for name in names]
    measured = iter(rates(cases, turns=5))
    for symbols, taps, points in SIZES:
        cells = (f"{name} {1e6 / next(measured):,.0f}" for name in names)
        print(f"  N = {symbols}, L = {taps}, M = {points}:", ", ".join(cells))


def tenfold(schedule: str, length: int, count: int) -> None:
    short, other = workload.link(), workload.link(length)
    receiver, peer = (
        workload.receiver("d-bep", x, decoder_schedule=schedule) for x in (other, short)
    )
    frames, others = workload.received(short), workload.received(other, count)

    def three_calls(*arguments: torch.Tensor) -> None:
        # One short call would fit between a busy machine's interruptions, and the long case not.
        for _ in range(3):
            peer(*arguments)

    for each, arguments in (peer, frames), (receiver, others):
        each(*(x[:1] for x in arguments))
    turns = [rates([(receiver, others), (three_calls, frames)], turns=1) for _ in range(5)]
    ratio = paired_ratio([(rate / count, 3 * base / FRAMES) for rate, base in turns])
    print(f"{schedule}, {count:,} frames of {length:,} bits: {ratio} the workload's time")


def long_flooding() -> None:
    tenfold("flooding", 40960, FRAMES)


def long_layered() -> None:
    tenfold("layered", 40960, FRAMES)


def many_frames() -> None:
    tenfold("layered", 4096, 10 * FRAMES)


def peak(schedule: str | None, length: int, count: int, threads: int) -> str:
    """Runs in a process of its own. A schedule of None stands for the release."""
    torch.set_num_threads(threads)
    link = workload.link(length)
    frames = workload.received(link, count)
    if schedule is None:
        release.receiver("d-bep", link)(*frames)
    else:
        workload.receiver("d-bep", link, decoder_schedule=schedule)(*frames)
    # Linux's own count: `ru_maxrss` would inherit the parent's peak.
    size = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return f"{schedule or 'the release'} {size / 1e9:.2f} GB"


def memory() -> None:
    link = workload.link()
    # Compiling would count towards a peak.
    ours = (workload.receiver("d-bep", link, decoder_schedule=name) for name in SCHEDULES)
    for receiver in release.receiver("d-bep", link), *ours:
        receiver(*workload.received(link, 1))
    for length, count in (4096, FRAMES), (4096, 10 * FRAMES), (40960, FRAMES):
        cases = [(name, length, count, torch.get_num_threads()) for name in (None, *SCHEDULES)]
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            peaks = pool.starmap(peak, cases, chunksize=1)
        print(f"{count:,} frames of {length:,} bits:", ", ".join(peaks))


def first_frame_seconds() -> float:
    link = workload.link()
    receiver, frame = workload.receiver("d-bep", link), workload.received(link, 1)
    return 1 / rates([(receiver, frame)], turns=1)[0]


def first_call() -> None:
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        cold, warm = (pool.apply(first_frame_seconds) for _ in range(2))
    print(f"the first call takes {cold:.1f} s with an empty cache, then {warm:.1f} s")


if __name__ == "__main__":
    workload.run_sections(
        memory, first_call, shares, growth, many_frames, long_flooding, long_layered
    )
