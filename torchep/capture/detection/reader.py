"""The user's receiver at work on segments, and the form of its results."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.capture.acquisition.pilots import points_of
from torchep.capture.detection.segments import Segments
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout
from torchep.receiver import TurboReceiver
from torchep.simulation.evaluation import evaluating
from torchep.tensors import CERTAIN

MOST_TAPS_IN_BATCH = 2**24
SEGMENT_SYMBOLS = 1024
_TILE = 16  # segments that a kernel takes at once
_FAINT = 1e-3  # a tap that tells nothing; receivers refuse a frame without any


class Equalized(NamedTuple):
    """What a recording holds. Without a code there are no frames, so F = 0."""

    symbols: np.ndarray
    """The decided points [N]; index 0 is the first pilot, and the pilots are as given."""
    llr: np.ndarray
    """log P(1)/P(0) of the bits of those symbols [N·Q], after the decoder if there is one."""
    trusted: np.ndarray
    """[N]: the symbol's frame decoded or, without a code, the receiver was in step there."""
    bits: np.ndarray
    """The decoded messages [F, k], uint8."""
    converged: np.ndarray
    """[F]: the frame is a codeword."""


class Request(NamedTuple):
    """Segments, of which all but `margin` symbols on either side are wanted."""

    segments: Segments
    margin: int
    prior_llr: Tensor | None = None  # [B, N·Q], without a code only


class Reading(NamedTuple):
    """One row for each segment."""

    llr: np.ndarray  # [B, symbols, Q]
    bits: np.ndarray  # [B, k]
    converged: np.ndarray  # [B]


