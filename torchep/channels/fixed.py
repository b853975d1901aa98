"""Channels that are the same for every frame."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.channels.base import Channel, as_numbers, check_branches
from torchep.channels.randomness import RandomRows
from torchep.checks import check_choice
from torchep.limits import MAX_TAPS

# Before scaling. Proakis prints B and C rounded to three digits; these are the exact ratios.
_NAMED_TAPS: dict[str, tuple[complex, ...]] = {
    "awgn": (1,),
    "proakis-a": (0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0, 0.21, 0.03, 0.07),
    "proakis-b": (1, 2, 1),
    "proakis-c": (1, 2, 3, 2, 1),
    "porat-friedlander": (2 - 0.4j, 1.5 + 1.8j, 1, 1.2 - 1.3j, 0.8 + 1.6j),
    "epr4": (1, 1, -1, -1),
}
CHANNEL_NAMES = tuple(_NAMED_TAPS)


class FixedChannel(Channel):
    """Given taps, real or complex.

    Args:
        taps: [L], or [R, L] where `branches` is R.
        branches: the number of receive branches. With taps [L], each branch has those taps.
        normalize: scale the taps so that the mean branch has unit energy, which makes Eb/N0 the
            ratio at the receiver.

    >>> FixedChannel([3, 4]).taps
    tensor([0.6000, 0.8000], dtype=torch.float64)
    """

    is_random = False

    def __init__(self, taps: Any, *, branches: int | None = None, normalize: bool = True) -> None:
        values = as_numbers("taps", taps)
        self.branches = check_branches(branches)
        if values.ndim == 0 or values.shape[:-1] not in ((), (self.branches,)):
            raise ValueError(
                "taps must have shape [L], or [R, L] with branches=R; "
                f"got shape {list(values.shape)} with branches={branches}"
            )
        self.length = values.shape[-1]
        if not 1 <= self.length <= MAX_TAPS:
            raise ValueError(f"taps must number 1 to {MAX_TAPS:,}, got {self.length:,}")
        if not values.any():
            raise ValueError("taps must not all be zero")
        self.is_complex = bool(values.imag.any())
        values = values if self.is_complex else values.real
        if normalize:
            values = values / np.abs(values).max()  # the squares of tiny taps would underflow
            values /= np.sqrt(np.mean(np.abs(values) ** 2) * self.length)
        self._taps = np.broadcast_to(values, (self.branches or 1, self.length)).copy()

    @classmethod
    def from_name(cls, name: str, *, branches: int | None = None) -> "FixedChannel":
        """Return one of `CHANNEL_NAMES`, with unit energy."""
        return cls(_NAMED_TAPS[check_choice("channel", name, CHANNEL_NAMES)], branches=branches)

    @property
    def taps(self) -> Tensor:
        """float64 or complex128 [L], or [R, L] with branches."""
        return torch.tensor(self._taps if self.branches else self._taps[0])

    def draw(self, random: RandomRows, samples: int) -> np.ndarray:
        return np.tile(self._taps[:, None], (random.count, 1, 1, 1))

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "model": "fixed",
            "branches": self.branches,
            "taps_real": self._taps.real.tolist(),
            "taps_imag": self._taps.imag.tolist(),
        }
