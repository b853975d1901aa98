"""A recording's channel, as the user reads it and as the receiver sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchep.checks import check_integer, check_positive
from torchep.files.signals import check_finite
from torchep.limits import MAX_SAMPLES_PER_SYMBOL, MAX_TAPS


class FitWarning(UserWarning):
    """The recording does not behave as the channel model says, so results may be wrong."""


@dataclass(frozen=True)
class Rows:
    """A recording cut into rows of one symbol period; row 0 begins at sample `start`."""

    start: int
    samples_per_symbol: int
    conjugate: bool = False
    split: bool = False  # real and imaginary parts are columns of their own

    def span(self, samples: np.ndarray) -> range:
        """The rows that lie wholly inside the recording."""
        step = self.samples_per_symbol
        return range(-(self.start // step), (len(samples) - self.start) // step)

    def read(self, samples: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Rows first…stop − 1 in double precision, with zeros outside the recording."""
        step = self.samples_per_symbol
        rows = window(samples, self.start + first * step, self.start + stop * step)
        rows = (rows.conj() if self.conjugate else rows).reshape(-1, step)
        return np.hstack([rows.real, rows.imag]) if self.split else rows


@dataclass(frozen=True)
class WhiteChannel:
    """The recording as R symbol-spaced branches in white noise of unit variance.

    With r the rows, Σₚ r[n − p] @ whitener[p] − bias = Σₗ taps[:, l] x[n − l] + noise.
    """

    rows: Rows
    whitener: np.ndarray  # [order + 1, columns, R]
    bias: np.ndarray  # [R]
    taps: np.ndarray  # [R, L]

    def span(self, samples: np.ndarray) -> range:
        """The rows for which the recording holds all that the whitener needs."""
        return self.rows.span(samples)[len(self.whitener) - 1 :]

    def read(self, samples: np.ndarray, first: int, stop: int) -> np.ndarray:
        """The branches [stop − first, R]; only those within `span` mean anything."""
        order = len(self.whitener) - 1
        rows = self.rows.read(samples, first - order, stop)
        lagged = (rows[order - p : len(rows) - p] @ part for p, part in enumerate(self.whitener))
        return sum(lagged, start=-self.bias)

    def without_weak_branches(self, least_energy: float) -> "WhiteChannel":
        """Rotate the signal into as few branches as possible, and keep those that carry some."""
        directions, gains, _ = np.linalg.svd(self.taps, full_matrices=False)
        rotation = directions[:, : max(1, int((gains**2 > least_energy).sum()))].conj()
        return WhiteChannel(
            self.rows, self.whitener @ rotation, self.bias @ rotation, rotation.T @ self.taps
        )


@dataclass(frozen=True)
class ChannelModel:
    """How a recording follows from the symbols x: the result of `estimate_channel`.

    samples[i] = offset + Σₖ taps[i − delay + precursors − k·samples_per_symbol] x[k] + noise.
    """

    delay: int
    """The sample that holds the strongest tap of symbol 0."""
    taps: np.ndarray
    """The response to a symbol of value 1 [taps], or [taps, branches]: see `taps_per_symbol`."""
    precursors: int
    """The number of taps before the strongest."""
    offset: complex
    noise_var: float
    """E|noise|² of one sample, in the units of the recording."""
    snr_db: float
    """Signal power over `noise_var`, in the recording's whole bandwidth."""
    pilots: np.ndarray
    """The first symbols sent, on the scale of the constellation."""
    white: WhiteChannel
    """What the receiver is given. Its fields are not part of the public interface."""
    start: Any = None
    """A `tracking.start.Start`, or None for a fixed channel. Not part of the public interface."""
    carrier_offset: float = 0.0
    """Along the pilots, in cycles a symbol beyond the nominal carrier. It is undone in `taps`."""
    clock_offset: float = 0.0
    """Along the pilots: by what share the symbol rate is above its nominal value."""

    @property
    def samples_per_symbol(self) -> float:
        """Of the recording; an int where it is whole."""
        return (
            self.white.rows.samples_per_symbol
            if self.start is None
            else self.start.rates.samples_per_symbol
        )

    @property
    def taps_per_symbol(self) -> int:
        """`samples_per_symbol`, unless the recording had to be resampled."""
        return (
            self.white.rows.samples_per_symbol if self.start is None else self.start.taps_per_symbol
        )

    @property
    def conjugated(self) -> bool:
        """I and Q were swapped, or the spectrum inverted: the model is that of conj(samples)."""
        return self.white.rows.conjugate

    @property
    def length(self) -> int:
        """The symbols that the receiver's channel spans, after whitening."""
        return int(self.white.taps.shape[1])

    @property
    def whitening_order(self) -> int:
        """The earlier symbol periods from which the noise is predicted."""
        return len(self.white.whitener) - 1


