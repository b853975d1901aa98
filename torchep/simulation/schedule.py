"""When a point stops, and which frames come next.

Both depend on frame numbers alone, never on the number of processes or on where a run was
interrupted. That is why every way of running a sweep ends with the same counts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torchep.checks import check_integer, check_positive
from torchep.simulation.tally import Outcome, Tally

DEFAULT_FRAMES = 1000
DEFAULT_FRAME_CAP = 100_000  # so that a point without errors ends too
ERROR_CHECK_FRAMES = 256

Key = tuple[str, float]  # a receiver's label, and Eb/N0 in dB


@dataclass(frozen=True)
class Stop:
    """A point ends at whichever of these it reaches first."""

    frames: int | None
    frame_errors: int | None
    seconds: float | None
    frames_per_channel: int = 1

    @classmethod
    def checked(
        cls, frames: int | None, frame_errors: int | None, seconds: float | None, shared: int
    ) -> "Stop":
        """Check a user's limits, and fill in the number of frames where it is needed."""
        if frames is None and seconds is None:
            frames = DEFAULT_FRAMES if frame_errors is None else DEFAULT_FRAME_CAP
        return cls(
            None if frames is None else check_integer("frames", frames, 1, 2**62),
            None if frame_errors is None else check_integer("frame_errors", frame_errors, 1),
            None if seconds is None else check_positive("seconds", seconds),
            shared,
        )

    @property
    def check_every(self) -> int:
        """Frames between two looks at the errors: always a whole number of channels."""
        return -(-ERROR_CHECK_FRAMES // self.frames_per_channel) * self.frames_per_channel

    def progress(self, tally: Tally) -> float:
        """Return how far a point has come, which is 1 once it is to stop."""
        shares = [0.0]
        if self.frames is not None:
            shares.append(tally.frames / self.frames)
        if self.seconds is not None:
            shares.append(tally.seconds / self.seconds)
        if self.frame_errors is not None:
            share = tally.frame_errors / self.frame_errors
            shares.append(min(share, 0.99) if tally.frames % self.check_every else share)
        return min(max(shares), 1.0)

    def reached(self, tally: Tally) -> bool:
        return self.progress(tally) == 1

    def still_wanted(self, batch: "Batch", tallies: Mapping[Key, Tally]) -> "Batch":
        """Return `batch` without the receivers whose point has stopped since it was planned."""
        counted = {label: tallies.get((label, batch.ebn0_db), Tally()) for label in batch.labels}
        return batch._replace(labels=tuple(x for x in counted if not self.reached(counted[x])))

    def advance(self, tally: Tally, outcome: Outcome) -> Tally:
        """Add the next frames to `tally`, leaving out those that come after its stop."""
        count, done = len(outcome.passes), 0
        while done < count and not self.reached(tally):
            step = count - done
            if self.frame_errors is not None:
                step = min(step, self.check_every - tally.frames % self.check_every)
            piece = outcome.part(slice(done, done + step))
            tally, done = tally.add(piece, self.frames_per_channel), done + step
        return tally


class Batch(NamedTuple):
    """Frames `first` … `first + size − 1` at one Eb/N0, and the receivers that need them."""

    ebn0_db: float
    first: int
    size: int
    labels: tuple[str, ...]


def upcoming_batches(
    wanted: Mapping[float, list[str]], tallies: Mapping[Key, Tally], stop: Stop, batch_size: int
) -> Iterator[Batch]:
    """Yield the batches still to run, in order, supposing that no point stops early."""
    for ebn0_db, labels in wanted.items():
        counted = {label: tallies.get((label, ebn0_db), Tally()) for label in labels}
        cursors = {label: each.frames for label, each in counted.items() if not stop.reached(each)}
        while cursors and (first := min(cursors.values())) != stop.frames:
            ends = [_batch_end(first, stop, batch_size)]
            ends += [cursor for cursor in cursors.values() if cursor > first]
            members = tuple(label for label, cursor in cursors.items() if cursor == first)
            yield Batch(ebn0_db, first, min(ends) - first, members)
            cursors.update(dict.fromkeys(members, min(ends)))


def _batch_end(first: int, stop: Stop, batch_size: int) -> int:
    end = (first // batch_size + 1) * batch_size
    if stop.frame_errors is not None or stop.seconds is not None:
        # Such a point may end soon, so its batches start small and double.
        end = min(end, max(2 * first, 16 if stop.seconds else stop.check_every))
    return end if stop.frames is None else min(end, stop.frames)
