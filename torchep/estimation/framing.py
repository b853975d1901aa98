"""Frames with pilots, as frames that any detector can take.

The pilots' signal is subtracted, and they are cut out. Only where L − 1 of them keep two runs of
data apart do they stay, as the point of label 0, with certain priors.
"""

import torch
from torch import Tensor

from torchep.detectors.sites import Priors
from torchep.estimation.base import SoftSymbols, behind_each_sample
from torchep.estimation.pilots import Pilots
from torchep.modes import full_precision
from torchep.modulation.constellation import Constellation
from torchep.observation import Received
from torchep.tensors import CERTAIN, precision_of, with_precision


class Framing:
    """The frames of one call: `data` symbols among `pilots`, seen through `length` taps.

    `like` has the precision and the device of the samples.
    """

    def __init__(
        self, pilots: Pilots, constellation: Constellation, data: int, length: int, like: Tensor
    ) -> None:
        self.pilots, self.constellation, self.data = pilots, constellation, data
        places = pilots.positions(data)
        self._known = torch.ones(pilots.frame_length(data), dtype=torch.bool, device="cpu")
        self._known[places] = False
        # The samples that hold data. The symbols that stay are at the same places.
        samples = behind_each_sample(~self._known, length).any(1).nonzero()[:, 0]
        stays = self._known[samples[: len(samples) - length + 1]]
        self._has_stand_ins, self._detected = bool(stays.any()), len(stays)
        self._samples, self._places, self._data = (
            x.to(like.device) for x in (samples, places, (~stays).nonzero()[:, 0])
        )

        nothing = like.new_zeros(data, dtype=precision_of(like))
        point = with_precision(constellation.points[0], nothing.dtype).to(like.device)
        # [samples, L]: what turns the pilots behind each sample into stand-ins or silence.
        sent = behind_each_sample(pilots.insert(nothing), length)[self._samples]
        self._change = behind_each_sample(point * stays.to(like.device), length) - sent

    @full_precision
    def for_detector(self, frames: Received) -> Received:
        """`prepared` frames without their pilots."""
        y, h = frames.y.index_select(-1, self._samples), frames.h
        change = self._change.to(torch.promote_types(h.dtype, self._change.dtype))
        if frames.layout.time_varying:
            h = h.index_select(-2, self._samples)
            return frames._replace(y=y + (h * change).sum(-1), h=h)
        return frames._replace(y=y + h.to(change.dtype) @ change.T)

    def detector_priors(self, llr: Tensor | None, frames: int) -> Tensor | None:
        """The priors [B, data·Q] or None, with those of the stand-ins among them."""
        if not self._has_stand_ins:
            return llr
        width, real = self.constellation.bits_per_symbol, precision_of(self._change)
        priors = self._change.new_full((frames, self._detected, width), -CERTAIN, dtype=real)
        if llr is None:
            return priors.index_fill(1, self._data, 0).flatten(1)
        return priors.index_copy(1, self._data, llr.to(real).unflatten(1, (-1, width))).flatten(1)

    def data_llr(self, llr: Tensor) -> Tensor:
        """The detector's LLRs without those of the stand-ins."""
        if not self._has_stand_ins:
            return llr
        return llr.unflatten(1, (self._detected, -1)).index_select(1, self._data).flatten(1)

    def soft_symbols(self, llr: Tensor | None, frames: int, backend: str) -> SoftSymbols:
        """The whole frames' symbols, given the data's LLRs [B, data·Q] or None."""
        width, real = self.constellation.bits_per_symbol, precision_of(self._change)
        like = self._change.new_empty(
            1 if llr is None else frames,
            self.data,
            dtype=real.to_complex() if self.constellation.is_complex else real,
        )
        llr = (
            like.new_zeros(1, width, dtype=real) if llr is None else llr.to(real).reshape(-1, width)
        )
        priors = Priors(self.constellation.alphabet(llr), llr, backend)
        mean, var = priors.moments(None, like)
        var = var.new_zeros(len(var), len(self._known)).index_copy(1, self._places, var)
        mean, var = (x.expand(frames, -1) for x in (self.pilots.insert(mean), var))
        return SoftSymbols(mean, var, self._known)
