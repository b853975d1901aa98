"""Room for the large results of kernels."""

import numpy as np
import torch
from torch import Tensor


def room(like: Tensor, *extra: int) -> Tensor:
    """An empty, contiguous tensor of the type and shape of `like`, with `extra` last dimensions.

    NumPy asks Linux for huge pages and torch does not. Without them, first touching a large
    array takes ten times as long as writing it.
    """
    kind = like.new_empty(0).numpy().dtype
    return torch.from_numpy(np.empty((*like.shape, *extra), kind))
