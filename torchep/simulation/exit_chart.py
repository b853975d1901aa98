"""EXIT charts: the information that a detector or a decoder returns for what it is given."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import entr
from torch import Tensor
from torch.nn.functional import pad

from torchep.channels.randomness import RandomRows
from torchep.checks import check_integer, check_number
from torchep.protocols import Decoder, Detector
from torchep.receiver import TurboReceiver
from torchep.simulation.evaluation import evaluating, receive
from torchep.simulation.frames import FrameGenerator, Frames
from torchep.tensors import CERTAIN

PRIOR_INFORMATION = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99)
# A decoder's curve is nearly a step, so it needs more points.
DECODER_INFORMATION = tuple(step / 40 for step in range(40))

_BATCH = 128
_BINS = 129  # odd, so that an LLR of zero has a bin of its own


class Transfer(NamedTuple):
    """Mutual information with the coded bits, in and out, in bits."""

    prior: list[float]
    extrinsic: list[float]


class Trajectory(NamedTuple):
    """The information out of the detector, and then out of the decoder, in each round."""

    detector: list[float]
    decoder: list[float]

    def corners(self) -> list[tuple[float, float]]:
        """Return the staircase, as (information into the detector, information out of it)."""
        steps = zip([0.0, *self.decoder], self.detector, self.decoder, strict=False)
        return [corner for before, out, after in steps for corner in ((before, out), (after, out))]


def detector_transfer(
    detector: Detector,
    generator: FrameGenerator,
    ebn0_db: float,
    *,
    prior: Iterable[float] = PRIOR_INFORMATION,
    frames: int = 128,
) -> Transfer:
    """Measure a detector on Gaussian prior LLRs that carry each amount of information in `prior`.

    The detector's `previous` is its own state without priors, as in a receiver's second round.
    """
    if generator.pilots is not None:
        raise ValueError("generator must have no pilots, which only a whole receiver can take out")
    amounts = [check_number("prior", amount, 0, 1) for amount in prior]
    histograms = [_Histogram() for _ in amounts]
    for first, batch in _batches(generator, ebn0_db, frames):
        received, sent = (batch.y, batch.h, batch.noise_var), _in_order_sent(generator, batch)
        with evaluating(detector):
            start = detector(*received, None, None)
            padding = (0, start.llr.shape[-1] - sent.shape[-1])
            for amount, histogram in zip(amounts, histograms, strict=True):
                llr = pad(_gaussian_llr(generator, sent, amount, first), padding, value=-CERTAIN)
                histogram.add(detector(*received, llr, start.state).llr, sent)
    return Transfer(amounts, [histogram.information() for histogram in histograms])


def decoder_transfer(
    decoder: Decoder,
    generator: FrameGenerator,
    *,
    prior: Iterable[float] = DECODER_INFORMATION,
    frames: int = 64,
) -> Transfer:
    """Measure a decoder of the generator's code on Gaussian LLRs."""
    if generator.code is None:
        raise ValueError("generator must have a code for a decoder to be measured, got none")
    amounts = [check_number("prior", amount, 0, 1) for amount in prior]
    histograms = [_Histogram() for _ in amounts]
    for first, batch in _batches(generator, 0.0, frames):
        for amount, histogram in zip(amounts, histograms, strict=True):
            llr = _gaussian_llr(generator, batch.word, amount, first)
            with evaluating(decoder):
                histogram.add(decoder(llr).extrinsic, batch.word)
    return Transfer(amounts, [histogram.information() for histogram in histograms])


def measure_trajectory(
    receiver: TurboReceiver, generator: FrameGenerator, ebn0_db: float, *, frames: int = 128
) -> Trajectory:
    """Measure the LLRs that a receiver really exchanges, with every frame in every round."""
    receiver = copy.copy(receiver)
    receiver.early_exit = False
    detector, decoder = ([_Histogram() for _ in receiver.detectors] for _ in range(2))
    for _, batch in _batches(generator, ebn0_db, frames):
        with evaluating(receiver):
            history = receive(receiver, vars(batch), trace=True).history
        for index, values in enumerate(history):
            detector[index].add(values.detector_llr, _in_order_sent(generator, batch))
            decoder[index].add(values.extrinsic, batch.word)
    return Trajectory(*([each.information() for each in side] for side in (detector, decoder)))


def _batches(generator: FrameGenerator, ebn0_db: float, count: int) -> Iterator[tuple[int, Frames]]:
    for first in range(0, check_integer("frames", count, 1), _BATCH):
        yield first, generator.draw(min(_BATCH, count - first), ebn0_db, first=first)


def _in_order_sent(generator: FrameGenerator, batch: Frames) -> Tensor:
    return batch.word if generator.interleaver is None else generator.interleaver(batch.word)


def _gaussian_llr(
    generator: FrameGenerator, bits: Tensor, information: float, first: int
) -> Tensor:
    """Return LLRs of mean ±σ²/2 and variance σ², with the σ that gives this `information`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)

    def shortfall(sigma: float) -> float:
        lost = weights @ np.logaddexp(0, -(sigma**2) / 2 - sigma * nodes) / weights.sum()
        return min(information, 1 - 1e-9) - (1 - lost / math.log(2))

    sigma = brentq(shortfall, 0, 20) if information > 1e-12 else 0.0
    noise = RandomRows(("priors", generator.seed), first, len(bits)).normal(bits.shape[-1])
    llr = (bits.double() - 0.5) * sigma**2 + sigma * torch.from_numpy(noise)
    return llr.to(generator.dtype)


class _Histogram:
    """Counts of LLRs by bit, which give the information even where LLRs are not calibrated."""

    def __init__(self) -> None:
        self.counts = np.zeros((2, _BINS), np.int64)

    def add(self, llr: Tensor, bits: Tensor) -> None:
        """Count `llr` [B, n or more] against `bits` [B, n]; padding bits are left out."""
        # Fine bins near zero and wide ones far out, up to about ±75.
        position = torch.asinh(llr[:, : bits.shape[-1]]).clamp(-5, 5) / 5
        bins = (position * (_BINS // 2)).round().long() + _BINS // 2 + _BINS * bits.long()
        self.counts += torch.bincount(bins.flatten(), minlength=2 * _BINS).view(2, _BINS).numpy()

    def information(self) -> float:
        joint = self.counts / self.counts.sum()
        nats = entr(joint.sum(0)).sum() + entr(joint.sum(1)).sum() - entr(joint).sum()
        return max(float(nats / math.log(2)), 0.0)
