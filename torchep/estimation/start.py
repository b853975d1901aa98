"""The first estimate of a channel: Bayesian least squares on the samples that pilots reach."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.estimation.base import SoftSymbols, behind_each_sample
from torchep.estimation.knots import Knots
from torchep.gaussian import abs2
from torchep.tensors import chunk_rows, in_chunks, with_precision

# Noise is taken as at least this much of the received power, which single precision resolves.
LEAST_NOISE = 1e-10
_FITS = 3


class Belief(NamedTuple):
    """What is known of the channels of B frames, in double precision."""

    taps: Tensor  # [B, R, J, L], at the knots
    var: Tensor  # likewise: the variance of their errors
    move: Tensor  # likewise: their last step on the present symbols
    noise_var: Tensor  # [B, R]
    level: Tensor  # [B, R], the received power
    power: Tensor  # [B, R, L], the taps' prior variances
    pilot_gram: Tensor  # [B, J, L, L], the pilots' XᴴX at each knot


def from_pilots(
    y: Tensor, symbols: SoftSymbols, knots: Knots, level: Tensor, power: Tensor
) -> Belief:
    """The belief of frames y [B, R, N + L − 1], whose taps would have `power` without noise."""
    length = power.shape[-1]
    reached = behind_each_sample(symbols.known, length).any(-1).nonzero()[:, 0]
    index, share = knots.group(reached)
    # Each knot has M samples. Symbols outside the frame are silence.
    places = index[..., None] - torch.arange(length, device=index.device)
    inside = (places >= 0) & (places < len(symbols.known))
    index, share, places, inside = (x.to(y.device) for x in (index, share, places * inside, inside))

    def of_chunk(y: Tensor, mean: Tensor, var: Tensor, level: Tensor, power: Tensor) -> Belief:
        samples = with_precision(y[..., index], torch.float64)
        rows = (mean[:, None, places] * inside).to(samples.dtype)
        unknown = (var[:, None, places] * inside * power[:, :, None, None]).sum(-1)
        return _fit(samples, rows, unknown, level, power, knots, index, share)

    size = chunk_rows(y.device, y.shape[1] * (96 * places.numel() + 2 * knots.workspace(length)))
    return Belief(*in_chunks(of_chunk, size, y, symbols.mean, symbols.var, level, power))


def _fit(
    samples: Tensor,
    rows: Tensor,
    unknown: Tensor,
    level: Tensor,
    whole: Tensor,
    knots: Knots,
    index: Tensor,
    share: Tensor,
) -> Belief:
    """Fit taps and noise in turn to `samples` [B, R, J, M], made by `rows` [B, 1, J, M, L].

    Data that reaches into a sample adds the power `unknown` to its noise.
    """
    noise_var, power, errors = level / 100, whole, samples
    taps = samples.new_zeros(*samples.shape[:-1], rows.shape[-1])
    for _ in range(_FITS):
        disturbance = noise_var[..., None, None] + unknown
        weighted = rows.mH * (share / disturbance)[..., None, :]
        information = weighted @ rows
        target = weighted @ errors[..., None] + information @ taps[..., None]
        taps, covariance = knots.smooth(information, target[..., 0], power)
        errors = samples - (knots.at(taps, index) * rows).sum(-1)
        # MacKay's update: a sample counts as far as it is noise, less what the fit took from it.
        weight = share * noise_var[..., None, None] / disturbance
        fitted = ((rows @ covariance) * rows.conj()).sum(-1).real / disturbance
        spare = (weight * (1 - fitted)).sum((-2, -1)).clamp(min=1e-9)
        noise_var = noise_var * (weight * abs2(errors) / disturbance).sum((-2, -1)) / spare
        noise_var = noise_var.clamp(LEAST_NOISE * level, level)
        power = whole * (1 - noise_var / level).clamp(min=0.2)[..., None]
    gram = (rows.mH * share[..., None, :]) @ rows
    var = covariance.diagonal(0, -2, -1).real
    return Belief(taps, var, torch.zeros_like(taps), noise_var, level, power, gram[:, 0])
