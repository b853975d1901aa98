"""A tracker's rows as the receiver takes them: white, with the path undone and the pilots gone."""

import numpy as np
import torch
from scipy.signal import oaconvolve

from torchep.capture.channel import tall_product, window
from torchep.capture.detection.ending import End, end_within, silence_is_a_message
from torchep.capture.detection.reader import SEGMENT_SYMBOLS, Request
from torchep.capture.detection.segments import Segments, cut_segments
from torchep.capture.fitting.nonlinear import fit_distortion
from torchep.capture.fitting.training import Training
from torchep.capture.tracking.passes import Pass, local_mean
from torchep.capture.tracking.tracker import Tracker

_NOISE_ROWS = 256  # over which the noise's level is taken as steady


class Observation:
    """The rows of a pass. With `nonlinear`, what the symbols' products add is taken off."""

    def __init__(self, tracker: Tracker, found: Pass, nonlinear: bool = False) -> None:
        model = self.model = tracker.model  # The tracker may have another by the next request.
        self.alphabet, self.pilots, self.first = tracker.alphabet, tracker.pilots, found.first
        rows = tracker.columns(tracker.view.rows(found.first, found.path))
        white, distortion = model.white, None
        if nonlinear:
            usable = found.inside & (np.arange(len(rows)) < tracker.known - found.first)
            data = Training(
                rows, found.means, found.variances, usable, model.correlation, model.floor
            )
            distortion = fit_distortion(data, model)
        self.is_linear = distortion is None
        white, added = distortion or (white, 0)
        rotation = white.strong_branches(model.count)
        self.y = tall_product(white.filtered(rows) - white.bias - added, rotation)
        self.taps = white.taps @ rotation
        self.weights = found.inside * 1.0
        if found.first == 0:  # What was sent before the pilots is not known.
            self.weights[: model.length - 1 - model.lead] = 0

        # The noise need not stay as it was fitted: a gain may fall, or clipping end.
        self.power = np.mean(np.abs(tall_product(found.left, rotation)) ** 2, 1)
        self.power += found.variances * model.spill / rotation.shape[1]
        self.power /= model.fill(rotation)
        seen = slice(model.length, tracker.known - found.first)
        if self.is_linear and len(self.power[seen]) > 2 * _NOISE_ROWS:
            level = local_mean(self.power[seen].clip(0, 20), _NOISE_ROWS)
            chance = np.std(np.diff(self.power[seen].clip(0, 20))) / np.sqrt(2 * _NOISE_ROWS)
            level = (
                level
                if level.std() > 2.5 * chance
                else np.full(len(level), level.mean() * (1 + model.excess))
            )
            level = np.pad(level, (seen.start, len(rows) - seen.stop), "edge")
            self.weights /= np.sqrt(level.clip(0.1))
        # A path that follows the noise hides as much of it as it adds.
        self.weights /= np.sqrt(1 + 2 * tracker.jitter)

    def segments(
        self, first: int, count: int, stride: int, size: int, factors: np.ndarray | None = None
    ) -> Segments:
        """`count` segments from symbol `first` on. `factors` multiply the symbols of the pass."""
        model, alphabet, pilots = self.model, self.alphabet, self.pilots
        length, start = model.length, first - model.lead - self.first
        stop = start + (count - 1) * stride + size + length - 1
        behind = first - length + 1, first + stop - start
        factors = np.ones(len(self.y)) if factors is None else factors
        factors = window(factors, behind[0] - self.first, behind[1] - self.first)
        factors[: max(len(pilots) - behind[0], 0)] = 0
        times = (np.arange(start, stop) + self.first - model.centre) * model.rate

        y = window(self.y, start, stop)
        # The tracker's symbols are centred; the receiver's are not.
        known = window(pilots, *behind) - (np.arange(*behind) >= len(pilots)) * (
            alphabet.mean / alphabet.scale
        )
        if np.abs(known).max() > 1e-9:
            fixed, slopes = (
                oaconvolve(known[:, None], each, "valid", axes=0) for each in self.taps
            )
            y -= fixed + times[:, None] * slopes
        taps = self.taps[0].T + (times[:, None, None] * self.taps[1].T if model.rate else 0)
        weights = window(self.weights, start, stop)
        return cut_segments(y, taps / alphabet.scale, weights, factors, stride, size)

    def request(
        self, first: int, stop: int, frame: int, factors: np.ndarray, llr: np.ndarray | None = None
    ) -> Request:
        """For the symbols first…stop − 1, with a prior `llr` [n, Q]: frames, or equal segments."""
        margin = self.model.margin
        pieces = -(-(stop - first) // max(SEGMENT_SYMBOLS, 4 * margin))
        stride = frame or 64 * -(-(stop - first) // (64 * pieces))
        count = -(-(stop - first) // stride)
        size = stride + 2 * margin
        segments = self.segments(first - margin, count, stride, size, factors)
        if llr is None:
            return Request(segments, margin)
        priors = [window(llr, at - margin, at - margin + size) for at in range(0, len(llr), stride)]
        return Request(segments, margin, torch.from_numpy(np.stack(priors)).flatten(1).float())

    def find_end(self, first: int, stop: int, horizon: int) -> End | None:
        """Where silence begins between two symbols, if it does so before the `horizon`."""
        points = self.alphabet.given
        if silence_is_a_message(points) or stop <= first:
            return None
        return end_within(self.segments(first, 1, 1, stop - first), points, first, horizon)
