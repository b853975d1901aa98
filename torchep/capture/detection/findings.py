"""What a tracked run has to tell: offsets over time, the errors to expect, and its doubts."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_expit

from torchep.capture.detection.monitor import (
    warn,
    warn_of_failed_frames,
    warn_of_many_errors,
    warn_of_misfits,
)
from torchep.capture.frontend.baseband import DELAY, GAIN, PHASE
from torchep.capture.tracking.passes import Pass
from torchep.capture.tracking.tracker import Tracker

TRACE = "symbol", "carrier_offset", "phase_degrees", "clock_ppm", "gain_db", "snr_db"
_MOST_POINTS = 512
_MOST_JITTER = 0.1  # of the noise
SHOWN_SYMBOLS = 8192
_CAUSES = "the signal ends, fades or is disturbed there, or the carrier or clock moves too fast"


@dataclass
class Findings:
    """Symbols are numbered as in the output, so those of several bursts follow one another."""

    total: int = 0
    lost: int = 0  # symbols at which the receiver was out of lock
    first_lost: int = 2**62
    doubted: int = 0  # further symbols that follow a possible slip
    first_doubted: int = 2**62
    missing: int = 0  # symbols beyond the end of the recording
    expected_errors: float = 0.0
    unsteady_errors: float = 0.0  # those of them under phase noise, whose tails are not Gaussian
    outliers: float = 0.0  # rows with more noise than a Gaussian has
    slips: int = 0
    misread_pilots: float = 0.0  # their share, where it is too high
    converged: list[np.ndarray] = field(default_factory=list)
    outputs: np.ndarray = field(default_factory=lambda: np.empty(0))  # the equalizer's first
    untrusted: list[tuple[int, int]] = field(default_factory=list)  # the first such stretches
    _points: list[list[float]] = field(default_factory=list)
    _spacing: int = 64

    def count(self, first: int, lost: np.ndarray, trusted: np.ndarray, inside: np.ndarray) -> None:
        """Tally the verdicts on the symbols from `first` on."""
        lost, doubted = lost & inside & ~trusted, ~lost & inside & ~trusted
        edges = first + np.flatnonzero(np.diff(~trusted, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            if self.untrusted and self.untrusted[-1][1] == start:
                self.untrusted[-1] = self.untrusted[-1][0], stop
            elif len(self.untrusted) < _MOST_POINTS:
                self.untrusted.append((start, stop))
        self.total += len(lost)
        self.missing += int(np.sum(~inside))
        if lost.any():
            self.lost += int(lost.sum())
            self.first_lost = min(self.first_lost, first + int(lost.argmax()))
        if doubted.any():
            self.doubted += int(doubted.sum())
            self.first_doubted = min(self.first_doubted, first + int(doubted.argmax()))

    def expect(self, llr: np.ndarray, power: np.ndarray, jitter: float) -> None:
        """Add the errors that `llr` [n, Q] expect, and the `power` [n] left unexplained."""
        doubtful = np.abs(llr[np.abs(llr).min(1) < 30]).astype(float)
        errors = float(-np.expm1(log_expit(doubtful).sum(1)).sum())
        self.expected_errors += errors
        self.unsteady_errors += errors * (jitter > _MOST_JITTER)
        self.outliers += int(np.sum(power > 16))

    def trace(self, tracker: Tracker, found: Pass, part: slice, shift: int) -> None:
        """Note the offsets along `part` of a pass, whose row 0 is the output's symbol `shift`."""
        view, alphabet, sign = tracker.view, tracker.alphabet, -1 if tracker.view.conjugate else 1
        if len(self.outputs) < SHOWN_SYMBOLS:
            outputs = found.outputs[part][: SHOWN_SYMBOLS - len(self.outputs)]
            self.outputs = np.append(self.outputs, alphabet.mean + alphabet.scale * outputs)
        while len(self._points) + (part.stop - part.start) // self._spacing > _MOST_POINTS:
            self._points, self._spacing = sorted(self._points)[::2], 2 * self._spacing
        errors = np.abs(found.outputs - found.means) ** 2 + found.variances
        for start in range(part.start, part.stop, self._spacing):
            stop = min(start + self._spacing, part.stop)
            start = min(start, max(stop - 32, 0))
            middle, path = (start + stop) // 2, found.path
            slopes = (path[stop - 1] - path[start]) / (stop - 1 - start)
            sample = view.sample_of(found.first + middle + path[middle, DELAY])
            gain = path[middle, GAIN] + sum(np.log(by) for at, by in view.jumps if at <= sample)
            self._points.append([
                shift + middle,
                sign * slopes[PHASE] / (2 * np.pi),
                sign * np.degrees(path[middle, PHASE]),
                1e6 * (1 / (1 + slopes[DELAY]) - 1),
                20 / np.log(10) * gain,
                -10 * np.log10(max(errors[start:stop].mean(), 1e-12)),
            ])  # fmt: skip

    @property
    def offsets(self) -> dict[str, list[float]]:
        """The columns of `TRACE`. The gain is relative to its first value."""
        table = np.array(sorted(self._points)).reshape(-1, len(TRACE))
        table[:, 4] -= table[:1, 4]
        return dict(zip(TRACE, (table + 0.0).T.tolist(), strict=True))

    @property
    def predicted_error_rate(self) -> float | None:
        """None with a code, and wherever the model is not known to describe the recording."""
        if self.converged or not self.total:
            return None
        untrusted = self.lost + self.doubted + self.missing
        if untrusted > 2 + 0.1 * self.expected_errors:
            return None
        if self.unsteady_errors > 0.2 + 0.2 * self.expected_errors:
            return None
        if self.outliers > 3 + 3e-4 * self.total + 0.3 * self.expected_errors:
            return None
        return self.expected_errors / self.total

    def warn(self, hint: str) -> None:
        """Issue the warnings. `hint` is one more possible cause of a lost lock."""
        if self.missing > 2:
            warn(f"the recording ends {self.missing:,} symbols too early; those are not trusted")
        if self.slips:
            warn(f"the carrier's phase slipped {self.slips:,} times; known symbols set it right")
        if self.converged:
            warn_of_failed_frames(np.concatenate(self.converged), _CAUSES + hint)
        else:
            warn_of_misfits(self.lost, self.first_lost, self.total, _CAUSES + hint)
            expected = self.expected_errors / max(self.total - self.missing, 1)
            warn_of_many_errors(max(expected, self.misread_pilots))
        if self.doubted and not self.misread_pilots:
            warn(
                f"a slip of the carrier or the clock cannot be excluded for {self.doubted:,} "
                f"symbols, first near symbol {self.first_doubted:,}, so they are not trusted"
            )
