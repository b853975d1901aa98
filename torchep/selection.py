"""Which of a frame's rounds to keep, where none ends in a codeword."""

import torch
from torch import Tensor

from torchep.protocols import Decoding


def doubt(decoding: Decoding) -> Tensor:
    """[B]: a score that grows with the wrong bits of a frame; below zero if it has converged.

    A frame that fails grows sure of wrong bits, so the sizes of its LLRs say little. Their signs
    still tell: the detector and the decoder contradict each other wherever one of them errs.
    """
    posterior, extrinsic = decoding.llr.detach(), decoding.extrinsic.detach()
    contradicted = (posterior - extrinsic) * extrinsic < 0
    # The errors that the posterior expects decide where the signs cannot, as without a code.
    expected = posterior.abs().neg().sigmoid()
    return torch.where(decoding.converged, -1.0, (contradicted + expected / 4).mean(-1))
