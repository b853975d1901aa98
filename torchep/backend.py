"""The one place that chooses between tensor operations and Numba kernels."""

import ctypes
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchep.checks import check_choice
from torchep.differentiation import Operation
from torchep.modes import full_precision, is_transformed, uncompiled
from torchep.trees import named_tensors, tensors_in

BACKENDS = ("auto", "torch", "numba")
_SOFT_PAUSE = 1
# About a millisecond's work. Less is done before other threads have started and torch's restarted.
_LEAST_SHARED_TERMS = 2**20

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def check_backend(backend: str) -> str:
    return check_choice("backend", backend, BACKENDS)


def use_kernels(backend: str, *tensors: Tensor | None) -> bool:
    """Whether an operation on `tensors` runs on a kernel that has no backward pass."""
    given = [tensor for tensor in tensors if tensor is not None]
    return _choose(backend, given, ["an input or a parameter"] * any(map(_needs_gradient, given)))


def _needs_gradient(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def _choose(backend: str, tensors: Sequence[Tensor], unserved: Sequence[str]) -> bool:
    """Whether to run a kernel. `unserved` names what needs a gradient that no kernel gives."""
    if check_backend(backend) == "torch":
        return False
    if elsewhere := [tensor.device for tensor in tensors if not tensor.is_cpu]:
        obstacle = f"runs on the CPU only, got a tensor on {elsewhere[0]}"
    elif is_transformed(tensors):
        obstacle = "cannot run under forward-mode AD, torch.func or tracing: use backend='auto'"
    elif unserved:
        obstacle = (
            f"gives no gradients here, but {unserved[0]} requires one: "
            "call under torch.no_grad(), or use backend='auto'"
        )
    else:
        return True
    if backend == "numba":
        raise ValueError(f"backend='numba' {obstacle}")
    return False


def accelerated(
    kernel: Callable[..., Any],
    backward: Callable[..., Mapping[str, Any]] | None = None,
    *,
    gradients: Iterable[str] = (),
    record: Callable[..., tuple[Any, Any]] | None = None,
) -> Callable[[Callable[Arguments, Result]], Callable[Concatenate[str, Arguments], Result]]:
    """Attach kernels to a definition in tensor operations. The backend becomes its first argument.

    Tensors among the arguments and results may lie in tuples, named tuples and lists.

    Args:
        kernel: `kernel(*arguments)` returns what the definition does, in new tensors.
        backward: `backward(gradient, *arguments)`, where `gradient` has the form of the result,
            returns {name: gradient} for the names in `gradients`. It may leave out what does not
            have `requires_grad`. A gradient is summed down to the shape of its argument.
        gradients: the arguments that `backward` serves, or their fields, as in "observation.y".
            If any other tensor needs a gradient, the definition runs.
        record: replaces `kernel` where a gradient is needed, and returns (result, tape). The
            backward pass is then `backward(gradient, tape, *arguments)`.
    """
    served = tuple(f"{name}." for name in gradients)

    def attach(definition: Callable[Arguments, Result]) -> Any:
        signature = inspect.signature(definition)
        precise: Callable[..., Result] = full_precision(definition)

        @uncompiled
        @wraps(definition)
        def run(backend: str, /, *positional: Any, **keywords: Any) -> Any:
            arguments = positional
            if keywords or len(positional) != len(signature.parameters):
                bound = signature.bind(*positional, **keywords)
                bound.apply_defaults()
                arguments = bound.args
            tensors, named = tensors_in(arguments), {}
            if any(map(_needs_gradient, tensors)):
                named = named_tensors(dict(zip(signature.parameters, arguments, strict=True)))
            wanted = [name for name, tensor in named.items() if _needs_gradient(tensor)]
            if not _choose(backend, tensors, [x for x in wanted if not f"{x}.".startswith(served)]):
                return precise(*arguments)
            if not wanted or backward is None:
                return kernel(*arguments)
            return Operation(precise, kernel, backward, record).with_gradient(arguments, named)

        return run

    return attach


def _as_arrays(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(_as_arrays, argument))
    if not isinstance(argument, Tensor):
        return argument
    if argument.ndim == 0:
        return argument.item()
    return argument.contiguous().numpy(force=True)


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


@uncompiled
def launch(
    kernel: Callable[..., None],
    count: int,
    *arguments: Any,
    grain: int | None = None,
    terms: int | None = None,
) -> None:
    """Run `kernel` over `count` rows on torch's number of threads.

    A thread gets a multiple of `grain` rows, by default of a tile. A job that says how many
    `terms` it sums stays on one thread if they are few.
    Tensors arrive as contiguous arrays, so outputs must be contiguous already.
    """
    from torchep.kernels.lanes import LANES
    from torchep.kernels.runtime import run_in_threads

    arrays, threads = _as_arrays(arguments), torch.get_num_threads()
    grain = grain or LANES
    if terms is not None and terms < _LEAST_SHARED_TERMS:
        threads = 1
    if threads > 1 and count > grain:
        # After an operation torch's workers spin for milliseconds, on the cores that we now need.
        _rest_torch_threads()
    run_in_threads(kernel, count, grain, threads, *arrays)
