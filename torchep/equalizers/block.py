"""The block equalizer: every symbol from all samples, in the precision domain."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.equalizers.banded import normal_equations, skew, solve_each
from torchep.equalizers.base import Equalizer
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
        symbols, size = band.shape[1], max(band.shape[2] - 1, _BLOCK)
        extra = -symbols % size

        # Cut into blocks, J is tridiagonal. Padding symbols have a site and no signal.
        strips = skew(pad(band, (0, 0, 0, extra)).unflatten(1, (-1, size)), 2 * size).mT
        gram = strips[:, :, :size] + strips[:, :, :size].tril(-1).mH
        below = strips[:, :-1, size:]
        matched, shift = (
            pad(x, (0, extra)).unflatten(1, (-1, size, 1)) for x in (matched, site.shift)
        )
        sites = pad(site.precision, (0, extra), value=1.0).unflatten(1, (-1, size)).diag_embed()

        # Marginalise the blocks on either side of each block; both directions run as one batch.
        system = torch.cat([gram + sites, matched + shift], -1)
        forward, backward = _eliminate(
            torch.cat([system, system.flip(1)]), torch.cat([below, below.mH.flip(1)])
        ).chunk(2)
        neighbours = forward + backward.flip(1)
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

    def kernel(self, observation: Observation) -> tuple[Callable[..., None]]:
        from torchep.kernels.block import equalize

        return (equalize,)


def _eliminate(system: Tensor, below: Tensor) -> Tensor:
    """What all earlier blocks subtract from each block's [matrix | right-hand side]."""
    losses = [torch.zeros_like(system[:, 0])]
    for block, coupling in zip(system.unbind(1), below.unbind(1), strict=False):
        reduced = block - losses[-1]
        sides = torch.cat([coupling.mH, reduced[..., -1:]], -1)
        losses.append(coupling @ solve_each(reduced[..., :-1], sides))
    return torch.stack(losses, 1)