def batch_size(branches: int, rows: int, length: int) -> int:
    """The segments to read at once: enough for every thread, and few enough for the caches."""
    tiles = torch.get_num_threads() * max(1, SEGMENT_SYMBOLS // (rows - length + 1))
    return max(min(_TILE * tiles, MOST_TAPS_IN_BATCH // ((rows + 1) * branches * length)), 1)


class Reader:
    """Detects segments or, with a code, decodes the frame in the middle of each."""

    def __init__(self, receiver: TurboReceiver) -> None:
        constellation = receiver.constellation
        if constellation is None or receiver.layout != Layout(branches=True, time_varying=True):
            raise ValueError(
                "receiver must have a constellation and be made with branches=True and "
                f"time_varying=True, got {receiver.layout}"
            )
        if receiver.pilots is not None:
            raise ValueError(
                "receiver must be made without pilots: those of the channel come first"
            )
        self.receiver, self.code = receiver, receiver.code
        self.constellation: Constellation = constellation
        self.points, self.width = points_of(constellation), constellation.bits_per_symbol
        self.frame = 0 if self.code is None else -(-self.code.transmitted_length // self.width)
        self._framed: dict[int, TurboReceiver] = {}

    def read(self, segments: Segments, margin: int, prior_llr: Tensor | None = None) -> Reading:
        """The LLRs of what lies between the margins, in the order in which it was sent."""
        size = batch_size(*segments.h.shape[1:])
        if len(segments.y) >= 2 * size and prior_llr is None:
            parts = zip(*(each.split(size) for each in segments), strict=True)
            readings = [self.read(Segments(*part), margin) for part in parts]
            return Reading(*map(np.concatenate, zip(*readings, strict=True)))
        blind = ~segments.h[:, 0, segments.h.shape[2] // 2].any(1)
        if blind.any():  # Some may lie wholly beyond the end of the recording.
            blind &= ~segments.h.flatten(1).any(1)
            segments = segments._replace(h=segments.h + _FAINT * blind[:, None, None, None])
        with evaluating(self.receiver):
            reading = self._read(segments, margin, prior_llr)
        return reading._replace(converged=reading.converged & ~blind.numpy())

    def _read(self, segments: Segments, margin: int, prior_llr: Tensor | None) -> Reading:
        if self.code is None:
            detectors = self.receiver.detectors
            if len(detectors) == 1 or prior_llr is not None:
                llr = detectors[0](*segments, prior_llr, None).llr
            else:
                llr = self.receiver(*segments).llr
            llr = llr.unflatten(1, (-1, self.width))[:, margin : -margin or None].float().numpy()
            return Reading(llr, np.empty((len(llr), 0), np.uint8), np.zeros(len(llr), bool))
        receiver = self._between_neighbours(margin)
        result = receiver(*segments)
        llr = result.llr if receiver.interleaver is None else receiver.interleaver(result.llr)
        llr = pad(llr, (0, self.frame * self.width - llr.shape[1]), value=-CERTAIN).float()
        llr = llr.unflatten(1, (-1, self.width))
        return Reading(llr.numpy(), result.bits.numpy(), result.converged.numpy())

    def read_together(self, requests: Sequence[Request]) -> list[Reading]:
        """Read those of equal length as one batch; missing taps and branches become zeros."""
        groups, readings = defaultdict(list), {}
        for index, (segments, margin, prior_llr) in enumerate(requests):
            if prior_llr is None:
                groups[segments.h.shape[2] - segments.h.shape[3], margin].append(index)
            else:
                readings[index] = self.read(segments, margin, prior_llr)
        for (_, margin), members in groups.items():
            parts = [requests[index].segments for index in members]
            reading = self.read(parts[0] if len(parts) == 1 else _joined(parts), margin)
            cuts = np.cumsum([len(part.y) for part in parts[:-1]], dtype=int)
            for index, *fields in zip(members, *(np.split(x, cuts) for x in reading), strict=True):
                readings[index] = Reading(*fields)
        return [readings[index] for index in range(len(requests))]

    def part(
        self, llr: np.ndarray, trusted: np.ndarray, frames: Reading | None = None
    ) -> Equalized:
        """The result for symbols with these `llr` [n, Q], which are the `frames` if coded."""
        symbols = self.points[(llr > 0) @ (1 << np.arange(self.width)[::-1])]
        if frames is None or self.code is None:
            bits = np.empty((0, 0 if self.code is None else self.code.k), np.uint8)
            frames = Reading(llr, bits, np.empty(0, bool))
        return Equalized(symbols, llr.astype(np.float32).ravel(), trusted, *frames[1:])

    def _between_neighbours(self, margin: int) -> TurboReceiver:
        if margin not in self._framed:
            receiver = self._framed[margin] = copy.deepcopy(self.receiver)
            receiver.constellation = None  # The frame's length no longer follows from the samples'.
            receiver.detectors = nn.ModuleList(
                _BetweenNeighbours(detector, margin * self.width) for detector in receiver.detectors
            )
        return self._framed[margin]


def _joined(parts: list[Segments]) -> Segments:
    branches, rows, length = np.max([part.h.shape[1:] for part in parts], 0)
    ys, hs = [], []
    for y, h, _ in parts:
        more = 0, rows - h.shape[2], 0, branches - h.shape[1]
        ys.append(pad(y, more))
        hs.append(pad(h, (0, length - h.shape[3], *more)))
    y = torch.cat(ys)
    return Segments(y, torch.cat(hs), torch.ones(y.shape[:2]))


class _Detection(NamedTuple):
    llr: Tensor
    state: Any


class _BetweenNeighbours(nn.Module):
    """A detector for a frame that has `margin` bits of other frames on either side."""

    def __init__(self, detector: nn.Module, margin: int) -> None:
        super().__init__()
        self.detector, self.margin = detector, margin
        self.restarts = getattr(detector, "restarts", False)

    def forward(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior_llr: Tensor | None, previous: Any
    ) -> _Detection:
        prior_llr = None if prior_llr is None else pad(prior_llr, (self.margin, self.margin))
        detection = self.detector(y, h, noise_var, prior_llr, previous)
        return _Detection(detection.llr[:, self.margin : -self.margin], detection.state)
