"""From a recording and some known symbols to decided symbols or decoded bits.

`estimation` and `equalization` are the two calls. They go through these stages, in this order:

1. `frontend`: rates, carrier and resampling.
2. `acquisition`: where the pilots are, in delay and frequency.
3. `fitting`: taps and noise.
4. `tracking`: carrier, clock and gain.
5. `detection`: the receiver at work, and which of its results to trust.
6. `reporting`: the output file, the report, the picture and the error rates.
"""

import sys
from importlib import import_module

from torchep.capture.channel import ChannelModel, FitWarning, known_channel
from torchep.capture.equalization import Equalized, equalize
from torchep.capture.estimation import estimate_channel, find_bursts
from torchep.files.signals import Recording, read_recording, read_signal

__all__ = [
    "ChannelModel",
    "Equalized",
    "FitWarning",
    "Recording",
    "equalize",
    "estimate_channel",
    "find_bursts",
    "known_channel",
    "read_recording",
    "read_signal",
]

# Programs also import these modules without their stage, as `torchep.capture.output`.
_SHORT_PATHS = {
    "acquisition": ("pilots", "synchronization"),
    "fitting": ("diagnosis", "orders", "regression"),
    "detection": ("ending", "monitor", "segments"),
    "reporting": ("output", "picture", "report", "scoring"),
}
for _stage, _names in _SHORT_PATHS.items():
    for _name in _names:
        _module = import_module(f"{__name__}.{_stage}.{_name}")
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
