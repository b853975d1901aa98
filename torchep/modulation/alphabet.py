"""Sums over a constellation's points, as tensor operations: moments and bit LLRs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchep.backend import accelerated
from torchep.gaussian import Gaussian
from torchep.launchers import symbols as on_kernels
from torchep.modes import full_precision
from torchep.tensors import CERTAIN, chunk_rows, in_chunks

# The temporaries of a sum, for each coordinate of each point.
_BYTES_PER_TERM = 32


class Alphabet(NamedTuple):
    """A constellation as F independent components of K = 2^q points in D dimensions.

    Square QAM has two components with D = 1, which makes every sum √M long. Other constellations
    have one. `coordinates` is [F, K, D]; `positions` [F, q] are the label bits of each component.
    """

    coordinates: Tensor
    positions: Tensor

    def moments(self, likelihood: Gaussian | None, prior_llr: Tensor) -> Gaussian:
        """The mean and variance of likelihood(x)·prior(x) for symbols [...].

        `prior_llr` [..., Q] has a row for each symbol, or one row for all.
        """

        def of_chunk(llr: Tensor, *message: Tensor) -> Gaussian:
            log_weights = self.log_prior(llr)
            if message:
                log_weights = log_weights + self.log_likelihood(Gaussian(*message))
            weights, points = log_weights.softmax(1)[:, :, None], self.coordinates[..., None]
            mean = (weights * points).sum(1, keepdim=True)
            var = (weights * (points - mean).square()).sum((0, 1, 2))
            parts = mean.flatten(0, 2)
            return Gaussian(torch.complex(*parts) if len(parts) == 2 else parts[0], var)

        shape = prior_llr.shape[:-1] if likelihood is None else likelihood.var.shape
        rows = prior_llr.flatten(0, -2).expand(shape.numel(), -1)
        moments = in_chunks(of_chunk, self._chunk, rows, *(x.flatten() for x in likelihood or ()))
        return Gaussian(*(x.reshape(shape) for x in moments))

    def demap(self, likelihood: Gaussian) -> Tensor:
        """Exact LLRs [S, Q] of S symbols with equally likely points."""

        def of_chunk(*message: Tensor) -> list[Tensor]:
            return [self.bit_llrs(self.log_likelihood(Gaussian(*message)))]

        return in_chunks(of_chunk, self._chunk, *likelihood)[0]

    def log_likelihood(self, message: Gaussian) -> Tensor:
        """[F, K, S], up to a constant."""
        mean, var = message
        parts = torch.stack([mean.real, mean.imag]) if mean.is_complex() else mean[None]
        parts = parts.unflatten(0, (len(self.coordinates), 1, -1))
        sharpness = (1.0 if mean.is_complex() else 0.5) / var
        return (parts - self.coordinates[..., None]).square().sum(2) * -sharpness

    @full_precision
    def log_prior(self, llr: Tensor) -> Tensor:
        """[F, K, S]: the logarithm of the product of each point's bit probabilities."""
        width = self.positions.shape[1]
        shifts = torch.arange(width - 1, -1, -1, device=llr.device)
        ones = (torch.arange(2**width, device=llr.device)[:, None] >> shifts & 1).to(llr.dtype)
        llr = llr.T[self.positions].clamp(-CERTAIN, CERTAIN)
        return ones @ logsigmoid(llr) + (1 - ones) @ logsigmoid(-llr)

    def bit_llrs(self, log_weights: Tensor) -> Tensor:
        """[F, K, S] to [S, Q], by log-sum-exp over the points with each bit set and clear."""
        llrs = []
        for bit in range(self.positions.shape[1]):
            totals = log_weights.unflatten(1, (2**bit, 2, -1)).logsumexp((1, 3))
            llrs.append(totals[:, 1] - totals[:, 0])
        return torch.stack(llrs, 1).flatten(0, 1)[self.positions.flatten().argsort()].T

    @property
    def _chunk(self) -> int:
        return chunk_rows(self.coordinates.device, self.coordinates.numel() * _BYTES_PER_TERM)


def demap(alphabet: Alphabet, message: Gaussian, backend: str) -> Tensor:
    """Exact LLRs [..., N·Q] of a message [..., N] that is known to be valid."""
    return _demap(backend, alphabet, message).flatten(-2)


@accelerated(on_kernels.demap, on_kernels.demap_backward, gradients=("alphabet", "message"))
def _demap(alphabet: Alphabet, message: Gaussian) -> Tensor:
    llr = alphabet.demap(Gaussian(*(x.flatten() for x in message)))
    return llr.unflatten(0, message.var.shape)
