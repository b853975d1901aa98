"""Cross-entropies between a receiver's LLRs and the bits sent, in nats a bit."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchep.receiver import TurboReceiver
from torchep.results import ReceiverResult
from torchep.tensors import precision_of

LOSSES = ("last", "all", "detector", "posterior")


def cross_entropy(
    loss: str, receiver: TurboReceiver, result: ReceiverResult, word: Tensor
) -> Tensor:
    """The loss of a traced `result`, given the bits sent [B, n] in the code's order.

    "last" is taken on the decoder's posterior in the last round, and "all" is its mean over the
    rounds. "detector" is the mean over the rounds on the detector's output, and "posterior" on that
    output plus its priors: a network then gains nothing by copying them. Without a decoder all are
    one: on the receiver's output, which is the detector's times its LLR scale.
    """
    if loss in ("detector", "posterior") and receiver.decoder is not None:
        word = word if receiver.interleaver is None else receiver.interleaver(word)
        llrs = [
            x.detector_llr + (x.prior_llr if loss == "posterior" else 0) for x in result.history
        ]
        # The bits that fill the last symbol are known, so they are left out.
        llrs = [llr[..., : word.shape[-1]] for llr in llrs]
    else:
        llrs = [each.llr for each in result.history[-1 if loss == "last" else 0 :]]
    stacked = torch.stack([llr.to(precision_of(llr)) for llr in llrs])
    return binary_cross_entropy_with_logits(stacked, word.to(stacked.dtype).expand_as(stacked))
