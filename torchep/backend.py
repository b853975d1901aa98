"""The one place that chooses between tensor operations and Numba kernels."""

import ctypes
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchep.checks import check_choice
from torchep.modes import full_precision, is_transformed, uncompiled
from torchep.trees import named_tensors, tensors_in, with_tensors

BACKENDS = ("auto", "torch", "numba")
_SOFT_PAUSE = 1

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
    if elsewhere := [tensor.device for tensor in tensors if tensor.device.type != "cpu"]:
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
        signature, precise = inspect.signature(definition), full_precision(definition)

        @uncompiled
        @wraps(definition)
        def run(backend: str, /, *positional: Any, **keywords: Any) -> Any:
            bound = signature.bind(*positional, **keywords)
            bound.apply_defaults()
            tensors = named_tensors(bound.arguments)
            wanted = [name for name, tensor in tensors.items() if _needs_gradient(tensor)]
            unserved = [name for name in wanted if not f"{name}.".startswith(served)]
            if not _choose(backend, list(tensors.values()), unserved):
                return precise(*bound.args)
            if not wanted or backward is None:
                return kernel(*bound.args)
            call = _Call(precise, kernel, backward, record, list(tensors), {})
            call.forms["arguments"] = with_tensors(bound.args, [_HOLE] * len(tensors))
            results = _OnKernels.apply(call, *tensors.values())
            return with_tensors(call.forms["result"], results)

        return run

    return attach


# Marks a tensor's place in a form. Only autograd holds the tensors, so that it can free them.
_HOLE = torch.empty(0, device="cpu")


class _Call(NamedTuple):
    definition: Callable[..., Any]
    kernel: Callable[..., Any]
    backward: Callable[..., Mapping[str, Any]]
    record: Callable[..., tuple[Any, Any]] | None
    names: list[str]
    forms: dict[str, Any]


class _OnKernels(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        arguments = with_tensors(call.forms["arguments"], tensors)
        result, *tape = call.record(*arguments) if call.record else [call.kernel(*arguments)]
        for name, tree in ("result", result), ("tape", tape):
            call.forms[name] = with_tensors(tree, [_HOLE] * len(tensors_in(tree)))
        ctx.call = call
        ctx.save_for_backward(*tensors, *tensors_in(tape))
        # Detached, a result is no view, and its user may change it in place.
        return tuple(tensor.detach() for tensor in tensors_in(result))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        call, saved, needed = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or is_transformed(gradients):
            return None, *_differentiate_definition(call, saved[: len(needed)], needed, gradients)
        arguments, tape = with_tensors((call.forms["arguments"], call.forms["tape"]), saved)
        gradient = with_tensors(call.forms["result"], gradients)
        found = named_tensors(call.backward(gradient, *tape, *arguments))
        return None, *(found[x] if y else None for x, y in zip(call.names, needed, strict=True))


def _differentiate_definition(
    call: _Call, tensors: Sequence[Tensor], needed: Sequence[bool], gradients: Sequence[Tensor]
) -> list[Tensor | None]:
    """The backward pass in tensor operations, for second derivatives and batched gradients."""
    with torch.enable_grad():
        # Aliases, or an argument that depends on another would be counted twice.
        aliases = [tensor.view_as(tensor) for tensor in tensors]
        results = tensors_in(call.definition(*with_tensors(call.forms["arguments"], aliases)))
    live = [pair for pair in zip(results, gradients, strict=True) if pair[0].requires_grad]
    found = iter(
        torch.autograd.grad(
            [result for result, _ in live],
            [alias for alias, wanted in zip(aliases, needed, strict=True) if wanted],
            [gradient for _, gradient in live],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(found) if wanted else None for wanted in needed]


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


@uncompiled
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
