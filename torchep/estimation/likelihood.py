"""The slope of the likelihood of taps and noise, with Gaussian symbols integrated out."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.backend import accelerated
from torchep.equalizers.banded import normal_equations, solve_each
from torchep.equalizers.block import eliminate_blocks
from torchep.gaussian import Site, abs2
from torchep.launchers import likelihood as launchers
from torchep.observation import Observation
from torchep.tensors import precision_of, with_precision


@accelerated(launchers.slope, launchers.slope_backward, gradients=("observation", "site"))
def slope(observation: Observation, site: Site) -> tuple[Tensor, Tensor]:
    """EM's expectations over the symbols' posterior, for the error e = (y − Hx)/σ.

    Returns E[e[n]·x[n − l]*] in the shape of h, summed over n if the taps are fixed, and
    Σₙ E|e[n]|² [B, R].
    """
    y, h = observation.whitened()
    mean, band = _posterior(y, h, Site(*(with_precision(x, torch.float64) for x in site)))
    length, taps = h.shape[-1], h.flip(-1)

    def behind_each_sample(x: Tensor) -> Tensor:
        return pad(x, (length - 1, length - 1)).unfold(-1, length, 1)[:, None]

    # The covariance of each sample's signal with the symbols behind it.
    spread = taps * behind_each_sample(band[..., 0])
    for d in range(1, length):
        covariance = behind_each_sample(band[..., d])[..., :-d]
        spread = spread + pad(taps[..., d:] * covariance, (0, d))
        spread = spread + pad(taps[..., :-d] * covariance.conj(), (d, 0))
    symbols = behind_each_sample(mean)
    error = y - (taps * symbols).sum(-1)
    score = (error[..., None] * symbols.conj() - spread).flip(-1).sum_to_size(h.shape)
    misfit = (abs2(error) + (spread * taps.conj()).real.sum(-1)).sum(-1)
    return with_precision(score, precision_of(observation.y)), misfit


def _posterior(y: Tensor, h: Tensor, site: Site) -> tuple[Tensor, Tensor]:
    """The symbols' mean [B, N], and their covariance [B, N, L] with C[k + d, k] at [k, d]."""
    gram, below, matched, sites, shift, earlier, later = eliminate_blocks(
        *normal_equations(y, h), site
    )
    symbols, size = site.shift.shape[1], gram.shape[-1]
    system = torch.cat([gram + sites, matched + shift], -1)
    marginal = system - earlier - later
    sides = torch.cat([torch.eye(size, device=y.device).expand(gram.shape), marginal[..., -1:]], -1)
    own, mean = solve_each(marginal[..., :-1], sides).split(size, -1)
    next_block = -solve_each((system - later)[:, 1:, :, :-1], below @ own[:, :-1])
    columns = torch.cat([own, pad(next_block, (0, 0, 0, 0, 0, 1))], -2).mT
    band = columns.unfold(-1, h.shape[-1], 1).diagonal(dim1=-3, dim2=-2).mT
    return mean.flatten(1)[:, :symbols], band.flatten(1, 2)[:, :symbols]
