"""One sweep of serial EP, from the last symbol to the first, in O(NL²)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.backend import accelerated
from torchep.detectors.sites import Floor, Priors, Step, match_and_damp
from torchep.equalizers.banded import normal_equations
from torchep.gaussian import TINY, Gaussian, Site
from torchep.launchers import serial as on_kernels
from torchep.observation import Observation
from torchep.tensors import with_precision

# Rounding leaves about this much of a symbol's energy in its pivot.
_RESOLUTION = 1e-16


def sweep(
    observation: Observation, priors: Priors, site: Site, step: Step, scale: Tensor
) -> tuple[Gaussian, Site]:
    """The extrinsics met on the way, and the new sites.

    `priors.llr` is [B, N, Q]. `scale`, like the values in `step`, broadcasts to [B, N].
    """
    return _sweep(priors.backend, observation, priors, site, step, scale)


@accelerated(
    on_kernels.sweep,
    on_kernels.sweep_backward,
    gradients=("observation", "priors", "site", "step", "scale"),
    record=on_kernels.record_sweep,
)
def _sweep(
    observation: Observation, priors: Priors, site: Site, step: Step, scale: Tensor
) -> tuple[Gaussian, Site]:
    band, matched = normal_equations(*observation.whitened())
    memory, narrow = band.shape[-1] - 1, site.precision.dtype
    sites = [Site(*pair) for pair in zip(*(x.unbind(1) for x in site), strict=True)]
    factor = factorise(band, matched, sites)

    # The joint Gaussian of the L − 1 symbols after the current one.
    means, covariance = band.new_zeros(len(band), memory), band.new_zeros(len(band), memory, memory)
    outputs = []
    values = step.damping, step.floor.value, scale
    settings = (x.to(band.device).expand(site.shift.shape).unbind(1) for x in values)
    for (pivot, target, column), old, llr, damping, floor, stretch in reversed(
        list(zip(factor, sites, priors.llr.unbind(1), *settings, strict=True))
    ):
        # The symbol's extrinsic, in a form that never subtracts its own precision.
        inverse, row = 1 / (pivot + old.precision), column.conj()
        cross = (covariance * column[:, None]).sum(-1)
        spread = (row * cross).sum(-1).real * inverse
        target = target - (row * means).sum(-1)
        weight = torch.maximum(pivot - old.precision * spread, pivot.detach() * _RESOLUTION + TINY)
        growth = 1 + spread
        precision, shift = weight / growth, (target - old.shift * spread) / growth

        extrinsic = Gaussian(
            with_precision(shift / precision, narrow), (stretch / precision).to(narrow)
        )
        own_step = Step(damping, Floor(floor, step.floor.added), step.negative)
        new = match_and_damp(priors.alphabet, own_step, extrinsic, llr, old)
        outputs.append((*extrinsic, *new))

        # Its marginal moves; the others keep their conditionals on it, which is a rank-one update.
        new_var = 1 / (precision + new.precision)
        move = (shift + new.shift) * new_var - (target + old.shift) * inverse
        slopes = cross / -growth[:, None]
        head = pad(slopes, (1, 0), value=1.0)[:, :memory]
        old_mean = ((target + old.shift) * inverse)[:, None]
        means = torch.cat([old_mean, means], 1)[:, :memory] + head * move[:, None]
        conditional = covariance + slopes[..., None] * (cross * inverse[:, None]).conj()[:, None]
        covariance = pad(conditional, (1, 0, 1, 0))[:, :memory, :memory]
        covariance = covariance + head[..., None] * (head.conj() * new_var[:, None])[:, None]
    mean, var, precision, shift = (torch.stack(x[::-1], 1) for x in zip(*outputs, strict=True))
    return Gaussian(mean, var), Site(precision, shift)


def factorise(
    band: Tensor, matched: Tensor, sites: list[Site]
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """LDLᴴ from the first symbol on.

    For each symbol: its precision and shift given the later ones, less its own site, and its
    couplings to the next L − 1.
    """
    length = band.shape[-1]
    # What the symbols eliminated so far subtract from the next L rows of the system.
    matrix_loss, target_loss = (
        band.new_zeros(len(band), length, length),
        torch.zeros_like(band[:, 0]),
    )
    factor = []
    for entries, target, site in zip(band.unbind(1), matched.unbind(1), sites, strict=True):
        entries, target = entries - matrix_loss[..., 0], target - target_loss[:, 0]
        pivot, column = entries[:, 0].real.clamp(min=TINY), entries[:, 1:]
        factor.append((pivot, target, column))
        ratios = column / (pivot + site.precision)[:, None]
        outer = ratios[..., None] * column.conj()[:, None]
        matrix_loss = pad(matrix_loss[:, 1:, 1:] + outer, (0, 1, 0, 1))
        target_loss = pad(target_loss[:, 1:] + ratios * (target + site.shift)[:, None], (0, 1))
    return factor
