"""Known symbols in a frame, and the estimation of the channel from them and from the data."""

from torchep.estimation.accuracy import tap_error
from torchep.estimation.base import (
    ChannelEstimate,
    EstimationWarning,
    Estimator,
    SoftSymbols,
    behind_each_sample,
)
from torchep.estimation.estimator import ChannelEstimator
from torchep.estimation.pilots import Pilots

__all__ = [
    "ChannelEstimate",
    "ChannelEstimator",
    "EstimationWarning",
    "Estimator",
    "Pilots",
    "SoftSymbols",
    "behind_each_sample",
    "tap_error",
]
