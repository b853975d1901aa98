"""PyTorch's modes (autocast, forward-mode AD, `torch.func`, compiling, exporting), in one place."""

import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchep.trees import tensors_in

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# PyTorch has no public way to ask whether a transform is at work.
_functorch: Any = torch._C._functorch
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # New in PyTorch 2.7.
_NO_EXPORT = (
    "torchep cannot be captured by torch.export, because its checks and early stops read "
    "values. Export your own network alone, or store the receiver with save_receiver"
)


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` without autocast, on the device of its first tensor."""

    @wraps(function)
    def run(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        tensors = tensors_in([positional, list(keywords.values())])
        device = tensors[0].device.type if tensors else "cpu"
        if not (torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)):
            return function(*positional, **keywords)
        with torch.autocast(device, enabled=False):
            return function(*positional, **keywords)

    return run


def refuse_export() -> None:
    """Strict export stops at the first break in a graph, so this must come before any."""
    if _is_exporting():
        raise ValueError(_NO_EXPORT)


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of `function`, which becomes a break in its graph."""
    # `torch.compiler.disable` would import the compiler, which takes a second.
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def run(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*positional, **keywords)
        refuse_export()
        return disabled(*positional, **keywords)

    return run


def is_transformed(tensors: Iterable[Tensor]) -> bool:
    """Whether PyTorch follows these tensors in a way that a kernel would escape."""
    if torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
        return True
    return any(
        type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
        or _functorch.is_legacy_batchedtensor(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


@uncompiled
def has_values(tensor: Tensor) -> bool:
    """Whether Python can branch on the values of `tensor`, which it cannot on `meta`.

    Under `vmap` and `torch.export` it raises, since checks and early stops need those values.
    """
    inner = tensor
    while _functorch.is_functorch_wrapped_tensor(inner):
        if _functorch.is_batchedtensor(inner):
            raise ValueError(
                "torchep cannot run under torch.vmap, because its checks and early stops read "
                "values. Every argument takes leading batch dimensions: pass the whole batch, "
                "and loop over sets of parameters"
            )
        inner = _functorch.get_unwrapped(inner)
    if torch._subclasses.fake_tensor.is_fake(tensor):
        raise ValueError(_NO_EXPORT)
    return not tensor.is_meta
