"""The built-in constellations. The index of a point is its label; mean energy is one."""

import numpy as np
from numpy.typing import NDArray


def _unit_energy(points: NDArray) -> NDArray:
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def _label_bits(width: int) -> NDArray:
    return np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1


def _gray_levels(bits: NDArray) -> NDArray:
    """The 3GPP amplitudes ±1, ±3, … of the labels in the rows of `bits`."""
    level = np.zeros(len(bits))
    for depth, bit in enumerate(bits.T[::-1]):
        level = (1 - 2 * bit) * (2**depth - level)
    return level


def _undo_gray(codes: NDArray, size: int) -> NDArray:
    positions = np.arange(size)
    return np.argsort(positions ^ positions >> 1)[codes]


def pam(width: int) -> NDArray:
    return _unit_energy(_gray_levels(_label_bits(width)))


def psk(width: int) -> NDArray:
    size = 2**width
    points = np.exp(2j * np.pi * _undo_gray(np.arange(size), size) / size)
    # Rounding puts the points on the axes exactly there, and so makes BPSK real.
    return points.round(15) + 0.0


def qam(width: int) -> NDArray:
    if width % 2 and width > 3:
        return _unit_energy(_cross(width))
    bits = _label_bits(width)
    return _unit_energy(_gray_levels(bits[:, 0::2]) + 1j * _gray_levels(bits[:, 1::2]))


def _cross(width: int) -> NDArray:
    """A Gray rectangle whose outer columns are folded onto its top and bottom, as in MATLAB."""
    rows = 2 ** (width // 2)
    column_code, row_code = np.divmod(np.arange(2**width), rows)
    x = 2 * _undo_gray(column_code, 2 * rows) + 1 - 2 * rows
    y = rows - 1 - 2 * _undo_gray(row_code, rows)
    corner = abs(y) > rows / 2
    folded_x = np.sign(x) * np.where(corner, abs(x) - rows, 2 * rows - abs(x))
    folded_y = np.sign(y) * np.where(corner, 2 * rows - abs(y), rows + abs(y))
    return np.where(abs(x) > 3 * rows / 2, folded_x + 1j * folded_y, x + 1j * y)
