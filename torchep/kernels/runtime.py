"""How kernels are compiled and how they are spread over threads."""

import ast
import hashlib
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INLINE = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}


@cache
def _sources_digest(module: str) -> str:
    """A digest of `module` and of every module of kernels that it reaches by its imports."""
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        path = getattr(sys.modules.get(name), "__file__", None)
        if path is not None and name not in sources:
            sources[name] = Path(path).read_bytes()
            for node in ast.walk(ast.parse(sources[name])):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(__package__):
                    waiting += [str(node.module), *(f"{node.module}.{x.name}" for x in node.names)]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the result on disk for later processes."""
    # Numba checks only a kernel's own file, and would keep the old form of the steps it calls.
    function.__qualname__ += f"_{_sources_digest(function.__module__)}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable.
        return numba.njit(function, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a step that only kernels call, into the body of its callers."""
    return numba.njit(function, **_INLINE)


def uncounted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inline`, for a hot step that neither makes nor returns an array.

    Numba then counts no references in it, which it otherwise may in every turn of a loop.
    """
    return numba.njit(function, _nrt=False, **_INLINE)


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
