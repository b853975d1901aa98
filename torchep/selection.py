"""Which of a frame's rounds to keep, where none ends in a codeword."""

import torch
from torch import Tensor

from torchep.protocols import Decoding


def doubt(decoding: Decoding) -> Tensor:
    """[B]: the share of wrong bits that the decoder itself expects; below zero for a codeword."""
    expected = decoding.llr.detach().abs().neg().sigmoid().mean(-1)
    return torch.where(decoding.converged, -1.0, expected)
