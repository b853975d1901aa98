"""Channel models: given taps, the usual test channels, and Rayleigh fading."""

from torchep.channels.base import Channel
from torchep.channels.fading import JakesChannel, RayleighChannel
from torchep.channels.fixed import CHANNEL_NAMES, FixedChannel

__all__ = ["CHANNEL_NAMES", "Channel", "FixedChannel", "JakesChannel", "RayleighChannel"]
