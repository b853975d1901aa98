"""Running counts of a point, of fixed size and in Python integers, which never overflow."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchep.simulation.intervals import Estimate, mean_share

GROUPS = 128


class Outcome(NamedTuple):
    """What a receiver made of B consecutive frames."""

    bit_errors: np.ndarray  # int64 [B, rounds]
    passes: np.ndarray  # int64 [B, rounds], equalizer passes up to and including each round
    seconds: float
    # With an estimator, [B, 1 + rounds]: the energy of the taps, then of their error in each round.
    taps: np.ndarray | None = None

    def part(self, frames: slice) -> "Outcome":
        """Some of the frames, with their share of the time."""
        passes, taps = self.passes[frames], None if self.taps is None else self.taps[frames]
        seconds = self.seconds * len(passes) / len(self.passes)
        return Outcome(self.bit_errors[frames], passes, seconds, taps)


@dataclass(frozen=True)
class ErrorCount:
    """Errors of one kind, grouped by the channel that their frames shared."""

    total: int = 0
    squares: int = 0  # the sum of the squared errors of finished channels
    largest: int = 0  # the most errors on a finished channel
    hit: int = 0  # finished channels with an error
    pending: int = 0  # errors on the channel whose frames are not all in yet

    def add(self, errors: np.ndarray, first: int, frames_per_channel: int) -> "ErrorCount":
        """Return the count after the frames from `first` on, which had `errors` [B]."""
        starts = np.arange(-first % frames_per_channel, len(errors) + 1, frames_per_channel)
        running = np.concatenate([[0], np.cumsum(errors, dtype=np.int64)])
        sums = np.diff(running[[0, *starts[starts > 0].tolist(), -1]])
        sums[0] += self.pending
        finished = sums[:-1][sums[:-1] > 0].tolist()
        return ErrorCount(
            total=self.total + int(running[-1]),
            squares=self.squares + sum(each * each for each in finished),
            largest=max([self.largest, *finished]),
            hit=self.hit + len(finished),
            pending=int(sums[-1]),
        )

    def rate(self, frames: int, frames_per_channel: int, per_frame: int) -> Estimate:
        """Return the error rate, where one frame can have up to `per_frame` errors."""
        size = frames_per_channel * per_frame
        # An unfinished channel counts as the fraction of a channel that it is.
        fraction = frames % frames_per_channel / frames_per_channel
        share = self.pending / (size * fraction) if fraction else 0.0
        estimate = mean_share(
            units=frames / frames_per_channel,
            total=self.total / size,
            squares=self.squares / size**2 + fraction * share**2,
            largest=max(self.largest / size, share),
            hit=self.hit + fraction * (share > 0),
        )
        return estimate._replace(value=self.total / (frames * per_frame))


@dataclass(frozen=True)
class RoundCount:
    """The errors that are left after one round, and the passes spent by then."""

    bits: ErrorCount = ErrorCount()
    frames: ErrorCount = ErrorCount()
    passes: int = 0


@dataclass(frozen=True)
class Tally:
    """One receiver at one Eb/N0, after frames 0 … `frames` − 1."""

    frames: int = 0
    seconds: float = 0.0
    rounds: tuple[RoundCount, ...] = ()
    # The last round's wrong bits, channel c in group c mod GROUPS. Empty where not all are known.
    groups: tuple[int, ...] = field(default=(), compare=False)
    taps: tuple[float, ...] = ()  # the sum of `Outcome.taps`

    @property
    def frame_errors(self) -> int:
        """Wrong frames after the last round."""
        return self.rounds[-1].frames.total if self.rounds else 0

    def add(self, outcome: Outcome, frames_per_channel: int) -> "Tally":
        """Return the tally after the next frames."""
        before = self.rounds or (RoundCount(),) * outcome.bit_errors.shape[1]
        rounds = tuple(
            RoundCount(
                bits=count.bits.add(errors, self.frames, frames_per_channel),
                frames=count.frames.add(errors > 0, self.frames, frames_per_channel),
                passes=count.passes + int(passes.sum(dtype=np.int64)),
            )
            for count, errors, passes in zip(
                before, outcome.bit_errors.T, outcome.passes.T, strict=True
            )
        )
        groups = self._grouped(outcome.bit_errors[:, -1], frames_per_channel)
        frames, seconds = self.frames + len(outcome.passes), self.seconds + outcome.seconds
        taps = outcome.taps
        if taps is not None:  # Frame by frame, so that no sum depends on the batches.
            taps = np.cumsum([self.taps or [0.0] * taps.shape[1], *taps], 0)[-1]
        return Tally(frames, seconds, rounds, groups, () if taps is None else tuple(taps.tolist()))

    def group_frames(self, frames_per_channel: int) -> list[int]:
        """Return the number of frames in each group."""
        laps, rest = divmod(self.frames, GROUPS * frames_per_channel)
        partial = (rest - group * frames_per_channel for group in range(GROUPS))
        return [laps * frames_per_channel + min(max(x, 0), frames_per_channel) for x in partial]

    def _grouped(self, errors: np.ndarray, frames_per_channel: int) -> tuple[int, ...]:
        if self.frame_errors and not self.groups:
            return ()
        added = np.zeros(GROUPS, np.int64)
        channels = (self.frames + np.arange(len(errors))) // frames_per_channel
        np.add.at(added, channels % GROUPS, errors)
        return tuple(map(sum, zip(self.groups or [0] * GROUPS, added.tolist(), strict=True)))
