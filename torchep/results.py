"""What the turbo loop returns, and how it is collected while frames leave the batch."""

from collections import namedtuple
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchep import copies
from torchep.protocols import Decoding
from torchep.selection import doubt
from torchep.tensors import unflatten_batch


class Round(NamedTuple):
    """The soft values of one round. A frame that has left keeps those of its last round."""

    prior_llr: Tensor
    """The detector's input [..., N·Q], in the order sent."""
    detector_llr: Tensor
    """The detector's output [..., N·Q], in the order sent, before scaling and clipping."""
    llr: Tensor
    """The decoder's posterior [..., transmitted_length], in the code's order."""
    extrinsic: Tensor
    """The decoder's extrinsic output, likewise."""


class ReceiverResult(NamedTuple):
    bits: Tensor
    """The message [..., k], uint8. Without a code, hard decisions [..., N·Q]."""
    converged: Tensor
    """[...]: the decisions are a codeword. Without a code nothing is checked, so never."""
    llr: Tensor
    """Posterior LLRs of the bits sent."""
    rounds: Tensor
    """[...]: the rounds that each frame ran."""
    passes: Tensor
    """[...]: the equalizer passes that each frame took."""
    round_bits: Tensor
    """`bits` after each round [..., T + 1, k]. A frame that has left keeps its bits."""
    round_passes: Tensor
    """`passes` after each round [..., T + 1]."""
    history: tuple[Round, ...]
    """One entry a round with `trace=True`; otherwise empty."""

    @property
    def h(self) -> Tensor | None:
        """The estimated taps [..., (R,) (N + L − 1,) L]; None where the channel was given."""
        return None

    @property
    def noise_var(self) -> Tensor | None:
        """The estimated E|w|² [..., (R)], likewise."""
        return None

    @property
    def round_h(self) -> Tensor | None:
        """`h` after each round [..., T + 1, R, S, L], always with both axes.

        S is 1 for fixed taps. Of fading ones at most 32 rows are kept, spread over the frame.
        """
        return None


if TYPE_CHECKING:
    EstimatedResult = ReceiverResult
else:
    _Longer = namedtuple("_Longer", [*ReceiverResult._fields, "h", "noise_var", "round_h"])

    class EstimatedResult(_Longer, ReceiverResult):
        """With the estimates as three more fields, so that they follow wherever tuples go."""

        __slots__ = ()


