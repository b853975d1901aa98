"""What every channel model offers, and the convolution that applies one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch

from torchep.channels.randomness import RandomRows
from torchep.checks import check_integer
from torchep.limits import MAX_BRANCHES


class Channel(ABC):
    """A source of taps.

    Attributes:
        length: L, the number of taps.
        branches: R, or None where the signals have no branch axis.
        is_complex: whether the taps are complex.
        is_random: whether they differ from one draw to the next.
        time_varying: whether they change within a frame.
    """

    length: int
    branches: int | None
    is_complex: bool = True
    is_random: bool = True
    time_varying: bool = False

    @abstractmethod
    def draw(self, random: RandomRows, samples: int) -> np.ndarray:
        """Return `random.count` channels [count, R or 1, `samples` or 1, L] in double precision."""

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Plain values that tell this channel from any other."""


def check_branches(branches: int | None) -> int | None:
    """Return the number of branches, or None for signals without that axis."""
    return None if branches is None else check_integer("branches", branches, 1, MAX_BRANCHES)


def as_numbers(name: str, values: Any) -> np.ndarray:
    """Return a finite float64 or complex128 copy of a list, an array or a tensor."""
    if isinstance(values, torch.Tensor):
        wide = torch.complex128 if values.is_complex() else torch.float64
        values = values.detach().cpu().to(wide).resolve_conj().numpy()
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be numbers, got {values!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def convolve(taps: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """Return y [B, R, N + L − 1] with y[n] = Σ taps[n, l] · symbols[n − l].

    Args:
        taps: [B, R, N + L − 1, L], or [B, R, 1, L] where they are constant.
        symbols: [B, N].
    """
    (frames, branches, times, length), count = taps.shape, symbols.shape[-1]
    y = np.zeros((frames, branches, count + length - 1), np.result_type(taps, symbols))
    for delay in range(length):
        reached = slice(delay, delay + count)
        y[..., reached] += (
            taps[:, :, reached if times > 1 else slice(None), delay] * symbols[:, None]
        )
    return y
