"""Checks and reshaping of tensor arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.devices import Check, enforce, fit_for
from torchep.modes import has_values, uncompiled

# The LLR of a known bit. It is finite, so that sums of logarithms hold no NaN.
CERTAIN = 1e30
# A chunk's temporaries stay near the cache on a CPU, and within a share of the memory elsewhere.
_CPU_CHUNK_BYTES = 2**25
_MEMORY_SHARE = 4
_ASSUMED_MEMORY = 2**33


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`value` as a tensor. Python numbers keep their double precision, if the device has it."""
    try:
        is_tensor = isinstance(value, Tensor)
        tensor: Tensor = value if is_tensor else torch.from_numpy(np.array(value, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, got {value!r:.60}") from error
    return tensor if device is None else fit_for(device, tensor).to(device)


def precision_of(tensor: Tensor) -> torch.dtype:
    """The real type of results for this input: float64 if it is double, else float32."""
    is_double = tensor.dtype in (torch.float64, torch.complex128)
    return torch.float64 if is_double else torch.float32


def with_precision(tensor: Tensor, precision: torch.dtype, *, complex: bool = False) -> Tensor:
    """`tensor` in this precision. It stays complex if it is, and becomes so on request."""
    return tensor.to(precision.to_complex() if complex or tensor.is_complex() else precision)


@uncompiled
def require(name: str, rule: str, values: Tensor, holds: Tensor) -> None:
    """Raise, naming the first value for which `holds` is false."""
    if not has_values(values) or values.numel() == 0 or (values.is_cpu and holds.all()):
        return
    # Found without reading anything, so that a device need not be waited for here.
    first = holds.flatten().to(torch.uint8).argmin(0, keepdim=True)
    value, shape = values.detach().flatten()[first], values.shape

    def complaint() -> str:
        index = [int(i) for i in np.unravel_index(int(first), shape)]
        place = f" at index {index}" if index else ""
        return f"{name} must be {rule}, got {value.item()}{place}"

    enforce(Check(holds.all(), complaint))


@uncompiled
def require_finite(name: str, values: Tensor) -> None:
    # The sum is several times quicker than testing each value, and is finite only if they all are.
    if has_values(values) and not (values.is_cpu and values.detach().sum().isfinite()):
        require(name, "finite", values, values.isfinite())


@uncompiled
def as_llr(name: str, value: Any, length: int, device: torch.device | None = None) -> Tensor:
    """`value` as real LLRs [..., length]. Infinite ones are allowed."""
    llr = as_tensor(name, value, device)
    if llr.ndim == 0 or llr.shape[-1] != length or llr.is_complex():
        raise ValueError(
            f"{name} must be real with shape [..., {length}], got {llr.dtype} {list(llr.shape)}"
        )
    if has_values(llr) and (not llr.is_cpu or llr.detach().sum().isnan()):
        require(name, "free of NaN", llr, ~llr.isnan())
    return llr.to(precision_of(llr))


@uncompiled
def broadcast_batches(batches: dict[str, Sequence[int]]) -> torch.Size:
    """The common batch shape of the named arguments."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, batches.values())))
    except ValueError:
        shapes = ", ".join(f"{name} {list(shape)}" for name, shape in batches.items())
        raise ValueError(f"leading (batch) dimensions must broadcast, got {shapes}") from None


def flatten_batch(tensor: Tensor, batch: torch.Size, trailing: int) -> Tensor:
    """Broadcast all but the `trailing` last dimensions to `batch`, and merge them into one."""
    tail = tensor.shape[tensor.ndim - trailing :]
    return tensor.expand((*batch, *tail)).reshape(batch.numel(), *tail)


def unflatten_batch(tensor: Tensor, batch: torch.Size) -> Tensor:
    return tensor.reshape((*batch, *tensor.shape[1:]))


def chunk_rows(device: torch.device, row_bytes: int, cpu_bytes: int = _CPU_CHUNK_BYTES) -> int:
    """How many rows to take at a time, if the temporaries of one row fill about `row_bytes`."""
    budget = cpu_bytes if device.type == "cpu" else _memory_of(device) // _MEMORY_SHARE
    return max(budget // max(row_bytes, 1), 1)


def _memory_of(device: torch.device) -> int:
    # The total, not what is free: the same call should take the same chunks every time.
    module: Any = getattr(torch, device.type, None)
    if hasattr(module, "get_device_properties"):
        return int(getattr(module.get_device_properties(device), "total_memory", _ASSUMED_MEMORY))
    return _ASSUMED_MEMORY


def in_chunks(
    function: Callable[..., Sequence[Tensor]], size: int, *tensors: Tensor
) -> list[Tensor]:
    """Apply `function` to `size` rows of `tensors` at a time, which bounds its temporaries."""
    if len(tensors[0]) <= max(size, 1):
        return list(function(*tensors))
    chunks = zip(*(tensor.split(max(size, 1)) for tensor in tensors), strict=True)
    results = [function(*chunk) for chunk in chunks]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]
