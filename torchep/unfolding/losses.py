"""Cross-entropies between a receiver's LLRs and the bits sent, in nats a bit."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchep.receiver import TurboReceiver
from torchep.results import ReceiverResult

LOSSES = ("last", "all", "detector")


def cross_entropy(
    loss: str, receiver: TurboReceiver, result: ReceiverResult, word: Tensor
) -> Tensor:
    """The loss of a traced `result`, given the bits sent [B, n] in the code's order.

    "last" is taken on the decoder's posterior in the last round, "all" is its mean over the
    rounds, and "detector" is the mean over the rounds on the detector's output. Without a decoder
    the three are one: on the receiver's output, which is the detector's times its LLR scale.
    """
    if loss == "detector" and receiver.decoder is not None:
        word = word if receiver.interleaver is None else receiver.interleaver(word)
        # The bits that fill the last symbol are known, so they are left out.
        llrs = [each.detector_llr[..., : word.shape[-1]] for each in result.history]
    else:
        llrs = [each.llr for each in result.history[-1 if loss == "last" else 0 :]]
    stacked = torch.stack(llrs)
    return binary_cross_entropy_with_logits(stacked, word.to(stacked.dtype).expand_as(stacked))
