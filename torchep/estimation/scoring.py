"""One step of Fisher scoring on the taps and the noise.

EM divides the likelihood's slope by the information that known symbols would hold, and so crawls
while they are uncertain. Scoring divides it by the information that the samples really hold. The
slope is exact, so approximating that information moves no fixed point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.estimation.belief import Belief
from torchep.estimation.knots import Knots
from torchep.gaussian import abs2

_LEAST_FREQUENCIES = 16
_NO_MOVE = 1e-12


class Data(NamedTuple):
    """The data symbols around each knot, all [B, J]."""

    number: Tensor
    energy: Tensor  # their average |mean|²
    var: Tensor  # their average variance


def scoring_step(
    belief: Belief, score: Tensor, misfit: Tensor, data: Data, knots: Knots, size: Tensor
) -> Belief:
    """Move by `size` times Newton's step, given `slope` at the knots: [B, R, J, L] and [B, R]."""
    # In units of the noise, with the knots first: [B, J, R, L].
    deviation = belief.noise_var.sqrt()[:, None, :, None]
    taps = belief.taps.transpose(1, 2) / deviation
    branches, length = taps.shape[2:]
    direct, mirrored, clear = _spectral_information(taps, data)

    # Pilots stand clear of the data's interference, and so do about L samples at the frame's ends.
    ends = data.number * data.var * length / knots.samples
    eye = torch.eye(length, dtype=torch.float64, device=taps.device)
    coherent = _for_each_branch(belief.pilot_gram + ends[..., None, None] * eye, branches)
    information = _real_matrix(direct + coherent, mirrored)

    old = _real_vector(taps)
    target = _real_vector(score.transpose(1, 2)) + (information @ old[..., None])[..., 0]
    power = (belief.power / belief.noise_var[..., None]).flatten(1).tile(1 + taps.is_complex())
    new, covariance, evidence = knots.smooth(information, target, power, belief.excess)

    # A step that turns back shows that the last one overshot, and by what factor.
    last, step = _real_vector(belief.move.transpose(1, 2) / deviation), new - old
    turn = (step * last).sum((1, 2), True) / (last.square().sum((1, 2), True) + _NO_MOVE)
    step = step / (1 - turn.clamp(max=0))

    def by_tap(x: Tensor) -> Tensor:
        return x.unflatten(-1, (1 + taps.is_complex(), branches, length))

    # The misfit lacks the noise that the taps were fitted to, and has what this step will explain.
    var, moved = by_tap(covariance.diagonal(0, -2, -1)).mean(2), by_tap(step.square()).sum(2)
    fitted = by_tap((_real_matrix(coherent) * covariance).sum(-1)).mean(2).sum(-1)
    fitted = fitted + clear * (data.number * data.energy)[..., None] * (var - moved).sum(-1)
    noisy = knots.samples - (data.number[..., None] * (1 - clear)).sum(1)
    growth = 1 + (misfit + fitted.sum(1) - knots.samples) / noisy

    parts = by_tap(size * step).unbind(2)
    move = ((torch.complex(*parts) if taps.is_complex() else parts[0]) * deviation).transpose(1, 2)
    var, noise_var = (
        (var * deviation.square()).transpose(1, 2),
        belief.noise_var * growth.clamp(0.25, 4),
    )
    return belief.updated(belief.taps + move, var, noise_var, evidence)._replace(move=move)


def _spectral_information(taps: Tensor, data: Data) -> tuple[Tensor, Tensor, Tensor]:
    """Whittle's form of the data's information about a change δ of the taps: δᴴAδ + Re δᴴBδ*.

    At each frequency the branches have the covariance I + v·HHᴴ, with the inverse P. Returns A and
    B [B, J, R·L, R·L], and the mean of P's diagonal [B, J, R]: the share of a sample that is noise.
    """
    branches, length = taps.shape[2:]
    count, energy, var = (x[..., None, None, None] for x in data)
    response = torch.fft.fft(taps, max(_LEAST_FREQUENCIES, 4 * length))[:, :, :, None]
    gain = abs2(response).sum(2, keepdim=True)
    shrink = var / (1 + var * gain)
    filtered = response * shrink
    eye = torch.eye(branches, dtype=torch.float64, device=taps.device)[..., None]
    inverse = eye - filtered * response.transpose(2, 3).conj()
    direct = torch.fft.ifft(inverse * (count * (energy + var * shrink * gain)))
    mirrored = torch.fft.ifft(filtered * (filtered * count).transpose(2, 3))

    def matrix(x: Tensor, lags: Tensor) -> Tensor:
        x = x if taps.is_complex() else x.real
        return x[..., lags].transpose(3, 4).flatten(4).flatten(2, 3)

    lags = torch.arange(length, device=taps.device)
    clear = inverse.real.mean(-1).diagonal(0, -2, -1)
    return matrix(direct, lags[:, None] - lags), matrix(mirrored, lags[:, None] + lags), clear


def _for_each_branch(matrix: Tensor, branches: int) -> Tensor:
    """[..., L, L] along the diagonal of [..., R·L, R·L]."""
    eye = torch.eye(branches, dtype=torch.float64, device=matrix.device)[:, None, :, None]
    return (eye * matrix[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _real_vector(taps: Tensor) -> Tensor:
    """[..., R, L] as one vector: the real parts, then any imaginary ones."""
    flat = taps.flatten(-2)
    return torch.cat([flat.real, flat.imag], -1) if flat.is_complex() else flat


def _real_matrix(direct: Tensor, mirrored: Tensor | float = 0.0) -> Tensor:
    """The matrix of δᴴ·direct·δ + Re δᴴ·mirrored·δ* for such vectors."""
    if not direct.is_complex():
        return direct + mirrored
    columns = torch.cat([direct + mirrored, 1j * (direct - mirrored)], -1)
    return torch.cat([columns.real, columns.imag], -2)
