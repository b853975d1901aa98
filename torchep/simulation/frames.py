"""Random frames as a receiver sees them, with the truth beside them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.channels.base import Channel, as_numbers, convolve
from torchep.channels.randomness import RandomRows
from torchep.checks import check_integer, check_number
from torchep.codes.interleaver import Interleaver
from torchep.estimation.pilots import Pilots
from torchep.kernels.runtime import run_in_threads
from torchep.modulation.constellation import Constellation
from torchep.protocols import Code
from torchep.transmitter import Transmitter

MAX_FRAME_SYMBOLS = 10**7
MAX_FRAME_SIZE = 2**24
MAX_DECIBELS = 200

_PRECISIONS: dict[torch.dtype, tuple[Any, Any]] = {
    torch.float32: (np.float32, np.complex64),
    torch.float64: (np.float64, np.complex128),
}


@dataclass(frozen=True)
class Frames:
    """A batch of B frames; `receiver(frames.y, frames.h, frames.noise_var)` decodes it.

    The axis R is there only with branches. y and h are real only when the symbols and the
    taps all are. N counts the pilots too.

    Attributes:
        y: the samples [B, (R,) N + L − 1].
        h: the taps that the receiver is told, [B, (R,) L] or, varying, [B, (R,) N + L − 1, L].
        noise_var: E|w|² [B, (R)].
        bits: the message, uint8 [B, k]; without a code, Q for each data symbol.
        word: uint8 [B, bits sent], in the code's order.
        symbols: [B, N].
        true_h: the taps that made y, in the shape of h.
        ebn0_db: [B].
    """

    y: Tensor
    h: Tensor
    noise_var: Tensor
    bits: Tensor
    word: Tensor
    symbols: Tensor
    true_h: Tensor
    ebn0_db: Tensor

    def to(self, device: torch.device | str, **options: Any) -> "Frames":
        """Return the same frames on `device`."""
        return Frames(*(getattr(self, each.name).to(device, **options) for each in fields(self)))


class FrameGenerator:
    """Sends random messages over a channel.

    Frame i depends only on `seed`, the stream and i: not on the batch that it is drawn in, and
    not on any global generator. At another Eb/N0 it is the same frame with its noise scaled.

    Args:
        code: the code, or None to send `symbols` uncoded symbols a frame.
        interleaver: shuffles the bits before mapping; the receiver needs the same one.
        pilots: known symbols in each frame, likewise. Eb/N0 leaves out their energy.
        frames_per_channel: how many consecutive frames share each random channel.
        branch_noise_db: each branch's noise above the level that Eb/N0 sets.
        estimation_error_db: the taps that the receiver is told have a white Gaussian error, new
            for each frame, with this mean energy relative to the branch's.
        dtype: float32 or float64; both give the same frames but for rounding.
    """

    def __init__(
        self,
        code: Code | None,
        constellation: Constellation,
        channel: Channel,
        *,
        symbols: int | None = None,
        interleaver: Interleaver | None = None,
        pilots: Pilots | None = None,
        frames_per_channel: int = 1,
        branch_noise_db: Sequence[float] | None = None,
        estimation_error_db: float | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if not isinstance(channel, Channel):
            raise ValueError(f"channel must be a model from torchep.channels, got {channel!r:.60}")
        if dtype not in _PRECISIONS:
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
        if code is not None and symbols is not None:
            raise ValueError("symbols is for frames without a code; a code sets its own length")
        self.code, self.constellation, self.channel = code, constellation, channel
        self.interleaver, self.pilots, self.dtype = interleaver, pilots, dtype
        self.transmitter = Transmitter(code, constellation, interleaver=interleaver, pilots=pilots)
        self.seed = check_integer("seed", seed)
        self.frames_per_channel = check_integer("frames_per_channel", frames_per_channel, 1, 2**31)
        if self.frames_per_channel > 1 and not channel.is_random:
            raise ValueError(
                f"frames_per_channel must be 1 on a fixed channel, got {frames_per_channel}"
            )
        self.branch_noise_db = _branch_levels(branch_noise_db, channel.branches)
        self.estimation_error_db = estimation_error_db
        if estimation_error_db is not None:
            self.estimation_error_db = check_decibels("estimation_error_db", estimation_error_db)

        width = constellation.bits_per_symbol
        if code is None:
            self.symbols = check_integer("symbols", symbols, 1, MAX_FRAME_SYMBOLS)
            self.message_length, self.rate = self.symbols * width, 1.0
        else:
            self.symbols = -(-code.transmitted_length // width)
            self.message_length, self.rate = code.k, code.rate
        self.is_complex = constellation.is_complex or channel.is_complex
        # `symbols` counts the data alone.
        self.frame_symbols = self.symbols
        if pilots is not None:
            self.frame_symbols = pilots.frame_length(self.symbols)
            self.is_complex |= pilots.is_complex
        samples = (self.frame_symbols + channel.length - 1) * (channel.branches or 1)
        self.frame_size = samples * (channel.length if channel.time_varying else 1)
        if self.frame_size > MAX_FRAME_SIZE:
            raise ValueError(
                f"a frame has {self.frame_size:,} samples over its branches (times the taps, "
                f"where they vary); the limit is {MAX_FRAME_SIZE:,}"
            )

    def noise_var(self, ebn0_db: Any) -> np.ndarray:
        """Return E|w|² of each branch, [..., R or 1], for Eb/N0 in dB [...]."""
        bit_energy = (
            float(self.constellation.energy) / self.constellation.bits_per_symbol / self.rate
        )
        level_db = np.asarray(self.branch_noise_db) - np.asarray(ebn0_db, float)[..., None]
        return bit_energy * 10 ** (level_db / 10) / (1 if self.is_complex else 2)

    def draw(
        self,
        count: int,
        ebn0_db: float | Sequence[float],
        *,
        first: int = 0,
        stream: Sequence[int | str] = (),
    ) -> Frames:
        """Return frames `first` … `first + count − 1` of a stream, on the CPU.

        Each field has the shape [count, ...]; `Frames` lists them.

        Args:
            ebn0_db: one value, or (low, high) for a uniform draw in dB for each frame.
            stream: names an independent sequence of frames, as in ("train", rank, step).
        """
        count, first = check_integer("count", count), check_integer("first", first)
        key = (
            self.seed,
            *(x if isinstance(x, str) else check_integer("stream", x) for x in stream),
        )
        real, paired = _PRECISIONS[self.dtype]
        signal = paired if self.is_complex else real

        def random(purpose: str) -> RandomRows:
            return RandomRows((purpose, *key), first, count)

        bits = torch.from_numpy(random("bits").bits(self.message_length))
        word = self.transmitter.encode(bits)
        symbols = self.transmitter.modulate(word, dtype=self.dtype).detach()
        taps = self._taps(key, first, count).astype(signal)
        levels = _levels(ebn0_db, random("ebn0"))
        noise_var = self.noise_var(levels)
        y = _receive(taps, symbols.numpy(), np.sqrt(noise_var).astype(real), random("noise"))

        return Frames(
            y=self._tensor(y),
            h=self._tap_tensor(self._estimate(taps, random("estimate"))),
            noise_var=self._tensor(noise_var.astype(real)),
            bits=bits,
            word=word,
            symbols=symbols,
            true_h=self._tap_tensor(taps),
            ebn0_db=torch.from_numpy(levels.astype(real)),
        )

    def _taps(self, key: tuple[int | str, ...], first: int, count: int) -> np.ndarray:
        start, offset = divmod(first, self.frames_per_channel)
        which = (offset + np.arange(count)) // self.frames_per_channel
        random = RandomRows(("channel", *key), start, int(which.max(initial=-1)) + 1)
        taps = self.channel.draw(random, self.frame_symbols + self.channel.length - 1)
        return taps if len(taps) == count else taps[which]

    def _estimate(self, taps: np.ndarray, random: RandomRows) -> np.ndarray:
        if self.estimation_error_db is None:
            return taps
        power = np.mean(np.abs(taps, dtype=np.float64) ** 2, axis=(-2, -1), keepdims=True)
        error = random.normal(taps.shape[1], 1, taps.shape[-1], is_complex=self.is_complex)
        error *= np.sqrt(power * 10 ** (self.estimation_error_db / 10))
        return taps + error.astype(taps.dtype)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array if self.channel.branches else array[:, 0]).contiguous()

    def _tap_tensor(self, taps: np.ndarray) -> Tensor:
        return self._tensor(taps if self.channel.time_varying else taps[:, :, 0])


def _receive(
    taps: np.ndarray, symbols: np.ndarray, deviation: np.ndarray, random: RandomRows
) -> np.ndarray:
    """Return y [B, R, N + L − 1], made on torch's threads in blocks that stay in the cache."""
    y = np.empty((*taps.shape[:2], symbols.shape[-1] + taps.shape[-1] - 1), taps.dtype)
    blocks = list(random.blocks())

    def fill(start: int, stop: int) -> None:
        for rows, source in blocks[start:stop]:
            y[rows] = source.normal(*y.shape[1:], is_complex=np.iscomplexobj(y))
            y[rows].view(deviation.dtype)[...] *= deviation[rows, :, None]
            y[rows] += convolve(taps[rows], symbols[rows])

    run_in_threads(fill, len(blocks), 1, torch.get_num_threads())
    return y


def check_decibels(name: str, value: object) -> float:
    """Return `value` as a float if a power of that many dB is safe in float32."""
    return check_number(name, value, -MAX_DECIBELS, MAX_DECIBELS)


def _branch_levels(levels_db: Sequence[float] | None, branches: int | None) -> list[float]:
    if levels_db is None:
        return [0.0] * (branches or 1)
    levels = as_numbers("branch_noise_db", levels_db)
    if levels.shape != (branches,):
        raise ValueError(
            "branch_noise_db must have one value for each branch, "
            f"got {levels.size} with branches={branches}"
        )
    return [check_decibels("branch_noise_db", level) for level in levels.tolist()]


def _levels(ebn0_db: float | Sequence[float], random: RandomRows) -> np.ndarray:
    values = as_numbers("ebn0_db", ebn0_db)
    bounds = [check_decibels("ebn0_db", value) for value in values.ravel()[:3].tolist()]
    if values.ndim == 0:
        return np.full(random.count, bounds[0])
    if values.shape != (2,) or bounds[0] > bounds[1]:
        raise ValueError(f"ebn0_db must be a number or (low, high), got {ebn0_db!r:.60}")
    return bounds[0] + (bounds[1] - bounds[0]) * random.uniform()