class Ledger:
    """Keeps the latest results of every frame, while the loop works on fewer and fewer."""

    def __init__(
        self, frames: int, rounds: int, device: torch.device, trace: bool, keep_best: bool = False
    ) -> None:
        self._total_rounds, self._trace, self._keep_best = rounds, trace, keep_best
        # The frame in each row of the loop's batch, and the rows that are not finished.
        self._frames = torch.arange(frames, device=device)
        self._open: Tensor | None = None
        self._latest: dict[str, Tensor] = {}
        self._own_llr = torch.empty(0)
        self._kept: dict[str, Tensor] = {}
        self._rounds = torch.zeros(frames, dtype=torch.int64, device=device)
        self._passes = torch.zeros_like(self._rounds)
        self._by_round: list[dict[str, Tensor]] = []
        self._history: list[Round] = []

    def record(
        self,
        prior_llr: Tensor | None,
        detector_llr: Tensor,
        decoding: Decoding,
        passes: int,
        estimate: Mapping[str, Tensor] | None = None,
    ) -> None:
        """Take in one round's results for the rows of the loop's batch."""
        fields = {
            "bits": decoding.bits.to(torch.uint8),
            "converged": decoding.converged,
            "llr": decoding.llr,
            **(estimate or {}),
        }
        if self._trace:
            fields["prior_llr"] = torch.zeros_like(detector_llr) if prior_llr is None else prior_llr
            fields |= {"detector_llr": detector_llr, "extrinsic": decoding.extrinsic}
        if self._keep_best:
            fields["doubt"] = doubt(decoding)
        frames = self._frames
        if self._open is not None:
            frames = frames[self._open]
            fields = {name: value[self._open] for name, value in fields.items()}
        if len(frames) == len(self._rounds):
            self._latest = fields
        else:
            for name, value in fields.items():
                self._latest[name] = self._written(name, frames, value)
        ran = torch.zeros_like(self._rounds).index_fill(0, frames, 1)
        self._rounds, self._passes = self._rounds + ran, self._passes + passes * ran
        self._kept = self._better() if self._keep_best and self._kept else dict(self._latest)
        stacked = {"round_bits": self._kept["bits"], "round_passes": self._passes}
        self._by_round.append(stacked | ({"round_h": self._kept["round_h"]} if estimate else {}))
        if self._trace:
            self._history.append(Round(*(self._latest[name] for name in Round._fields)))

    def _written(self, name: str, frames: Tensor, value: Tensor) -> Tensor:
        latest = self._latest[name]
        # The LLRs are large: unless an earlier round's are still needed, copy them only once.
        if name != "llr" or self._trace or self._keep_best:
            return latest.index_copy(0, frames, value)
        if latest is not self._own_llr:
            self._own_llr = copies.clone(latest)
        return self._own_llr.index_copy_(0, frames, value)

    def _better(self) -> dict[str, Tensor]:
        """For each frame, the results of its latest round unless an earlier one was surer."""
        is_new = self._latest["doubt"] <= self._kept["doubt"]
        return {
            name: torch.where(is_new.view(-1, *[1] * (new.ndim - 1)), new, self._kept[name])
            for name, new in self._latest.items()
            if name not in ("prior_llr", "detector_llr", "extrinsic")
        }

    def close(self, converged: Tensor) -> bool:
        """Freeze the results of these rows. Return whether every row is now finished."""
        # The round's one wait for a device.
        if self._open is None:
            self._open = (~converged).nonzero()[:, 0]
        else:
            self._open = self._open[~converged[self._open]]
        return len(self._open) == 0

    def drop_closed(self) -> Tensor:
        """Return the rows that are not finished, which become the loop's batch."""
        assert self._open is not None
        left, self._open = self._open, None
        self._frames = self._frames[left]
        return left

    def result(self) -> ReceiverResult:
        skipped = self._total_rounds - len(self._by_round)
        rounds = self._by_round + self._by_round[-1:] * skipped
        fields: dict[str, Any] = self._kept | {"rounds": self._rounds, "passes": self._passes}
        fields |= {name: copies.stack([each[name] for each in rounds]) for name in rounds[0]}
        fields["history"] = (*self._history, *self._history[-1:] * skipped)
        kind = EstimatedResult if "h" in fields else ReceiverResult
        return kind._make(fields[name] for name in kind._fields)


def join_results(parts: Iterable[ReceiverResult], batch: torch.Size) -> ReceiverResult:
    """The results of consecutive parts of a flat batch, as one result with the shape `batch`."""
    whole: list[Tensor] = []
    done = 0
    for part in parts:
        fields = part._asdict()
        rounds = fields.pop("history")
        pieces = [*fields.values(), *(llr for each in rounds for llr in each)]
        if len(part.bits) == batch.numel():
            whole = pieces
            continue
        # Each part is copied as it comes, so that no result is ever held twice.
        whole = whole or [copies.new_empty(x, batch.numel()) for x in pieces]
        for target, piece in zip(whole, pieces, strict=True):
            target[done : done + len(piece)] = piece
        done += len(part.bits)
        if done < batch.numel():
            del part, fields, rounds, pieces, piece  # The next part can use their memory.
    joined = (unflatten_batch(x, batch) for x in whole)
    fields = {name: next(joined) for name in fields}
    history = tuple(Round(*(next(joined) for _ in each)) for each in rounds)
    return type(part)(**fields, history=history)