def known_channel(
    taps: Any, noise_var: float, *, samples_per_symbol: int = 1, start: int = 0
) -> ChannelModel:
    """The model for known `taps`, one a sample, in white noise with E|w|² = `noise_var`.

    The first symbol's response begins at sample `start`, and nothing was sent before it.
    `snr_db` is for symbols of unit energy.
    """
    step = check_samples_per_symbol(samples_per_symbol)
    noise_var, start = check_positive("noise_var", noise_var), check_integer("start", start)
    taps = as_vector("taps", taps)
    length = check_integer("the symbols that taps span", -(-len(taps) // step), 1, MAX_TAPS)
    taps = window(taps, 0, len(taps))
    if not taps.any():
        raise ValueError("taps must not all be zero")
    gain = noise_var**-0.5
    branches = window(taps, 0, length * step).reshape(length, step).T * gain
    white = WhiteChannel(Rows(start, step), np.eye(step)[None] * gain, np.zeros(step), branches)
    strongest = int(np.abs(taps).argmax())
    return ChannelModel(
        delay=start + strongest,
        taps=taps,
        precursors=strongest,
        offset=0.0,
        noise_var=noise_var,
        snr_db=float(10 * np.log10(np.sum(np.abs(branches) ** 2) / step)),
        pilots=np.empty(0),
        white=white.without_weak_branches(0),
    )


def check_samples_per_symbol(value: int) -> int:
    """Return `value` if it is a supported whole number of samples a symbol."""
    return check_integer("samples_per_symbol", value, 1, MAX_SAMPLES_PER_SYMBOL)


def as_vector(name: str, values: Any) -> np.ndarray:
    """`values` as a vector of finite numbers. A memory map is not copied."""
    if isinstance(values, torch.Tensor):
        values = values.numpy(force=True)
    vector = np.asarray(values)
    if vector.dtype.kind not in "iufc" or not 0 < vector.size == max(vector.shape, default=1):
        raise ValueError(
            f"{name} must be a vector of numbers, got shape {vector.shape} and dtype {vector.dtype}"
        )
    vector = vector.reshape(-1)
    check_finite(name, vector)
    return vector


def as_columns(name: str, values: Any, branches: int) -> np.ndarray:
    """`values` as finite numbers [samples, branches], from a column or a row for each branch."""
    if branches == 1:
        return as_vector(name, values)[:, None]
    table = np.asarray(values.numpy(force=True) if isinstance(values, torch.Tensor) else values)
    if (
        table.dtype.kind not in "iufc"
        or table.ndim != 2
        or branches not in table.shape
        or not table.size
    ):
        raise ValueError(
            f"{name} must be numbers with a column or a row for each of {branches} branches, got "
            f"shape {table.shape} and dtype {table.dtype}"
        )
    check_finite(name, table)
    return table if table.shape[1] == branches else table.T


def tall_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left [n, a] @ right. NumPy's own threads would spin on the cores that the receiver needs."""
    if left.size * right.size // max(len(right), 1) < 2**13:
        return left @ right
    dtype = np.result_type(left, right)
    one, other = (torch.from_numpy(np.ascontiguousarray(each, dtype)) for each in (left, right))
    return (one @ other).numpy()


def window(values: np.ndarray, first: int, stop: int) -> np.ndarray:
    """values[first:stop] in double precision, with zeros beyond either end."""
    shape = stop - first, *values.shape[1:]
    result = np.zeros(shape, complex if np.iscomplexobj(values) else float)
    inside = values[max(first, 0) : max(stop, 0)]
    result[max(-first, 0) :][: len(inside)] = inside
    return result
