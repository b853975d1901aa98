"""A labelled set of points."""

import re
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.checks import check_integer
from torchep.gaussian import Gaussian, abs2
from torchep.limits import MAX_CONSTELLATION_POINTS
from torchep.modulation import points as built_in
from torchep.modulation.alphabet import Alphabet, demap
from torchep.tensors import (
    as_tensor,
    chunk_rows,
    in_chunks,
    precision_of,
    require,
    require_finite,
    with_precision,
)


class Constellation(nn.Module):
    """M = 2^Q points. The index of a point is its label, most significant bit first.

    `points` is a vector and is used as given. Points without an imaginary part make a real
    constellation. Gradients reach points that require them. An `nn.Parameter` is learned: it is
    registered, and scaled so that the points keep the mean energy that they began with.

    >>> Constellation.pam(2).map(torch.tensor([0, 1, 1]))
    tensor([ 1., -1., -1.])
    """

    pairs: Tensor
    positions: Tensor
    levels: Tensor
    held_energy: Tensor

    def __init__(self, points: Any) -> None:
        super().__init__()
        given = as_tensor("points", points)
        if given.numel() != max(given.shape, default=1):
            raise ValueError(f"points must be a vector, got shape {list(given.shape)}")
        self.size = given.numel()
        self.bits_per_symbol = _width("the number of points", self.size)
        values = given.reshape(-1).resolve_conj()
        require_finite("points", values)
        if not values.requires_grad:
            values = with_precision(values, torch.float64).clone()
            values = values.real if values.is_complex() and not values.imag.any() else values
        self.is_complex = values.is_complex()
        # Real pairs, because Module.to(dtype) would drop the imaginary part of a complex buffer.
        pairs = torch.view_as_real(values) if self.is_complex else values[:, None]
        if len(pairs.detach().unique(dim=0)) < self.size:
            raise ValueError(f"points must all differ, got {values.tolist()!r:.80}")
        self.learned = given if isinstance(given, nn.Parameter) else None
        positions, levels = _components(pairs, self.bits_per_symbol)
        buffers = {"pairs": pairs if self.learned is None else pairs.detach()}
        for name, buffer in (buffers | {"positions": positions, "levels": levels}).items():
            self.register_buffer(name, buffer, persistent=False)
        if self.learned is not None:
            self.register_buffer("held_energy", _mean_energy(self.learned.detach()))

    @classmethod
    def pam(cls, size: int) -> Self:
        """Real amplitudes with the 3GPP Gray labels; `pam(2)` is BPSK."""
        return cls(built_in.pam(_width("size", size)))

    @classmethod
    def psk(cls, size: int) -> Self:
        """Gray-labelled phases, with label 0 at +1."""
        return cls(built_in.psk(_width("size", size)))

    @classmethod
    def qam(cls, size: int) -> Self:
        """Square QAM with the 3GPP labels, the 4×2 rectangle, or cross QAM with MATLAB's."""
        return cls(built_in.qam(_width("size", size)))

    @classmethod
    def from_name(cls, name: str) -> Self:
        """`bpsk`, `qpsk` (4-QAM), or a size and a family: `4pam`, `8psk`, `64qam`, `QAM-64`."""
        plain = re.sub(r"[-_ ]", "", str(name).lower())
        plain = {"bpsk": "2pam", "qpsk": "4qam"}.get(plain, plain)
        match = re.fullmatch(r"(\d{0,9})(pam|psk|qam)(\d{0,9})", plain)
        if not match or bool(match[1]) == bool(match[3]):
            raise ValueError(
                f"modulation must be bpsk, qpsk or a name like 4pam, 8psk or 64qam, got {name!r}"
            )
        size = int(match[1] or match[3])
        return cls(getattr(built_in, match[2])(_width(f"the size of modulation {name!r}", size)))

    @property
    def points(self) -> Tensor:
        """[M], in double precision unless they require a gradient."""
        if self.learned is not None:
            values = self.learned.reshape(-1)
            return values * (self.held_energy / _mean_energy(values)).sqrt()
        return torch.view_as_complex(self.pairs) if self.is_complex else self.pairs[:, 0]

    @property
    def energy(self) -> Tensor:
        """The mean of |point|²."""
        return abs2(self.points).mean() if self.learned is None else self.held_energy

    def as_learned(self) -> "Constellation":
        """A copy whose points are learned."""
        return Constellation(nn.Parameter(self.points.detach().clone()))

    def map(self, bits: Any, *, dtype: torch.dtype | None = None) -> Tensor:
        """Bits [..., N·Q] to symbols [..., N] with the precision of `dtype`, or else of `bits`."""
        bits, width = as_tensor("bits", bits), self.bits_per_symbol
        if bits.ndim == 0 or bits.shape[-1] % width:
            raise ValueError(f"bits must have shape [..., N·{width}], got {list(bits.shape)}")
        if bits.is_floating_point() or bits.dtype.is_signed:
            require("bits", "0 or 1", bits, (bits == 0) | (bits == 1))
        elif not bits.is_meta and bits.numel() and bits.max() > 1:
            require("bits", "0 or 1", bits, bits <= 1)
        groups = bits.unflatten(-1, (bits.shape[-1] // width, width))
        labels = groups[..., 0].to(torch.int32, copy=True)
        for column in groups.unbind(-1)[1:]:
            labels.mul_(2).add_(column.to(torch.int32))
        precision = precision_of(bits) if dtype is None else dtype.to_real()
        points = with_precision(self.points, precision).to(bits.device)
        return points.index_select(0, labels.flatten()).view(labels.shape)

    def demap(self, mean: Any, var: Any, *, backend: str = "auto") -> Tensor:
        """Exact LLRs [..., N·Q] of symbols seen as `mean` [..., N] in noise of variance `var`."""
        mean = torch.atleast_1d(as_tensor("mean", mean))
        var, precision = as_tensor("var", var, mean.device), precision_of(mean)
        require_finite("mean", mean)
        require("var", "positive", var, var > 0)
        if mean.is_complex() and not self.is_complex:
            mean, var = mean.real, var / 2
        try:
            var = var.to(precision).expand(mean.shape)
        except RuntimeError:
            raise ValueError(
                f"var must broadcast to mean's shape {list(mean.shape)}, got {list(var.shape)}"
            ) from None
        mean = with_precision(mean, precision, complex=self.is_complex)
        return demap(self.alphabet(mean), Gaussian(mean, var), backend)

    def decide(self, symbols: Any) -> Tensor:
        """The label [...] of the point nearest to each of `symbols` [...]."""
        symbols = as_tensor("symbols", symbols)
        points = with_precision(self.points.detach(), precision_of(symbols)).to(symbols.device)
        (labels,) = in_chunks(
            lambda chunk: [abs2(chunk[:, None] - points).argmin(1)],
            chunk_rows(symbols.device, 64 * self.size),
            symbols.detach().reshape(-1),
        )
        return labels.view(symbols.shape)

    def alphabet(self, like: Tensor) -> Alphabet:
        """The points in the form that sums use, with the precision and device of `like`."""
        points = self.points.resolve_conj()
        pairs = torch.view_as_real(points) if self.is_complex else points[:, None]
        coordinates = pairs[self.levels]
        if len(coordinates) == 2:
            coordinates = torch.stack([coordinates[0, :, :1], coordinates[1, :, 1:]])
        return Alphabet(
            coordinates.to(like.device, precision_of(like)), self.positions.to(like.device)
        )

    def extra_repr(self) -> str:
        return f"{self.size} {'complex' if self.is_complex else 'real'} points"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Points that were stored without an energy were used as they are.
        if self.learned is not None and f"{prefix}learned" in state_dict:
            energy = _mean_energy(state_dict[f"{prefix}learned"])
            state_dict.setdefault(f"{prefix}held_energy", energy)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A caller's complex parameter is converted as real pairs too.
        def convert(x: Tensor) -> Tensor:
            return torch.view_as_complex(fn(torch.view_as_real(x))) if x.is_complex() else fn(x)

        return super()._apply(convert, recurse)


def _mean_energy(points: Tensor) -> Tensor:
    return abs2(points).mean()


def _width(name: str, size: int) -> int:
    size = check_integer(name, size, 2, MAX_CONSTELLATION_POINTS)
    if size & (size - 1):
        raise ValueError(f"{name} must be a power of two, got {size}")
    return size.bit_length() - 1


def _components(pairs: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The label bits [F, q] of each component, and labels [F, K] of points that show its levels.

    There are two components if half of the bits set the real part and the others the imaginary.
    """
    labels = torch.arange(2**width, device=pairs.device)
    if pairs.shape[1] == 2 and not pairs.requires_grad:
        weights = 1 << torch.arange(width - 1, -1, -1, device=pairs.device)
        moves = (pairs[labels ^ weights[:, None]] != pairs).any(1)
        if (moves.sum(1) == 1).all() and 2 * moves[:, 0].sum() == width:
            positions = torch.stack([moves[:, axis].nonzero()[:, 0] for axis in (0, 1)])
            levels = [labels[labels & weights[other].sum() == 0] for other in positions.flip(0)]
            return positions, torch.stack(levels)
    return torch.arange(width, device=pairs.device)[None], labels[None]
