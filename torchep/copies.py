"""The large copies between kernels: the torch operations of these names, into `room`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchep.backend import use_kernels
from torchep.launchers.memory import LARGE_BYTES, room
from torchep.modes import uncompiled


def _can_use_room(*sources: Tensor) -> bool:
    """Like a kernel's result, `out=` carries no gradient and escapes PyTorch's transforms."""
    return use_kernels("auto", *sources) and sum(x.nbytes for x in sources) >= LARGE_BYTES


@uncompiled
def clamp(values: Tensor, limit: Tensor) -> Tensor:
    """`values` within ± `limit`, a single number."""
    if not _can_use_room(values, limit):
        return values.clamp(-limit, limit)
    return torch.clamp(values, -limit.item(), limit.item(), out=room(values))


@uncompiled
def pad(values: Tensor, length: int, filler: float) -> Tensor:
    """`values` [B, n] filled up to [B, length]."""
    given = values.shape[-1]
    if length < given or not _can_use_room(values):
        return torch.nn.functional.pad(values, (0, length - given), value=filler)
    result = room(values, (len(values), length))
    result[:, :given], result[:, given:] = values, filler
    return result


@uncompiled
def index_select(values: Tensor, rows: Tensor) -> Tensor:
    """These rows of `values`."""
    out = room(values, (len(rows), *values.shape[1:])) if _can_use_room(values) else None
    return torch.index_select(values, 0, rows, out=out)


@uncompiled
def clone(values: Tensor) -> Tensor:
    """A copy of `values`."""
    return room(values).copy_(values) if _can_use_room(values) else values.clone()


@uncompiled
def stack(columns: Sequence[Tensor]) -> Tensor:
    """C tensors [B, ...] of one type, as [B, C, ...]."""
    frames, *rest = columns[0].shape
    out = room(columns[0], (frames, len(columns), *rest)) if _can_use_room(*columns) else None
    return torch.stack(list(columns), 1, out=out)


@uncompiled
def new_empty(like: Tensor, rows: int) -> Tensor:
    """Room for this many rows like those of `like`."""
    shape = rows, *like.shape[1:]
    return room(like, shape) if _can_use_room(like) else like.new_empty(shape)
