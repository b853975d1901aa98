"""The one place that chooses between tensor operations and Numba kernels."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchep.checks import check_choice

BACKENDS = ("auto", "torch", "numba")
_SOFT_PAUSE = 1


def check_backend(backend: str) -> str:
    return check_choice("backend", backend, BACKENDS)


def use_kernels(backend: str, *tensors: Tensor | None) -> bool:
    """Whether an operation on `tensors` runs on the kernels: on a CPU, with no gradient needed."""
    if check_backend(backend) == "torch":
        return False
    given = [tensor for tensor in tensors if tensor is not None]
    elsewhere = next((tensor.device for tensor in given if tensor.device.type != "cpu"), None)
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
    if backend == "numba" and elsewhere is not None:
        raise ValueError(f"backend='numba' runs on the CPU only, got a tensor on {elsewhere}")
    if backend == "numba" and needs_gradient:
        raise ValueError(
            "backend='numba' gives no gradients, but an input or a parameter requires one: "
            "call under torch.no_grad(), or use backend='auto'"
        )
    return elsewhere is None and not needs_gradient


def _as_arrays(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(_as_arrays, argument))
    if not isinstance(argument, Tensor):
        return argument
    if argument.ndim == 0:
        return argument.item()
    return argument.detach().resolve_conj().resolve_neg().contiguous().numpy()


def _rest_torch_threads() -> None:
    """Ask torch's OpenMP runtime to release its idle workers, where it offers that."""
    with suppress(OSError, AttributeError):
        _torch_library().omp_pause_resource_all(_SOFT_PAUSE)


@cache
def _torch_library() -> ctypes.CDLL:
    return ctypes.CDLL(torch._C.__file__)


if hasattr(os, "register_at_fork"):
    # A forked child would wait for ever on workers that it did not inherit.
    os.register_at_fork(before=_rest_torch_threads)


def launch(
    kernel: Callable[..., None], count: int, *arguments: Any, grain: int | None = None
) -> None:
    """Run `kernel` over `count` rows on torch's number of threads.

    A thread gets a multiple of `grain` rows, by default of a tile.
    Tensors arrive as contiguous arrays, so outputs must be contiguous already.
    """
    from torchep.kernels.lanes import LANES
    from torchep.kernels.runtime import run_in_threads

    arrays, threads = _as_arrays(arguments), torch.get_num_threads()
    grain = grain or LANES
    if threads > 1 and count > grain:
        # After an operation torch's workers spin for milliseconds, on the cores that we now need.
        _rest_torch_threads()
    run_in_threads(kernel, count, grain, threads, *arrays)
