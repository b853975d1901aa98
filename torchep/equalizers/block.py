"""The block equalizer: every symbol from all samples, in the precision domain."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.equalizers.banded import normal_equations, skew, solve_each
from torchep.equalizers.base import Equalizer, Kernel
from torchep.gaussian import TINY, Gaussian, Site
from torchep.observation import Observation

# Larger blocks mean fewer Python steps and more arithmetic.
_BLOCK = 12
# Rounding leaves about this much of a symbol's energy in its precision.
_RESOLUTION = 1e-16


class BlockEqualizer(Equalizer):
    """The exact Gaussian extrinsics, from the banded precision J = HᴴH/σ² + diag(λ), in O(NL²)."""

    def solve(self, y: Tensor, h: Tensor, site: Site) -> Gaussian:
        band, matched = normal_equations(y, h)
        gram, _, matched, sites, shift, earlier, later = eliminate_blocks(band, matched, site)
        symbols, size, neighbours = band.shape[1], gram.shape[-1], earlier + later
        gram, matched = gram - neighbours[..., :-1], matched - neighbours[..., -1:]

        # These equal 1/C_kk − λ and its mean, but subtract nothing that grows with λ.
        sides = torch.cat(
            [torch.eye(size, device=y.device).expand(gram.shape), matched + shift], -1
        )
        covariance, mean = solve_each(gram + sites, sides).split(size, -1)
        precision = (gram * covariance.mT).sum(-1).real / covariance.diagonal(0, -2, -1).real
        mean, residual, precision = (
            x.flatten(1)[:, :symbols] for x in (mean, matched - gram @ mean, precision)
        )
        var = 1 / torch.maximum(precision, band[..., 0].real.detach() * _RESOLUTION + TINY)
        return Gaussian(mean + residual * var, var)

    def kernel(self, observation: Observation) -> Kernel:
        from torchep.kernels.block_forward import equalize

        return (equalize,)

    def backward_kernel(self, observation: Observation) -> Kernel:
        from torchep.kernels.block_backward import equalize_backward

        return (equalize_backward,)


class Blocks(NamedTuple):
    """J and its right-hand side in K blocks of C symbols, which makes J tridiagonal."""

    gram: Tensor
    """The diagonal blocks [B, K, C, C] of HᴴH."""
    below: Tensor
    """The blocks [B, K − 1, C, C] under them."""
    matched: Tensor
    """Hᴴy [B, K, C, 1]."""
    sites: Tensor
    """diag(λ) [B, K, C, C]."""
    shift: Tensor
    """γ [B, K, C, 1]."""
    earlier: Tensor
    """What marginalising all earlier blocks subtracts from [matrix | right-hand side]."""
    later: Tensor
    """Likewise for the later blocks."""


def eliminate_blocks(band: Tensor, matched: Tensor, site: Site) -> Blocks:
    """Cut the normal equations into blocks. The symbols that fill the last one have no signal."""
    symbols, size = band.shape[1], max(band.shape[2] - 1, _BLOCK)
    extra = -symbols % size
    strips = skew(pad(band, (0, 0, 0, extra)).unflatten(1, (-1, size)), 2 * size).mT
    gram = strips[:, :, :size] + strips[:, :, :size].tril(-1).mH
    below = strips[:, :-1, size:]
    matched, shift = (pad(x, (0, extra)).unflatten(1, (-1, size, 1)) for x in (matched, site.shift))
    sites = pad(site.precision, (0, extra), value=1.0).unflatten(1, (-1, size)).diag_embed()

    # Both directions run as one batch.
    system = torch.cat([gram + sites, matched + shift], -1)
    earlier, later = _eliminate(
        torch.cat([system, system.flip(1)]), torch.cat([below, below.mH.flip(1)])
    ).chunk(2)
    return Blocks(gram, below, matched, sites, shift, earlier, later.flip(1))


def _eliminate(system: Tensor, below: Tensor) -> Tensor:
    """What all earlier blocks subtract from each block's [matrix | right-hand side]."""
    losses = [torch.zeros_like(system[:, 0])]
    for block, coupling in zip(system.unbind(1), below.unbind(1), strict=False):
        reduced = block - losses[-1]
        sides = torch.cat([coupling.mH, reduced[..., -1:]], -1)
        losses.append(coupling @ solve_each(reduced[..., :-1], sides))
    return torch.stack(losses, 1)
