"""The first estimate of a channel: Bayesian least squares on the samples that pilots reach."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.estimation.base import SoftSymbols, behind_each_sample
from torchep.estimation.belief import Belief
from torchep.estimation.knots import Knots
from torchep.gaussian import abs2
from torchep.tensors import chunk_rows, in_chunks, with_precision

_FITS = 3


class _Reached(NamedTuple):
    """The M samples of each knot that hold pilots."""

    places: Tensor  # [J, M]
    share: Tensor  # [J, M], how much of each belongs to the knot
    samples: Tensor  # [B, R, J, M]
    rows: Tensor  # [B, 1, J, M, L], the means of the symbols behind them
    unknown: Tensor  # [B, R, J, M], the power of the data in them, which counts as noise


def from_pilots(
    y: Tensor, symbols: SoftSymbols, knots: Knots, level: Tensor, nominal: Tensor
) -> Belief:
    """The belief of frames y [B, R, N + L − 1]; `level` and `nominal` are two of its fields."""
    length = nominal.shape[-1]
    index, share = knots.group(behind_each_sample(symbols.known, length).any(-1).nonzero()[:, 0])
    places = index[..., None] - torch.arange(length, device=index.device)
    inside = (places >= 0) & (places < len(symbols.known))
    index, share, places, inside = (x.to(y.device) for x in (index, share, places * inside, inside))

    def of_chunk(y: Tensor, mean: Tensor, var: Tensor, level: Tensor, nominal: Tensor) -> Belief:
        samples = with_precision(y[..., index], torch.float64)
        rows = (mean[:, None, places] * inside).to(samples.dtype)
        unknown = (var[:, None, places] * inside * nominal[:, :, None, None]).sum(-1)
        gram = (rows.mH * share[..., None, :]) @ rows
        belief, errors = Belief.before_any_fit(level, nominal, gram[:, 0]), samples
        for _ in range(_FITS):
            belief, errors = _fit(
                belief, errors, _Reached(index, share, samples, rows, unknown), knots
            )
        return belief

    size = chunk_rows(y.device, y.shape[1] * (96 * places.numel() + 2 * knots.workspace(length)))
    return Belief(*in_chunks(of_chunk, size, y, symbols.mean, symbols.var, level, nominal))


def _fit(belief: Belief, errors: Tensor, reached: _Reached, knots: Knots) -> tuple[Belief, Tensor]:
    """Fit the taps and then the noise again. `errors` are what the belief leaves of the samples."""
    index, share, samples, rows, unknown = reached
    disturbance = belief.noise_var[..., None, None] + unknown
    weighted = rows.mH * (share / disturbance)[..., None, :]
    information = weighted @ rows
    target = weighted @ errors[..., None] + information @ belief.taps[..., None]
    taps, covariance, evidence = knots.smooth(
        information, target[..., 0], belief.power, belief.excess[:, None]
    )
    errors = samples - (knots.at(taps, index) * rows).sum(-1)

    # MacKay's update: a sample counts as far as it is noise, less what the fit took from it.
    weight = share * belief.noise_var[..., None, None] / disturbance
    fitted = ((rows @ covariance) * rows.conj()).sum(-1).real / disturbance
    spare = (weight * (1 - fitted)).sum((-2, -1)).clamp(min=1e-9)
    growth = (weight * abs2(errors) / disturbance).sum((-2, -1)) / spare
    noise_var = torch.minimum(belief.noise_var * growth, belief.level)
    var = covariance.diagonal(0, -2, -1).real
    return belief.updated(taps, var, noise_var, evidence.sum(1)), errors
