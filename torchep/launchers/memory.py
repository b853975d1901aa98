"""Room for large results on the CPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# NumPy asks Linux for huge pages from this size on, and torch never does. Without them, first
# touching a large array takes ten times as long as writing it.
LARGE_BYTES = 2**22


def room(like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """An empty, contiguous tensor of the type of `like`, and by default of its shape."""
    shape = like.shape if shape is None else shape
    size = math.prod(shape) * like.element_size()
    if size < LARGE_BYTES or not like.is_cpu:
        return like.new_empty(shape)
    storage = torch.from_numpy(np.empty(size, np.uint8)).untyped_storage()
    return like.new_empty(0).set_(storage, 0, shape, torch.empty(shape, device="meta").stride())
