"""Rayleigh taps, constant over a frame or fading within it."""

import math
from typing import Any

import numpy as np

from torchep.channels.base import Channel, as_numbers, check_branches
from torchep.channels.randomness import RandomRows
from torchep.checks import check_integer, check_number
from torchep.limits import MAX_TAPS

_PATHS = 16  # sinusoids in each fading tap


def tap_powers(length: int | None, profile_db: Any) -> np.ndarray:
    """Return the mean power of each tap, with a sum of 1. Without a profile they are equal."""
    if profile_db is None:
        profile_db = np.zeros(check_integer("length", length, 1, MAX_TAPS))
    levels = as_numbers("profile_db", profile_db)
    if levels.ndim != 1 or np.iscomplexobj(levels) or not 1 <= levels.size <= MAX_TAPS:
        raise ValueError(
            f"profile_db must be a list of 1 to {MAX_TAPS:,} real numbers, "
            f"got {levels.dtype} of shape {list(levels.shape)}"
        )
    if length not in (None, levels.size):
        raise ValueError(f"profile_db must have length={length} values, got {levels.size}")
    powers = 10 ** ((levels - levels.max()) / 10)
    return powers / powers.sum()


class RayleighChannel(Channel):
    """Independent circular Gaussian taps, drawn afresh for each channel and branch.

    Args:
        length: the number of taps, all of one mean power unless there is a profile.
        profile_db: the mean power of each tap, on any scale.
        branches: the number of receive branches.
        normalize: scale each branch of each realisation to unit energy, as in the paper.
            Otherwise only the mean energy is 1, and the received power fades too.
    """

    def __init__(
        self,
        length: int | None = None,
        *,
        profile_db: Any = None,
        branches: int | None = None,
        normalize: bool = True,
    ) -> None:
        self._powers = tap_powers(length, profile_db)
        self.length = self._powers.size
        self.branches = check_branches(branches)
        self.normalize = bool(normalize)

    def draw(self, random: RandomRows, samples: int) -> np.ndarray:
        taps = self._gains(random, samples) * np.sqrt(self._powers)
        if self.normalize:
            energy = (taps.real**2 + taps.imag**2).sum(axis=-1, keepdims=True)
            taps *= 1 / np.sqrt(energy.mean(axis=-2, keepdims=True))
        return taps

    def _gains(self, random: RandomRows, samples: int) -> np.ndarray:
        return random.normal(self.branches or 1, 1, self.length, is_complex=True)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "model": "rayleigh",
            "branches": self.branches,
            "powers": self._powers.tolist(),
            "normalize": self.normalize,
        }


class JakesChannel(RayleighChannel):
    """Rayleigh taps that fade within the frame, with the correlation J₀(2π · doppler · lag).

    Each tap is a sum of paths with Gaussian gains and random angles of arrival. The other
    arguments are those of `RayleighChannel`; `normalize` acts on the mean energy over a frame.

    Args:
        doppler: the largest Doppler shift as a fraction of the symbol rate, from 0 to 0.5.
    """

    time_varying = True

    def __init__(
        self,
        length: int | None = None,
        *,
        doppler: float,
        profile_db: Any = None,
        branches: int | None = None,
        normalize: bool = True,
    ) -> None:
        super().__init__(length, profile_db=profile_db, branches=branches, normalize=normalize)
        self.doppler = check_number("doppler", doppler, 0, 0.5)

    def _gains(self, random: RandomRows, samples: int) -> np.ndarray:
        shape = (self.branches or 1, self.length, _PATHS)
        gains = random.normal(*shape, is_complex=True) / math.sqrt(_PATHS)
        # One angle from each sector of a half circle spreads the paths over the whole spectrum.
        angles = np.pi * (np.arange(_PATHS) + random.uniform(*shape)) / _PATHS
        speeds = 2 * np.pi * self.doppler * np.cos(angles)
        # With n = a·width + b, the sum over paths is a matrix product of two short tables.
        width = math.isqrt(samples - 1) + 1
        coarse = _geometric(gains, np.exp(1j * width * speeds), width)
        fine = _geometric(np.ones_like(gains), np.exp(1j * speeds), width)
        series = (coarse.swapaxes(-1, -2) @ fine).reshape(*gains.shape[:-1], width * width)
        return series[..., :samples].swapaxes(-1, -2)

    @property
    def settings(self) -> dict[str, Any]:
        return {**super().settings, "model": "jakes", "doppler": self.doppler}


def _geometric(start: np.ndarray, ratio: np.ndarray, count: int) -> np.ndarray:
    """Return start · ratioⁱ for i below `count`, on a new last axis."""
    factors = np.repeat(ratio[..., None], count, axis=-1)
    factors[..., 0] = start
    return np.cumprod(factors, axis=-1, out=factors)
