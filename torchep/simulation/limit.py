"""The least Eb/N0 at which a fixed channel can carry a link's rate."""

import math

import numpy as np
from scipy.optimize import brentq

from torchep.channels import FixedChannel
from torchep.simulation.frames import FrameGenerator

_FREQUENCIES = 2**14


def gaussian_limit_db(generator: FrameGenerator) -> float:
    """Return the Eb/N0 in dB at which white Gaussian symbols carry the link's bits a symbol.

    No receiver with equally likely, independent symbols is reliable below it on long frames. The
    symbols are real where the constellation is. The channel must be fixed.
    """
    if not isinstance(generator.channel, FixedChannel):
        raise ValueError("the information-rate limit needs a fixed channel, got a random one")
    taps = np.atleast_2d(generator.channel.taps.numpy())
    power = np.abs(np.fft.fft(taps, _FREQUENCIES)) ** 2
    snr = float(generator.constellation.energy) * (power / generator.noise_var(0.0)[:, None]).sum(0)
    dimensions = 1.0 if generator.constellation.is_complex else 0.5
    if generator.is_complex and not generator.constellation.is_complex:
        # A real symbol stream has the same spectrum at −f as at f, so it is heard at both.
        snr = snr + np.roll(snr[::-1], 1)
    bits = generator.rate * generator.constellation.bits_per_symbol
    with np.errstate(divide="ignore"):
        log_snr = np.log(snr)

    def excess(ebn0_db: float) -> float:
        nats = np.logaddexp(0, log_snr + ebn0_db * math.log(10) / 10).mean()
        return dimensions * nats / math.log(2) - bits

    return float(brentq(excess, -1e4, 1e4))
