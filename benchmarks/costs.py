"""Where the time goes, how it grows, peak memory, and the start of a second process.

python -m benchmarks.costs
"""

import multiprocessing
import resource
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch

import torchep as ep
from benchmarks import workload
from benchmarks.workload import FRAMES, rates
from torchep.channels import RayleighChannel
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


def shares_of_a_sweep() -> None:
    link, spent, run = workload.link(), Counter[str](), runtime.run_in_threads

    def timed(name: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        started = time.perf_counter_ns()
        result = function(*arguments, **options)
        spent[name] += time.perf_counter_ns() - started
        return result

    def sweep() -> None:
        run_sweep(link, ["d-bep"], workload.EBN0_DB, frames=8 * FRAMES)

    sweep()
    draw = link.draw
    with (
        patch.object(runtime, "run_in_threads", lambda f, *x: timed(f.__name__, run, f, *x)),
        patch.object(link, "draw", lambda *x, **options: timed("frames", draw, *x, **options)),
    ):
        timed("all", sweep)
    total = spent.pop("all")
    spent["tensor operations and counting"] = total - spent.total()
    print("a d-bep sweep:", ", ".join(f"{k} {v / total:.0%}" for k, v in spent.most_common()))


def growth_of_a_round() -> None:
    print("µs a frame for one round of detection (S = 1, or one sweep)")
    names, cases = ("d-bep", "d-ksep", "d-fep", "s-ep"), []
    for symbols, taps, points in SIZES:
        qam = ep.Constellation.qam(points)
        link = FrameGenerator(None, qam, RayleighChannel(taps), symbols=symbols)
        frames = workload.received(link, 256)
        cases += [(workload.receiver(name, link).detectors[0], frames) for name in names]
    measured = iter(rates(cases))
    for symbols, taps, points in SIZES:
        cells = (f"{name} {1e6 / next(measured):,.0f}" for name in names)
        print(f"  N = {symbols}, L = {taps}, M = {points}:", ", ".join(cells))


def tenfold() -> str:
    """Runs in a process of its own, so that its start and its peak memory are its own."""
    from torchep.kernels import block, sum_product, symbols

    torch.set_num_threads(2)
    link = workload.link()
    receiver, frames = workload.receiver("d-bep", link), workload.received(link)
    started = time.perf_counter()
    receiver(*(x[0] for x in frames))
    first = time.perf_counter() - started
    kernels: list[Any] = [block.equalize, sum_product.decode, symbols.refine, symbols.demap]
    compiled = sum(len(kernel.stats.cache_misses) for kernel in kernels)
    lines = [f"second process: first frame after {first:.2f} s, {compiled} kernels compiled"]

    def peak() -> str:
        return (
            f"peak so far {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"
        )

    def ten_calls(*arguments: torch.Tensor) -> None:
        # One short call would fit between a busy machine's interruptions, and the long case not.
        for _ in range(10):
            receiver(*arguments)

    receiver(*frames)
    lines.append(f"the workload: {peak()}")
    for title, length, count in (
        ("ten times the frames", 4096, 10 * FRAMES),
        ("a tenth of the length", 410, FRAMES),
        ("ten times the length", 40960, FRAMES),
    ):
        other = workload.link(length)
        case = workload.receiver("d-bep", other), workload.received(other, count)
        base, rate = rates([(ten_calls, frames), case], turns=4)
        ratio = (count / rate) / (FRAMES / base / 10)
        lines.append(f"{title}: {ratio:.2f} times the time, {peak()}")
    return "\n".join(lines)


if __name__ == "__main__":
    torch.set_num_threads(2)
    shares_of_a_sweep()
    growth_of_a_round()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(tenfold))
