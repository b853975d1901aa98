"""From a receiver's arguments to the parts of a batch that the turbo loop works on."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.checks import check_integer
from torchep.devices import require_float64
from torchep.estimation.base import Estimator
from torchep.estimation.framing import Framing
from torchep.estimation.knowledge import Estimated, Told
from torchep.estimation.pilots import Pilots
from torchep.limits import MAX_BRANCHES, MAX_TAPS
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, check_received, largest_part
from torchep.protocols import Code
from torchep.tensors import (
    as_tensor,
    chunk_rows,
    flatten_batch,
    precision_of,
    require,
    require_finite,
    with_precision,
)

# A large batch runs in parts, which bounds the memory: what a sample takes, and what suits a CPU.
_SAMPLE_BYTES, _CPU_PART_BYTES = 256, 2**28
_VARYING_TAP_BYTES = 64  # more for each sample, where the loop estimates a row of taps for it
# Late rounds keep so few frames that a small part leaves most lanes idle. So a part of long frames
# grows up to half of the batch, for which it takes about as much memory as the batch's results.
_ENOUGH_FRAMES = 512


class Intake(NamedTuple):
    """What a receiver expects of its frames."""

    layout: Layout
    code: Code | None
    constellation: Constellation | None
    pilots: Pilots | None

    def check(self, estimator: Any) -> None:
        """Refuse parts that cannot work together."""
        if self.pilots is not None and self.constellation is None:
            raise ValueError("pilots need constellation=, since the first detector has none")
        if estimator is None:
            return
        if not isinstance(estimator, Estimator):
            raise ValueError(
                "estimator must be a ChannelEstimator, or a module that is called like one and "
                f"has a length, got {estimator!r:.60}"
            )
        check_integer("the estimator's length", estimator.length, 1, MAX_TAPS)
        if self.pilots is None:
            raise ValueError("an estimator needs pilots (pilots=, or --preamble), got none")
        if getattr(estimator, "time_varying", False) and not self.layout.time_varying:
            raise ValueError("an estimator of varying taps needs detectors with time_varying=True")
        if hasattr(estimator, "check_pilots"):
            estimator.check_pilots(self.pilots, self._data_symbols())

    def told(self, y: Any, h: Any, noise_var: Any) -> tuple[Iterator[Told], torch.Size]:
        """The parts of frames whose channel is given, and the shape of their batch."""
        if h is None or noise_var is None:
            raise ValueError(
                f"{'h' if h is None else 'noise_var'} is missing: pass the channel, as in "
                "receiver(y, h, noise_var), or build the receiver with pilots= and "
                "estimator=ChannelEstimator(length) and pass y alone"
            )
        received = check_received(y, h, noise_var, self.layout)
        framing, batch = self._framing(received.y, received.h.shape[-1]), received.batch_shape()
        frames = received.prepared(batch)
        return (Told.of(frames.select_frames(x), framing) for x in _parts(frames.y)), batch

    def estimated(self, y: Any, estimator: Estimator) -> tuple[Iterator[Estimated], torch.Size]:
        """The parts of frames with the first estimate of their channels, and the batch's shape."""
        y, trailing = as_tensor("y", y), 1 + self.layout.branches
        if y.ndim < trailing or not y.shape[-1]:
            axes = "R, " * self.layout.branches
            raise ValueError(f"y must have shape [..., {axes}N + L − 1], got {list(y.shape)}")
        if self.layout.branches:
            check_integer("the number of branches in y", y.shape[-2], 1, MAX_BRANCHES)
        require_float64(y.device)
        require_finite("y", y)
        batch = y.shape[:-trailing]
        y = flatten_batch(with_precision(y, precision_of(y)), batch, trailing)
        if (data := self._data_symbols()) is not None and self.pilots is not None:
            # The true channel may be longer or shorter than the estimator's, and so y's tail.
            tail = y.shape[-1] - self.pilots.frame_length(data)
            if 0 <= tail < max(4 * estimator.length, 64):
                y = pad(y, (0, estimator.length - 1 - tail))
        framing = self._framing(y, estimator.length)
        assert framing is not None
        if self.code is None and hasattr(estimator, "check_pilots"):
            estimator.check_pilots(self.pilots, framing.data)
        peak = largest_part(y.flatten(1))
        require("the largest sample of y", "non-zero in every frame", peak, peak > 0)
        varying_taps = y.shape[1:-1].numel() * estimator.length * self.layout.time_varying
        parts = (Estimated(y[x], self.layout, framing, estimator) for x in _parts(y, varying_taps))
        return (part.updated(None) for part in parts), batch

    def _data_symbols(self) -> int | None:
        if self.code is None or self.constellation is None:
            return None
        return -(-self.code.transmitted_length // self.constellation.bits_per_symbol)

    def _framing(self, y: Tensor, taps: int) -> Framing | None:
        """Check the length of y, and find the pilots in it."""
        data, given, pilots = self._data_symbols(), y.shape[-1] - taps + 1, self.pilots
        if self.code is not None and data is not None:
            symbols = data if pilots is None else pilots.frame_length(data)
            if given != symbols:
                known = "" if pilots is None else f"{symbols - data} pilots, "
                raise ValueError(
                    f"y must have N + L − 1 = {symbols + taps - 1} samples "
                    f"({self.code.transmitted_length} bits in {data} symbols, {known}{taps} taps "
                    f"in h), got shape {list(y.shape)}"
                )
        if pilots is None or self.constellation is None:
            return None
        if (data := pilots.data_length(given)) is None:
            raise ValueError(
                f"y must have N + L − 1 samples, where L = {taps} and N symbols hold data and "
                f"whole blocks of {pilots}; got shape {list(y.shape)}"
            )
        if (pilots.is_complex or self.constellation.is_complex) and not y.is_complex():
            raise ValueError(f"y must be complex for complex symbols or pilots, got {y.dtype}")
        return Framing(pilots, self.constellation, data, taps, y)


def _parts(y: Tensor, varying_taps: int = 0) -> list[slice]:
    row_bytes = y.shape[-1] * (_SAMPLE_BYTES + varying_taps * _VARYING_TAP_BYTES)
    size = max(chunk_rows(y.device, row_bytes, _CPU_PART_BYTES) // 16, torch.get_num_threads()) * 16
    if y.is_cpu and not varying_taps:
        size = max(size, min(-(-len(y) // 2), _ENOUGH_FRAMES))
    count = max(1, -(-len(y) // size))
    return [slice(*span) for span in pairwise(len(y) * part // count for part in range(count + 1))]
