"""When a frame's decoding stops, and how tensor operations keep its results from then on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.modes import has_values

# Finding the frames that are done makes the host wait for a device, so it looks only this often.
_ITERATIONS_A_WAIT = 10


class Rule(NamedTuple):
    """When to stop.

    A syndrome has stalled if an iteration leaves no fewer checks failing, and they outnumber those
    that it changed by a factor and a margin. A frame that may still decode keeps changing, even
    while it gets no better. The margin spares a small trapping set, which a frame can leave late.
    """

    max_iterations: int
    early_stop: bool
    stall_factor: int = 5
    stall_margin: int = 32

    def has_stalled(self, syndrome: Tensor, before: Tensor) -> Tensor:
        """[B], from the failing checks [checks, B] after an iteration and before it."""
        weight, changes = syndrome.sum(0), (syndrome != before).sum(0)
        least = self.stall_factor * changes + self.stall_margin
        return (weight >= before.sum(0)) & (weight >= least)


class Outcome:
    """The results of each frame, frozen once it stops. Frames are columns."""

    def __init__(self, llr: Tensor) -> None:
        self._frames = torch.arange(len(llr), device=llr.device)
        self._period = 1 if llr.is_cpu else _ITERATIONS_A_WAIT
        self._latest: list[Tensor] = []
        self._retired: list[list[Tensor]] = []
        # Which columns have stopped but are still in the batch; None if there are none.
        self._stopped: Tensor | None = None

    def record(self, extrinsic: Tensor, solved: Tensor, stopped: Tensor, iteration: int) -> None:
        fields = [extrinsic, solved, torch.full_like(self._frames, iteration)]
        if self._stopped is not None:
            fields = [x.where(self._stopped, y) for x, y in zip(self._latest, fields, strict=True)]
            stopped = stopped | self._stopped
        self._latest, self._stopped = fields, stopped

    def retire(self, iteration: int) -> Tensor | None:
        """Set the stopped frames aside and return the columns left, or None if all stay."""
        assert self._stopped is not None
        if iteration % self._period or not has_values(self._stopped):
            return None
        stopped, self._stopped = self._stopped, None
        count = int(stopped.sum())
        if count == 0 and len(stopped):
            return None
        left, done = stopped.byte().argsort(stable=True).split([len(stopped) - count, count])
        self._retired.append([x.index_select(-1, done) for x in (self._frames, *self._latest)])
        self._frames, self._latest = self._frames[left], []
        return left

    def result(self) -> tuple[Tensor, Tensor, Tensor]:
        parts = self._retired + [[self._frames, *self._latest]] * bool(self._latest)
        frames, extrinsic, converged, iterations = (
            torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)
        )
        order = frames.argsort()
        return extrinsic.T[order], converged[order], iterations[order]
