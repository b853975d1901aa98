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
from benchmarks.workload import FRAMES, seconds
from torchep.channels import RayleighChannel
from torchep.kernels import runtime
from torchep.simulation import FrameGenerator, run_sweep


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
    for symbols, taps, points in [
        (683, 7, 64),
        (6830, 7, 64),
        (683, 14, 64),
        (683, 28, 64),
        (683, 7, 4),
        (683, 7, 128),
        (683, 7, 1024),
    ]:
        qam = ep.Constellation.qam(points)
        link = FrameGenerator(None, qam, RayleighChannel(taps), symbols=symbols)
        frames, cells = workload.received(link, 256), []
        for name in ("d-bep", "d-ksep", "d-fep", "s-ep"):
            detector = workload.receiver(name, link).detectors[0]
            cells.append(f"{name} {seconds(detector, *frames, repeats=3) / 256 * 1e6:,.0f}")
        print(f"  N = {symbols}, L = {taps}, M = {points}:", ", ".join(cells))


def tenfold() -> str:
    """Runs in a process of its own, so that its start and its peak memory are its own."""
    from torchep.kernels import block, sum_product, symbols

    torch.set_num_threads(2)
    link, longer = workload.link(), workload.link(40960)
    receiver, frames = workload.receiver("d-bep", link), workload.received(link)
    started = time.perf_counter()
    receiver(*(x[0] for x in frames))
    first = time.perf_counter() - started
    kernels: list[Any] = [block.equalize, sum_product.decode, symbols.refine, symbols.demap]
    compiled = sum(len(kernel.stats.cache_misses) for kernel in kernels)
    lines = [f"second process: first frame after {first:.2f} s, {compiled} kernels compiled"]

    def note(title: str, taken: float) -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        lines.append(f"{title}: {taken / base:.1f} times the time, peak so far {peak:.2f} GB")

    base = seconds(receiver, *frames)
    note("the workload", base)
    note(
        "ten times the frames", seconds(receiver, *workload.received(link, 10 * FRAMES), repeats=3)
    )
    receiver = workload.receiver("d-bep", longer)
    note("ten times the length", seconds(receiver, *workload.received(longer), repeats=3))
    return "\n".join(lines)


if __name__ == "__main__":
    torch.set_num_threads(2)
    shares_of_a_sweep()
    growth_of_a_round()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(tenfold))
