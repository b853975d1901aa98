"""Frames, sweeps and their results.

Plots are in `torchep.simulation.plots`, apart from the rest because they load Matplotlib.
"""

from torchep.simulation.crossing import ebn0_at_ber
from torchep.simulation.frames import FrameGenerator, Frames
from torchep.simulation.gain import GainEstimate, gain_at_ber
from torchep.simulation.intervals import Estimate
from torchep.simulation.limit import gaussian_limit_db
from torchep.simulation.results import Point, Results, load_results
from torchep.simulation.sweep import run_sweep

__all__ = [
    "Estimate",
    "FrameGenerator",
    "Frames",
    "GainEstimate",
    "Point",
    "Results",
    "ebn0_at_ber",
    "gain_at_ber",
    "gaussian_limit_db",
    "load_results",
    "run_sweep",
]
