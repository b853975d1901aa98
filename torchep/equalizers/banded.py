"""Banded matrices of the channel, as tensor operations. Shapes are those of `Equalizer.solve`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.gaussian import Gaussian, Site, abs2

# Covariance forms lose the ratio of a site's variance to the noise. Holding that ratio below 1e13
# costs them no more accuracy than rounding would.
_FLATTEST_SITE = 1e-13
# Once torch's number of threads has been set, a batch of LU factorisations above about 150 rows
# fails or hangs in MKL (github.com/pytorch/pytorch/issues/141358).
_LARGEST_BATCHED_SOLVE = 64


def solve_each(matrix: Tensor, sides: Tensor) -> Tensor:
    """matrix⁻¹·sides, for two batches of the same shape."""
    if matrix.device.type != "cpu" or matrix.shape[-1] <= _LARGEST_BATCHED_SOLVE:
        solution: Tensor = torch.linalg.solve_ex(matrix, sides).result
        return solution
    systems = zip(matrix.flatten(0, -3), sides.flatten(0, -3), strict=True)
    return torch.stack([torch.linalg.solve_ex(*x).result for x in systems]).reshape(sides.shape)


def skew(band: Tensor, width: int) -> Tensor:
    """[..., C, L] to [..., C, width], with band[i, d] at [i, i + d] and zeros elsewhere."""
    rows, length = band.shape[-2:]
    flat = pad(band, (0, width + 1 - length)).flatten(-2)
    return flat[..., : rows * width].unflatten(-1, (rows, width))


def convolution_matrix(taps: Tensor) -> Tensor:
    """The taps [..., R, C, L] of C samples as the matrix [..., R·C, L − 1 + C] that makes them."""
    samples, length = taps.shape[-2:]
    return skew(taps.flip(-1), samples + length - 1).flatten(-3, -2)


def normal_equations(y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """The band [B, N, L] of G = HᴴH, with G[k + d, k] at [k, d], and b = Hᴴy [B, N]."""
    length = h.shape[-1]
    symbols = y.shape[-1] - length + 1
    # columns[..., k, l] is the weight of symbol k in sample k + l.
    if h.shape[2] == 1:
        columns = later = h
    else:
        columns = h.unfold(2, length, 1).diagonal(dim1=-2, dim2=-1)
        later = pad(columns, (0, 0, 0, length - 1))
    diagonals = []
    for d in range(length):
        partner = later if h.shape[2] == 1 else later[:, :, d : d + symbols]
        diagonals.append((partner[..., : length - d].conj() * columns[..., d:]).sum((1, 3)))
    positions = torch.arange(symbols, device=y.device)[:, None]
    inside = positions + torch.arange(length, device=y.device) < symbols
    matched = (columns.conj() * y.unfold(-1, length, 1)).sum((1, 3))
    return torch.stack(diagonals, -1) * inside, matched


def energy_bound(h: Tensor) -> Tensor:
    """[B, 1]: no symbol arrives with more energy than this."""
    return abs2(h.detach()).amax(2).sum((1, 2))[:, None]


def moments_of(site: Site, h: Tensor) -> Gaussian:
    var = 1 / torch.maximum(site.precision, energy_bound(h) * _FLATTEST_SITE)
    return Gaussian(site.shift * var, var)
