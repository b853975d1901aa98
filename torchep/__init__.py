"""Expectation propagation turbo equalization, exact or learned, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchep.version import __version__ as __version__

if TYPE_CHECKING:
    from torchep.codes.convolutional import ConvolutionalCode
    from torchep.codes.decoder import LDPCDecoder
    from torchep.codes.interleaver import Interleaver
    from torchep.codes.ldpc import LDPCCode
    from torchep.detectors.adjustment import Adjustment, EPView
    from torchep.detectors.bcjr import BCJRDetector
    from torchep.detectors.frequency import FrequencyEPDetector
    from torchep.detectors.lists import ListDetector
    from torchep.detectors.parallel import EPDetector
    from torchep.detectors.serial import SerialEPDetector
    from torchep.equalizers.block import BlockEqualizer
    from torchep.equalizers.kalman import KalmanEqualizer
    from torchep.equalizers.wiener import WienerEqualizer
    from torchep.estimation.estimator import ChannelEstimator
    from torchep.estimation.pilots import Pilots
    from torchep.gaussian import Gaussian
    from torchep.modulation.constellation import Constellation
    from torchep.presets import build_receiver
    from torchep.protocols import Decoder, Detector
    from torchep.receiver import TurboReceiver
    from torchep.recipes.registry import register_receiver
    from torchep.storage import load_receiver, save_receiver
    from torchep.transmitter import Transmitter

__all__ = [
    "Adjustment",
    "BCJRDetector",
    "BlockEqualizer",
    "ChannelEstimator",
    "Constellation",
    "ConvolutionalCode",
    "Decoder",
    "Detector",
    "EPDetector",
    "EPView",
    "FrequencyEPDetector",
    "Gaussian",
    "Interleaver",
    "KalmanEqualizer",
    "LDPCCode",
    "LDPCDecoder",
    "ListDetector",
    "Pilots",
    "SerialEPDetector",
    "Transmitter",
    "TurboReceiver",
    "WienerEqualizer",
    "build_receiver",
    "load_receiver",
    "register_receiver",
    "save_receiver",
]

# Names resolve on first use, so that `torchep --help` does not wait for torch.
_MODULES = {
    "Adjustment": "detectors.adjustment",
    "BCJRDetector": "detectors.bcjr",
    "BlockEqualizer": "equalizers.block",
    "ChannelEstimator": "estimation.estimator",
    "Constellation": "modulation.constellation",
    "ConvolutionalCode": "codes.convolutional",
    "Decoder": "protocols",
    "Detector": "protocols",
    "EPDetector": "detectors.parallel",
    "EPView": "detectors.adjustment",
    "FrequencyEPDetector": "detectors.frequency",
    "Gaussian": "gaussian",
    "Interleaver": "codes.interleaver",
    "KalmanEqualizer": "equalizers.kalman",
    "LDPCCode": "codes.ldpc",
    "LDPCDecoder": "codes.decoder",
    "ListDetector": "detectors.lists",
    "Pilots": "estimation.pilots",
    "SerialEPDetector": "detectors.serial",
    "Transmitter": "transmitter",
    "TurboReceiver": "receiver",
    "WienerEqualizer": "equalizers.wiener",
    "build_receiver": "presets",
    "load_receiver": "storage",
    "register_receiver": "recipes.registry",
    "save_receiver": "storage",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchep' has no attribute {name!r}")
    return getattr(import_module(f"torchep.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
