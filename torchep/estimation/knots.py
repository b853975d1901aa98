"""Slowly varying values as straight lines between knots, and their Wiener smoother."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# Doppler periods between knots. Straight lines then miss a Jakes process by −54 dB.
_STEP = 0.03
# Doppler periods in a window of the smoother. Each knot lies in the middle half of its window.
_WINDOW = 6
_WEAKEST_SHAPE = 1e-6


class Knots:
    """J instants that cover `samples` samples of a Jakes process. Without Doppler there is one."""

    def __init__(self, samples: int, doppler: float) -> None:
        self.samples, self.doppler = samples, doppler
        self.step = max(int(min(_STEP / doppler, samples)), 1) if doppler else samples
        self.count = (samples - 1) // self.step + 2 if doppler else 1
        self._windows = _windows(self.count, doppler * self.step)
        self.shapes = self._windows[0].shape[1]

    def interpolate(self, values: Tensor) -> Tensor:
        """[..., J, L] at the knots to [..., samples, L]. A single knot stays as it is."""
        if self.count == 1:
            return values
        pairs = torch.stack([values[..., :-1, :], values[..., 1:, :]], -2)
        return _mix(self._shares(values).mT, pairs).flatten(-3, -2)[..., : self.samples, :]

    def at(self, values: Tensor, samples: Tensor) -> Tensor:
        """[..., J, L] at the knots to [..., J, M, L] at the `samples` of `group`."""
        if self.count == 1:
            return values[..., None, :]
        left, share = samples // self.step, (samples % self.step).double()[..., None] / self.step
        return values[..., left, :] * (1 - share) + values[..., left + 1, :] * share

    def collect(self, values: Tensor) -> Tensor:
        """[..., samples or fewer, L] to [..., J, L]: the knots on either side share each sample."""
        if self.count == 1:
            return values.sum(-2, keepdim=True)
        values = pad(values, (0, 0, 0, (self.count - 1) * self.step - values.shape[-2]))
        left, right = _mix(self._shares(values), values.unflatten(-2, (-1, self.step))).unbind(-2)
        return pad(left, (0, 0, 0, 1)) + pad(right, (0, 0, 1, 0))

    def _shares(self, like: Tensor) -> Tensor:
        right = torch.arange(self.step, dtype=like.dtype.to_real(), device=like.device) / self.step
        return torch.stack([1 - right, right])

    def group(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """For each knot, those of the ascending `samples` that it shares [J, M], and its shares."""
        if self.count == 1:
            return samples[None], torch.ones_like(samples[None], dtype=torch.float64)
        places = torch.arange(self.count, device=samples.device)[:, None] * self.step
        first, stop = (torch.searchsorted(samples, places + x) for x in (1 - self.step, self.step))
        index = first + torch.arange(int((stop - first).max()), device=samples.device)
        chosen = samples[index.clamp(max=len(samples) - 1)]
        return chosen, (1 - (chosen - places).abs().double() / self.step) * (index < stop)

    def smooth(self, information: Tensor, target: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """Bayesian least squares of D independent processes, in double precision.

        Overlapping windows are solved apart, so time and memory are linear in J.

        Args:
            information, target: each knot's normal equations, [..., J, D, D] and [..., J, D].
            power: the prior variances [..., D].

        Returns the solution [..., J, D] and its covariance at each knot [..., J, D, D].
        """
        prior = (1 / power).tile(self.shapes).diag_embed()[..., None, :, :]
        if self.count == 1:
            return _solve(information + prior, target)
        shapes, index, owner = (x.to(power.device) for x in self._windows)
        shapes, layout = shapes.to(information.dtype), (self.shapes, power.shape[-1])
        products = shapes[:, :, None] * shapes[:, None]
        matrix = torch.einsum("jab,...wjde->...wadbe", products, information[..., index, :, :])
        side = torch.einsum("ja,...wjd->...wad", shapes, target[..., index, :])
        weights, inverse = _solve(matrix.flatten(-4, -3).flatten(-2) + prior, side.flatten(-2))
        solution = (shapes @ weights.unflatten(-1, layout)).flatten(-3, -2)
        inverse = inverse.unflatten(-1, layout).unflatten(-3, layout)
        covariance = torch.einsum("jab,...wadbe->...wjde", products, inverse).flatten(-4, -3)
        return solution[..., owner, :], covariance[..., owner, :, :]

    def workspace(self, size: int) -> int:
        """About the bytes that `smooth` and its inputs take for one set of D = `size` processes."""
        return 48 * size**2 * (2 * self.count + len(self._windows[1]) * self.shapes**2)


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    """`weights @ values` as one real product, which is much quicker than many small ones."""
    if not values.is_complex():
        return torch.einsum("ab,...bc->...ac", weights, values).contiguous()
    return torch.view_as_complex(
        _mix(weights, torch.view_as_real(values).flatten(-2)).unflatten(-1, (-1, 2))
    )


def _solve(matrix: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The solution of a positive definite system, and its inverse."""
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, eye, upper=False)
    return (root.mH @ (root @ side[..., None]))[..., 0], root.mH @ root


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _windows(count: int, cycles: float) -> tuple[Tensor, Tensor, Tensor]:
    """A window's Karhunen–Loève shapes [size, K], the knots of each window [W, size], and the
    place of each knot [J] in the flattened windows."""
    from scipy.special import j0

    size = min(count, max(int(min(_WINDOW / cycles, count)), 16)) if cycles else 1
    lags = np.arange(size)
    powers, shapes = np.linalg.eigh(j0(2 * np.pi * cycles * (lags[:, None] - lags)))
    kept = powers > _WEAKEST_SHAPE * powers[-1]
    starts = np.linspace(0, count - size, 1 + -(-2 * (count - size) // size)).round().astype(int)
    knots = np.arange(count)
    window = np.searchsorted((starts[1:] + starts[:-1] + size - 1) / 2, knots)
    return (
        torch.from_numpy(shapes[:, kept] * np.sqrt(powers[kept])),
        torch.from_numpy(starts[:, None] + lags),
        torch.from_numpy(window * size + knots - starts[window]),
    )
