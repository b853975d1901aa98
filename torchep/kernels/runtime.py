"""How kernels are compiled and how they are spread over threads."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy"}


@cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the result on disk for later processes."""
    # Numba checks only a kernel's own file, and would keep the old form of the steps it calls.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable.
        return numba.njit(function, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a step that only kernels call, into the body of its callers."""
    return numba.njit(
        function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but none of its threads.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchep")


def run_in_threads(
    function: Callable[..., None], count: int, grain: int, threads: int, *arguments: Any
) -> None:
    """Call `function(start, stop, *arguments)` on shares of range(count), in multiples of `grain`.

    Numba's own parallel loops are avoided: they change torch's thread count and break forking.
    """
    if count == 0:
        return
    tiles = -(-count // grain)
    share = -(-tiles // min(threads, tiles)) * grain
    futures = [
        _pool(os.getpid()).submit(function, start, min(start + share, count), *arguments)
        for start in range(share, count, share)
    ]
    try:
        function(0, min(share, count), *arguments)
    finally:
        wait(futures)
    for future in futures:
        future.result()
