"""Cross-entropies between a receiver's LLRs and the bits sent, in nats a bit."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchep.receiver import TurboReceiver
from torchep.results import ReceiverResult
from torchep.tensors import precision_of

LOSSES = ("last", "all", "weighted", "detector")


def cross_entropy(
    loss: str, receiver: TurboReceiver, result: ReceiverResult, word: Tensor
) -> Tensor:
    """The loss of a traced `result`, given the bits sent [B, n] in the code's order.

    "last" is taken on the decoder's posterior in the last round, "all" is its mean over the
    rounds, and in "weighted" each round counts twice as much as the one before. "detector" is the
    mean over the rounds on the detector's output. Without a decoder they are all one: on the
    receiver's output, which is the detector's times its LLR scale.
    """
    if loss == "detector" and receiver.decoder is not None:
        word = word if receiver.interleaver is None else receiver.interleaver(word)
        # The bits that fill the last symbol are known, so they are left out.
        llrs = [each.detector_llr[..., : word.shape[-1]] for each in result.history]
    else:
        llrs = [each.llr for each in result.history[-1 if loss == "last" else 0 :]]
    weights = [0.5**age if loss == "weighted" else 1.0 for age in reversed(range(len(llrs)))]
    sent = word.to(precision_of(llrs[0]))
    terms = [
        binary_cross_entropy_with_logits(llr.to(sent.dtype), sent) * (weight / sum(weights))
        for llr, weight in zip(llrs, weights, strict=True)
    ]
    return torch.stack(terms).sum()
