"""What a receiver is given (samples, taps and noise), checked and brought to one form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchep.checks import check_flag, check_integer
from torchep.devices import require_float64, widest_precision
from torchep.limits import MAX_BRANCHES, MAX_TAPS
from torchep.tensors import (
    as_tensor,
    broadcast_batches,
    flatten_batch,
    precision_of,
    require,
    require_finite,
    with_precision,
)

# Noise is taken as at least this much of the peak sample power. Float64 resolves no less.
LEAST_NOISE = 1e-14
_VOUCHER = "_torchep_received"


class Layout(NamedTuple):
    """Which optional axes the arguments have.

    y is [..., (R,) N + L − 1], h is [..., (R,) (N + L − 1,) L] and noise_var is [..., (R)].
    """

    branches: bool = False
    time_varying: bool = False

    @classmethod
    def checked(cls, branches: bool, time_varying: bool) -> "Layout":
        return cls(check_flag("branches", branches), check_flag("time_varying", time_varying))


class Observation(NamedTuple):
    """B frames on R branches: y [B, R, N + L − 1], h [B, R, T, L], noise_var [B, R] in float64.

    T is 1, or N + L − 1 where taps vary; h[..., n, l] multiplies x[n − l] in sample n. y and h are
    complex exactly when the symbols are.
    """

    y: Tensor
    h: Tensor
    noise_var: Tensor

    @property
    def symbols(self) -> int:
        return self.y.shape[-1] - self.h.shape[-1] + 1

    def whitened(self) -> tuple[Tensor, Tensor]:
        """y and h in double precision, scaled so that the noise has unit variance."""
        require_float64(self.y.device)
        gain = self.noise_var.rsqrt()[..., None]
        y, h = (with_precision(x, torch.float64) for x in (self.y, self.h))
        return y * gain, h * gain[..., None]

    def reversed(self) -> "Observation":
        """The same frames with time running backwards."""
        return Observation(self.y.flip(-1), self.h.flip(-1, -2), self.noise_var)

    def for_kernel(self) -> tuple[Tensor, Tensor, Tensor, int]:
        return self.y.flatten(1), self.h.flatten(1), self.noise_var.rsqrt(), self.h.shape[-1]


class Received(NamedTuple):
    """The caller's arguments, checked, in their own layout and not yet broadcast."""

    y: Tensor
    h: Tensor
    noise_var: Tensor
    layout: Layout
    is_prepared: bool = False

    @property
    def symbols(self) -> int:
        return self.y.shape[-1] - self.h.shape[-1] + 1

    def prepared(self, batch: torch.Size) -> "Received":
        """The frames as a turbo loop keeps them: in one batch dimension, with the noise floored."""
        y, h, noise_var = self.flattened(batch)
        # A user's detector gets all three in the precision of y.
        precision = precision_of(y)
        noise_var = _floored(noise_var, y).clamp(min=torch.finfo(precision).tiny)
        return Received(y, h, noise_var.to(precision).to(noise_var.dtype), self.layout, True)

    def select_frames(self, index: Tensor | slice) -> "Received":
        """Some of the `prepared` frames."""
        return self._replace(y=self.y[index], h=self.h[index], noise_var=self.noise_var[index])

    def arguments(self) -> tuple[Tensor, Tensor, Tensor]:
        """y, h and noise_var for a detector, which `check_received` knows again and lets pass.

        Detectors keep their plain call, so hooks and wrappers work; what they change is checked.
        """
        y, noise_var = self.y.view_as(self.y), self.noise_var.to(precision_of(self.y))
        if not torch.compiler.is_compiling():
            vars(y)[_VOUCHER] = self, noise_var, _versions(y, self.h, noise_var)
        return y, self.h, noise_var

    def _trailing(self) -> tuple[int, int, int]:
        branches, time_varying = map(int, self.layout)
        return 1 + branches, 1 + branches + time_varying, branches

    def batch_shape(self, **others: Sequence[int]) -> torch.Size:
        """The batch shape of these arguments together with the named other batch shapes."""
        own = zip(self._fields, self[:3], self._trailing(), strict=False)
        return broadcast_batches({name: x.shape[: x.ndim - n] for name, x, n in own} | others)

    def flattened(self, batch: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
        """y, h and noise_var with a single batch dimension."""
        y, h, noise_var = (
            flatten_batch(x, batch, n) for x, n in zip(self[:3], self._trailing(), strict=True)
        )
        return y, h, noise_var

    def observation(self, batch: torch.Size, *, complex_symbols: bool) -> Observation:
        y, h, noise_var = self.flattened(batch)
        if not self.layout.branches:
            y, h, noise_var = y[:, None], h[:, None], noise_var[:, None]
        if not self.layout.time_varying:
            h = h[:, :, None]
        is_complex = complex_symbols or y.is_complex()
        y, h = (with_precision(x, precision_of(y), complex=is_complex) for x in (y, h))
        if is_complex and not complex_symbols:
            # Real symbols see the two parts of a complex sample as two real branches.
            y, h = torch.cat([y.real, y.imag], 1), torch.cat([h.real, h.imag], 1)
            noise_var = torch.cat([noise_var, noise_var], 1) / 2
        return Observation(y, h, noise_var if self.is_prepared else _floored(noise_var, y))


def largest_part(y: Tensor) -> Tensor:
    """The largest magnitude of a real or imaginary part along the last axis."""
    y = y.detach()
    parts = torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y
    return torch.maximum(parts.amax(-1), -parts.amin(-1))


def _floored(noise_var: Tensor, y: Tensor) -> Tensor:
    return torch.maximum(noise_var, LEAST_NOISE * largest_part(y).to(noise_var.dtype).square())


def _versions(*tensors: Tensor) -> list[int]:
    """Counts that rise when a tensor is changed in place."""
    return [0 if x.is_inference() else x._version for x in tensors]


def _vouched_for(y: Any, h: Any, noise_var: Any, layout: Layout) -> Received | None:
    """The frames whose `arguments` these still are, if any."""
    if torch.compiler.is_compiling() or not hasattr(y, _VOUCHER):
        return None
    received, own_noise_var, versions = getattr(y, _VOUCHER)
    is_same = h is received.h and noise_var is own_noise_var and layout == received.layout
    return received if is_same and versions == _versions(y, h, noise_var) else None


def check_received(y: Any, h: Any, noise_var: Any, layout: Layout) -> Received:
    """Check the shapes and values of a receiver's arguments."""
    if (received := _vouched_for(y, h, noise_var, layout)) is not None:
        return received
    y = as_tensor("y", y)
    h, noise_var = as_tensor("h", h, y.device), as_tensor("noise_var", noise_var, y.device)
    _check_shapes(y, h, layout)
    if h.is_complex() and not y.is_complex():
        raise ValueError(f"y must be complex when h is, got {y.dtype}")
    if noise_var.is_complex():
        raise ValueError(f"noise_var must be real, got {noise_var.dtype}")
    y, h = with_precision(y, precision_of(y)), with_precision(h, precision_of(y))
    noise_var = noise_var.to(widest_precision(y.device))
    require_finite("y", y)
    require_finite("h", h)
    require("noise_var", "positive and finite", noise_var, (noise_var > 0) & noise_var.isfinite())
    largest_tap = h.detach().abs().flatten(h.ndim - 1 - sum(layout)).amax(-1)
    require("the largest tap of h", "non-zero in every frame", largest_tap, largest_tap > 0)
    if layout.branches:
        count = y.shape[-2]
        if noise_var.shape[-1:] not in ((), (1,), (count,)):
            raise ValueError(
                f"noise_var must be a number or have shape [..., {count}], one for each branch, "
                f"got {list(noise_var.shape)}"
            )
        noise_var = noise_var.expand((*noise_var.shape[:-1], count))
    return Received(y, h, noise_var, layout)


def _check_shapes(y: Tensor, h: Tensor, layout: Layout) -> None:
    branch_axis, time_axis = "R, " * layout.branches, "N + L − 1, " * layout.time_varying
    fits = y.ndim > layout.branches and h.ndim > sum(layout) and y.shape[-1] >= h.shape[-1] > 0
    if fits and layout.time_varying:
        fits = h.shape[-2] == y.shape[-1]
    if fits and layout.branches:
        fits = h.shape[-2 - layout.time_varying] == y.shape[-2]
    if not fits:
        raise ValueError(
            f"y must have shape [..., {branch_axis}N + L − 1] "
            f"and h [..., {branch_axis}{time_axis}L] with N and L at least 1, "
            f"got y {list(y.shape)} and h {list(h.shape)}"
        )
    check_integer("the number of taps in h", h.shape[-1], 1, MAX_TAPS)
    if layout.branches:
        check_integer("the number of branches in y", y.shape[-2], 1, MAX_BRANCHES)
