"""Decoding a simulated recording with the command's uncoded defaults, and judging the result."""

import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from torchep import Constellation, TurboReceiver, build_receiver
from torchep.capture import ChannelModel, Equalized, FitWarning, estimate_channel
from torchep.capture.equalization import Equalization
from torchep.cli.equalize import UNCODED_DEFAULTS

STREAM: dict[str, Any] = {"branches": True, "time_varying": True}
_STRETCH = 48  # symbols


def points(modulation: str) -> np.ndarray:
    """The points of a named constellation, in the order of their labels."""
    return Constellation.from_name(modulation).points.numpy()


@cache
def uncoded_receiver(modulation: str) -> TurboReceiver:
    """The receiver that `torchep equalize` takes without a code."""
    options, constellation = dict(UNCODED_DEFAULTS), Constellation.from_name(modulation)
    return build_receiver(options.pop("receiver"), None, constellation, **options, **STREAM)


def worst_stretch(wrong: np.ndarray, trusted: np.ndarray) -> float:
    """The largest share of 48 symbols in a row that are wrong and trusted."""
    return float(uniform_filter1d(1.0 * (wrong & trusted), _STRETCH, mode="constant").max())


class Outcome(NamedTuple):
    """`wrong` and `trusted` [n] cover the symbols after the pilots."""

    wrong: np.ndarray
    trusted: np.ndarray
    warnings: str
    channel: ChannelModel
    plan: Equalization
    result: Equalized

    @property
    def worst_stretch(self) -> float:
        return worst_stretch(self.wrong, self.trusted)


def decode(
    samples: np.ndarray,
    sent: np.ndarray,
    pilots: int,
    modulation: str,
    *,
    knows_length: bool = True,
    receiver: TurboReceiver | None = None,
    **options: Any,
) -> Outcome:
    """Equalize with the first of the symbols `sent` as pilots, and `estimate_channel`'s options."""
    receiver = receiver or uncoded_receiver(modulation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        constellation = Constellation.from_name(modulation)
        channel = estimate_channel(samples, sent[:pilots], constellation, **options)
        plan = Equalization(samples, channel, receiver, symbols=len(sent) if knows_length else None)
        result = Equalized(*map(np.concatenate, zip(*plan.parts(), strict=True)))
    data = slice(pilots, min(len(sent), len(result.symbols)))
    wrong = np.abs(result.symbols[data] - sent[data]) > 1e-3
    said = "\n".join(str(each.message) for each in caught)
    return Outcome(wrong, result.trusted[data], said, channel, plan, result)
