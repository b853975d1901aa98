"""Pilot sequences, and how well one shows a channel."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_CANDIDATES = 128
_LONGEST_CHANNEL = 16  # for which the candidates are compared


def pilot_rows(symbols: np.ndarray, length: int, *, after_silence: bool) -> np.ndarray:
    """The symbols [rows, length] behind each sample that holds nothing but pilots."""
    if after_silence:
        symbols = np.pad(symbols, (length - 1, 0))
    if len(symbols) < length:
        return np.zeros((0, length), symbols.dtype)
    return sliding_window_view(symbols, length)[:, ::-1]


def noise_gain(rows: np.ndarray) -> float:
    """The least-squares error of the taps, relative to that of orthogonal columns as strong."""
    powers = np.linalg.eigvalsh(rows.conj().T @ rows)
    if powers[0] <= 1e-9 * powers[-1]:
        return math.inf
    return float(np.mean(1 / powers) * np.mean(powers))


def best_sequence(count: int, *, is_complex: bool, repeated: bool) -> np.ndarray:
    """`count` symbols of unit magnitude: a Zadoff–Chu sequence, or a piece of an m-sequence.

    A perfect cyclic autocorrelation says little without a cyclic prefix, so the root or the piece
    is chosen by the noise gain that it really has: after silence, and after data if `repeated`.
    """
    length = min(max((count + 1) // (3 if repeated else 2), 1), _LONGEST_CHANNEL)

    def cost(symbols: np.ndarray) -> float:
        starts = (True, False) if repeated else (True,)
        # Rounded, so that every machine breaks ties in the same way.
        return round(
            sum(noise_gain(pilot_rows(symbols, length, after_silence=x)) for x in starts), 6
        )

    return min(_chirps(count) if is_complex else _binary(count), key=cost)


def _chirps(count: int) -> list[np.ndarray]:
    """Zadoff–Chu sequences, also of shorter periods, whose first symbols then come again."""
    n = np.arange(count)
    found: list[np.ndarray] = []
    for period in range(count, count // 2, -1):
        roots = [root for root in range(1, max(period, 2)) if math.gcd(root, period) == 1]
        for root in roots[: _CANDIDATES - len(found)]:
            found.append(
                np.exp(-1j * np.pi * (root * n * (n + period % 2) % (2 * period)) / period)
            )
    return found


def _binary(count: int) -> list[np.ndarray]:
    """Pieces of the sequence of x¹⁵ + x¹⁴ + 1."""
    bits = [1, 0, 0, 1, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0]
    while len(bits) < count + 16 * _CANDIDATES:
        bits.append(bits[-15] ^ bits[-14])
    return list(sliding_window_view(1.0 - 2 * np.array(bits), count)[: 16 * _CANDIDATES : 4])
