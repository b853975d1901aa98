"""Checking, all along a stream, that the results are what the channel model promises."""

import warnings

import numpy as np
from torch import Tensor

from torchep.capture.channel import ChannelModel, FitWarning
from torchep.capture.detection.segments import residual_power, simulated_segments
from torchep.modulation.constellation import Constellation
from torchep.protocols import Detector

_TRIAL_FRAMES, _TRIAL_SYMBOLS = 16, 512
_TOLERATED_EXCESS = 0.3  # of the noise in one branch; real noise is never quite stationary
_FEWEST_SAMPLES = 16  # A shorter last segment is judged as if the rest of these fitted exactly.
_HIGH_ERROR_RATE = 0.1
_CAUSES = "the signal ends or fades there, or a carrier or clock offset has built up"


class UncodedMonitor:
    """Compares what decisions leave unexplained with the same on data simulated from the model.

    A fixed threshold would not do: wrong decisions leave more than the noise on a hard channel,
    and less on a dense constellation.
    """

    def __init__(
        self, detector: Detector, constellation: Constellation, channel: ChannelModel
    ) -> None:
        width, taps = constellation.bits_per_symbol, channel.white.taps
        size = max(_TRIAL_SYMBOLS, 2 * channel.length)
        bits, trial = simulated_segments(taps, constellation, _TRIAL_FRAMES, size)
        decided = detector(*trial).llr > 0
        wrong = (decided != bits).unflatten(1, (-1, width)).any(-1)
        self.predicted_error_rate = wrong.double().mean().item()
        power = residual_power(trial, constellation.map(decided), slice(0, size))[0].mean(1)
        self._expected, self._spread = power.mean().item(), power.std().item() * size**0.5
        pilots = len(channel.pilots)
        self._doubt = (2 * len(taps) / pilots) ** 0.5 if pilots else 0.0  # of the noise estimate

    def fits(self, power: Tensor, used: Tensor) -> Tensor:
        """Whether each segment [B] is as expected, given its residual `power` [B, samples]."""
        count = used.sum(1).clamp(min=_FEWEST_SAMPLES)
        chance = (self._spread**2 / count + self._doubt**2).sqrt()
        return power.sum(1) / count < self._expected + _TOLERATED_EXCESS + 4 * chance

    def warn(self, misfits: int, first: int, total: int) -> None:
        """Warn about `misfits` of `total` symbols, the earliest being `first`."""
        warn_of_misfits(misfits, first, total, _CAUSES)
        warn_of_many_errors(self.predicted_error_rate)


def warn_of_misfits(misfits: int, first: int, total: int, causes: str) -> None:
    """Warn if there are `misfits` among `total` symbols, the earliest being `first`."""
    if misfits:
        warn(
            f"the channel model does not fit {misfits:,} of {total:,} symbols, first near "
            f"symbol {first:,}: {causes}, or the modulation is another"
        )


def warn_of_many_errors(rate: float) -> None:
    """Warn if the symbol error `rate` that the model predicts is high."""
    if rate > _HIGH_ERROR_RATE:
        warn(
            f"about {rate:.0%} of the symbols will be wrong: the signal "
            "is too weak for this modulation, or the pilots or taps are not the right ones"
        )


def warn_of_failed_frames(converged: np.ndarray, causes: str = _CAUSES) -> None:
    """Warn if any frame [F] failed, and name a likely cause."""
    failed = int((~converged).sum())
    if failed == len(converged):
        warn(
            f"none of the {failed:,} frames decoded: the signal is too weak, or the code, "
            "interleaver, modulation or number of pilots is not the transmitter's"
        )
    elif failed:
        last = int(np.flatnonzero(converged)[-1])
        trailing = len(converged) - 1 - last
        tail = f"; none after frame {last:,}: {causes}" if 2 * trailing > failed else ""
        warn(f"{failed:,} of {len(converged):,} frames did not decode{tail}")


def warn(message: str) -> None:
    """Issue a `FitWarning`."""
    warnings.warn(message, FitWarning, stacklevel=5)
