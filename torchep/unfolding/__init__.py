"""Deep unfolding in Lightning: hand these two to a `Trainer`."""

from torchep.unfolding.data import FrameDataModule
from torchep.unfolding.module import UnfoldingModule

__all__ = ["FrameDataModule", "UnfoldingModule"]
