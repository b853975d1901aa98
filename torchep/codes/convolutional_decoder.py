"""The soft-in, soft-out decoder of a convolutional code."""

from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchep.backend import accelerated, check_backend
from torchep.codes.decoder import DecoderResult
from torchep.launchers import convolutional as launchers
from torchep.tensors import CERTAIN, as_llr, chunk_rows, in_chunks, unflatten_batch

# A frame has converged if it is expected to hold fewer wrong message bits than this.
EXPECTED_ERRORS = 1e-6
# An input that is contradicted counts for no more than this, and all others shrink with it.
_LARGEST_WRONG_LLR = 4.0
# LLRs in and out are limited to ± this, which keeps them apart from an impossible state.
_LARGEST_LLR = 1e6


class _Trellis(Protocol):
    """What the decoder reads of a `ConvolutionalCode`."""

    n: int
    k: int
    steps: int
    termination: str
    transmitted_length: int
    transmitted_positions: Tensor
    branches: Tensor

    def encode_checked(self, message: Tensor) -> Tensor: ...


class ConvolutionalDecoder(nn.Module):
    """Exact bit posteriors by the forward-backward (BCJR) algorithm.

    Any path through the trellis is a codeword, so the decisions prove nothing. A frame has
    `converged` if the input's signs are a codeword themselves, or if the posteriors expect under
    `EXPECTED_ERRORS` wrong message bits and the input deserves that trust.
    """

    def __init__(self, code: _Trellis, *, backend: str = "auto") -> None:
        super().__init__()
        self.code = code
        self.backend = check_backend(backend)

    def forward(self, llr: Any) -> DecoderResult:
        """Decode LLRs [..., transmitted_length], log P(1)/P(0)."""
        code = self.code
        llr = as_llr("llr", llr, code.transmitted_length)
        channel = llr.reshape(-1, llr.shape[-1]).clamp(-_LARGEST_LLR, _LARGEST_LLR)
        word, sent = channel, code.transmitted_positions.to(llr.device)
        if code.transmitted_length < code.n:
            word = channel.new_zeros(len(channel), code.n).index_copy(1, sent, channel)
        trellis = code.branches.to(llr.device), code.termination == "zero"
        found = forward_backward(self.backend, word.unflatten(1, (code.steps, -1)), *trellis)
        extrinsic, message = (x.clamp(-_LARGEST_LLR, _LARGEST_LLR) for x in found)
        extrinsic, message = extrinsic.flatten(1), message[:, : code.k].detach()
        if code.transmitted_length < code.n:
            extrinsic = extrinsic[:, sent]
        bits = (message > 0).view(torch.uint8)
        agrees = torch.where(code.encode_checked(bits).bool(), channel > 0, channel < 0)
        converged = _is_settled(channel.detach(), message, ~agrees)
        once = torch.ones_like(converged, dtype=torch.int64)
        fields = bits, channel + extrinsic, extrinsic, converged, once
        return DecoderResult(*(unflatten_batch(field, llr.shape[:-1]) for field in fields))


def _is_settled(channel: Tensor, message: Tensor, is_contradicted: Tensor) -> Tensor:
    """`is_contradicted` marks the inputs that do not have the sign of the word decided."""
    sizes, contradicted = channel.abs(), is_contradicted.sum(1)
    predicted = (-sizes).sigmoid().sum(1)
    is_plausible = contradicted <= predicted + 4 * predicted.sqrt() + 3
    # A clipped input understates its reliability, which the count of its errors still shows.
    shown, claimed = ((channel.shape[1] / x).log() for x in (2 * contradicted + 2, predicted))
    trust = (shown / claimed).clamp(min=1)
    # EP can confirm the decoder's own error on all of its bits but one, which stays surely "wrong".
    trust = trust.minimum(_LARGEST_WRONG_LLR / (sizes * is_contradicted).amax(1))
    expected = (-message.abs() * trust[:, None]).sigmoid().sum(1)
    return (contradicted == 0) | is_plausible & (expected < EXPECTED_ERRORS)


@accelerated(launchers.forward_backward)
def forward_backward(llr: Tensor, branches: Tensor, ends_at_zero: bool) -> tuple[Tensor, Tensor]:
    """The extrinsic LLRs [B, T, n] of the outputs, and the posteriors [B, T] of the inputs.

    `llr` is [B, T, n]. `branches` [2S, n + 1] holds the outputs and the input of each branch, in
    the order of `torchep.codes.register`.
    """
    steps, outputs = llr.shape[1:]
    size = chunk_rows(llr.device, steps * len(branches) * (outputs + 4) * llr.element_size(), 2**27)
    extrinsic, message = in_chunks(lambda x: _decode(x, branches, ends_at_zero), size, llr)
    return extrinsic, message


def _decode(llr: Tensor, branches: Tensor, ends_at_zero: bool) -> tuple[Tensor, Tensor]:
    states, outputs = len(branches) // 2, llr.shape[-1]
    # An output that agrees with its LLR scores zero, so a certain bit drowns no other.
    halves = llr[..., None] / 2
    terms = (halves * (2 * branches.T[:-1] - 1) - halves.detach().abs()).unbind(2)
    scores = torch.stack(terms).sum(0).unbind(1)

    at_zero = llr.new_full((len(llr), states), -CERTAIN)
    at_zero[:, 0] = 0
    forward, backward = [at_zero], [at_zero if ends_at_zero else torch.zeros_like(at_zero)]
    for early, late in zip(scores[:-1], scores[:0:-1], strict=True):
        paths = forward[-1].repeat(1, 2) + early
        forward.append(torch.logaddexp(paths[:, 0::2], paths[:, 1::2]).log_softmax(1))
        paths = backward[-1].repeat_interleave(2, 1) + late
        backward.append(torch.logaddexp(*paths.chunk(2, 1)).log_softmax(1))
    ends = torch.stack(forward, 1).repeat(1, 1, 2) + torch.stack(
        backward[::-1], 1
    ).repeat_interleave(2, 2)

    columns = []
    for own, by_bit in enumerate(branches.argsort(dim=0, stable=True).T):
        paths = sum((terms[other] for other in range(outputs) if other != own), ends)
        clear, set_ = paths[..., by_bit].unflatten(2, (2, states)).logsumexp(3).unbind(2)
        columns.append(set_ - clear)
    return torch.stack(columns[:-1], 2), columns[-1]
