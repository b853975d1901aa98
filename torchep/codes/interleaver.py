"""A fixed permutation between the code and the mapper."""

import numpy as np
import torch
from torch import Tensor, nn

from torchep.checks import check_integer


class Interleaver(nn.Module):
    """A seeded random permutation of `length` positions. Both ends of a link use the same one.

    >>> interleaver = Interleaver(4, seed=1)
    >>> interleaver.inverse(interleaver(torch.arange(4)))
    tensor([0, 1, 2, 3])
    """

    order: Tensor
    inverse_order: Tensor

    def __init__(self, length: int, *, seed: int = 0) -> None:
        super().__init__()
        self.length = check_integer("length", length, 1, 2**27)
        self.seed = check_integer("seed", seed)
        # NumPy promises that a bit generator's raw stream never changes; its shuffles may.
        keys = np.random.PCG64(self.seed).random_raw(self.length)
        order = torch.from_numpy(np.argsort(keys, kind="stable"))
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("inverse_order", order.argsort(), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        """Permute the last axis [..., length]."""
        return self._permute(values, self.order)

    def inverse(self, values: Tensor) -> Tensor:
        """Undo `forward` on the last axis [..., length]."""
        return self._permute(values, self.inverse_order)

    def _permute(self, values: Tensor, order: Tensor) -> Tensor:
        if values.shape[-1:] != (self.length,):
            raise ValueError(
                f"the interleaver needs shape [..., {self.length}], got {list(values.shape)}"
            )
        return values.gather(-1, order.to(values.device).expand(values.shape))

    def extra_repr(self) -> str:
        return f"{self.length}, seed={self.seed}"
