"""Known symbols, and their places in a frame."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchep.channels.base import as_numbers
from torchep.checks import check_integer
from torchep.estimation.sequences import best_sequence
from torchep.modulation.constellation import Constellation
from torchep.tensors import precision_of, with_precision

MAX_PILOTS = 2**16  # symbols in one block


class Pilots:
    """A block of P known symbols that begins each frame.

    Args:
        symbols: [P], real or complex, sent as they are. They need not be constellation points.
        spacing: the block comes again after every `spacing` data symbols, and after the last ones.

    >>> Pilots([7, 8], spacing=2).insert(torch.tensor([1.0, 2.0, 3.0]))
    tensor([7., 8., 1., 2., 7., 8., 3., 7., 8.])
    """

    def __init__(self, symbols: Any, spacing: int | None = None) -> None:
        values = as_numbers("pilot symbols", symbols)
        if values.ndim == 0 or values.size != max(values.shape):
            raise ValueError(
                f"pilot symbols must be a vector, got shape {list(values.shape)}; "
                "Pilots.default(length, constellation) makes one"
            )
        check_integer("the number of pilot symbols", values.size, 1, MAX_PILOTS)
        if not values.any():
            raise ValueError("pilot symbols must not all be zero")
        self.is_complex = bool(values.imag.any())
        self.symbols = torch.from_numpy((values if self.is_complex else values.real).flatten())
        self.spacing = None if spacing is None else check_integer("spacing", spacing, 1)

    @classmethod
    def default(
        cls, length: int, constellation: Constellation, *, spacing: int | None = None
    ) -> Self:
        """`length` symbols with the constellation's mean energy, chosen to show a channel well.

        They are a Zadoff–Chu sequence, or binary for a real constellation.
        """
        length = check_integer("the number of pilot symbols", length, 1, MAX_PILOTS)
        unit = best_sequence(
            length, is_complex=constellation.is_complex, repeated=spacing is not None
        )
        # Rounded, so that the same pilots have the same description on every machine.
        return cls(np.round(unit * constellation.energy.item() ** 0.5, 12) + 0.0, spacing)

    @property
    def settings(self) -> dict[str, Any]:
        """Plain values from which `from_settings` builds the same pilots."""
        values = self.symbols.numpy()
        return {"real": values.real.tolist(), "imag": values.imag.tolist(), "spacing": self.spacing}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The pilots whose `settings` these are."""
        real, imag = (as_numbers(f"pilots' {key}", settings.get(key)) for key in ("real", "imag"))
        if real.shape != imag.shape:
            raise ValueError(
                f"pilots' real and imag must be equally long, got {real.size} and {imag.size}"
            )
        return cls(real + 1j * imag, settings.get("spacing"))

    def frame_length(self, data: int) -> int:
        """The symbols in a frame with this many data symbols."""
        blocks = 1 if self.spacing is None else 1 + -(-data // self.spacing)
        return data + blocks * len(self)

    def data_length(self, frame: int) -> int | None:
        """The inverse of `frame_length`, or None if no frame is that long."""
        data = frame - len(self)
        if self.spacing is not None:
            data -= -(-data // (self.spacing + len(self))) * len(self)
        return data if data > 0 and self.frame_length(data) == frame else None

    def positions(self, data: int) -> Tensor:
        """int64 [data], on the CPU: where each data symbol stands in the frame."""
        index = torch.arange(data, device="cpu")
        return index + len(self) * (1 + index // (self.spacing or max(data, 1)))

    def insert(self, data: Tensor) -> Tensor:
        """Data symbols [..., N] to the frame [..., frame_length(N)], in their precision."""
        block = with_precision(self.symbols, precision_of(data)).to(data.device)
        block = block.expand(*data.shape[:-1], -1)
        if self.spacing is None:
            return torch.cat([block, data], -1)
        whole = data.shape[-1] // self.spacing
        runs, rest = data.split([whole * self.spacing, data.shape[-1] % self.spacing], -1)
        blocks = block[..., None, :].expand(*data.shape[:-1], whole, -1)
        periods = torch.cat([runs.unflatten(-1, (whole, self.spacing)), blocks], -1).flatten(-2)
        return torch.cat([block, periods, *([rest, block] if rest.shape[-1] else [])], -1)

    def __len__(self) -> int:
        return len(self.symbols)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pilots) and self.settings == other.settings

    def __hash__(self) -> int:
        return hash((len(self), self.spacing))

    def __repr__(self) -> str:
        kind = "complex" if self.is_complex else "real"
        return f"Pilots({len(self)} {kind} symbols, spacing={self.spacing})"


def check_pilots(pilots: Any) -> Pilots | None:
    if pilots is not None and not isinstance(pilots, Pilots):
        raise ValueError(f"pilots must be Pilots(symbols) or None, got {pilots!r:.60}")
    return pilots
