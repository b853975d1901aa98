"""From a recording and some known symbols to decided symbols or decoded bits."""

from torchep.capture.channel import ChannelModel, FitWarning, known_channel
from torchep.capture.equalization import Equalized, equalize
from torchep.capture.estimation import estimate_channel
from torchep.files.signals import read_signal

__all__ = [
    "ChannelModel",
    "Equalized",
    "FitWarning",
    "equalize",
    "estimate_channel",
    "known_channel",
    "read_signal",
]
