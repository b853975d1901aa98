"""Whether pilots can show a channel."""

import math
import warnings

import numpy as np

from torchep.estimation.base import EstimationWarning
from torchep.estimation.pilots import Pilots
from torchep.estimation.sequences import noise_gain, pilot_rows

_POOR_GAIN = 4.0
# Doppler periods from block to block; sampling needs less than 0.5.
_WIDEST_GAP = 0.4
# Doppler periods after a lone preamble. By then the taps have changed by −7 dB.
_LONGEST_PREDICTION = 0.1


def check_identifiable(pilots: Pilots, length: int, doppler: float, data: int | None) -> None:
    """Raise if `pilots` cannot identify the taps, and warn if they hardly can.

    `data` is the number of data symbols in a frame, if that is known.
    """
    symbols, repeated = pilots.symbols.numpy(), pilots.spacing is not None
    # Without further blocks, one sample must be left over to show the noise.
    if len(pilots) < (least := length + (not repeated)):
        raise ValueError(
            f"pilots are too few to identify {length} taps and the noise: they must number at "
            f"least {least}, and better {2 * length} or more; got {len(pilots)}"
        )
    if length > 1 and np.allclose(symbols, symbols[0], rtol=1e-9, atol=0):
        raise ValueError(
            f"pilots must vary to identify {length} taps, got the constant {symbols[0]:g}; "
            "Pilots.default gives a good sequence"
        )
    first, later = (pilot_rows(symbols, length, after_silence=x) for x in (True, False))
    rows = first if not repeated else later if doppler else np.concatenate([first, later])
    if len(rows) < length:
        _warn(
            f"blocks of {len(pilots)} pilots are too few to identify {length} fading taps, since "
            f"data reaches into each; that takes {2 * length - 1}"
        )
    elif (gain := noise_gain(rows)) > _POOR_GAIN:
        cost = (
            "cannot"
            if math.isinf(gain)
            else f"are {10 * math.log10(gain):.0f} dB short of ideal to"
        )
        _warn(
            f"these {len(pilots)} pilots {cost} identify {length} taps: use a shorter length, or "
            f"{2 * length} or more pilots with a flat spectrum, such as Pilots.default"
        )
    if pilots.spacing is not None:
        period = min(pilots.spacing, data or pilots.spacing) + len(pilots)
        if doppler * period > _WIDEST_GAP:
            _warn(
                f"pilots are too far apart to identify taps with a doppler of {doppler:g}: a block "
                f"must begin every {_WIDEST_GAP / doppler:.0f} symbols or sooner, got {period}"
            )
    elif data is not None and doppler * data > _LONGEST_PREDICTION:
        _warn(
            f"a preamble alone is too far from the last of {data} symbols to identify taps with a "
            f"doppler of {doppler:g}: give the pilots a spacing"
        )


def _warn(message: str) -> None:
    warnings.warn(message, EstimationWarning, stacklevel=2)
