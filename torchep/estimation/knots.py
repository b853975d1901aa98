"""Slowly varying values as straight lines between knots, and their Wiener smoother."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.estimation.spectrum import windows
from torchep.gaussian import abs2
from torchep.tensors import chunk_rows, in_chunks

# Doppler periods between knots. Straight lines then miss a Jakes process by −54 dB.
_STEP = 0.03
_BYTES_PER_ENTRY = 48  # of a matrix, with its temporaries


class Smoothed(NamedTuple):
    """The posterior of D processes at J knots."""

    mean: Tensor  # [..., J, D]
    covariance: Tensor  # [..., J, D, D]
    evidence: Tensor  # [..., 2]: the excess that was seen, and what its prior led one to expect


class Knots:
    """J instants that cover `samples` samples of a Jakes process. Without Doppler there is one."""

    def __init__(self, samples: int, doppler: float) -> None:
        self.samples, self.doppler = samples, doppler
        self.step = max(int(min(_STEP / doppler, samples)), 1) if doppler else samples
        self.count = (samples - 1) // self.step + 2 if doppler else 1
        self._windows = windows(self.count, doppler * self.step)
        self.shapes = len(self._windows.jakes)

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

    def smooth(
        self, information: Tensor, target: Tensor, power: Tensor, excess: Tensor
    ) -> Smoothed:
        """Bayesian least squares of D independent processes, in double precision.

        Overlapping windows are solved apart, so time and memory are linear in J.

        Args:
            information, target: each knot's normal equations, [..., J, D, D] and [..., J, D].
            power: the prior variances [..., D].
            excess: [...], the power in the wide spectrum over that in Jakes's.
        """
        if self.count == 1:
            mean, covariance = _solve(
                information + (1 / power).diag_embed()[..., None, :, :], target
            )
            return Smoothed(mean, covariance, power.new_zeros(*power.shape[:-1], 2))
        shapes, jakes, flat, knots, owner = (x.to(power.device) for x in self._windows)
        shapes, layout = shapes.to(information.dtype), (self.shapes, power.shape[-1])
        products = shapes[:, :, None] * shapes[:, None]
        spectrum = jakes + excess[..., None] * flat
        prior = (spectrum / (1 + excess[..., None]))[..., None] * power[..., None, :]
        prior = prior.flatten(-2)

        def of_windows(knots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Each result has the windows first."""
            matrix = torch.einsum("jab,...wjde->w...adbe", products, information[..., knots, :, :])
            matrix = matrix.flatten(-4, -3).flatten(-2)
            matrix.diagonal(0, -2, -1).add_(1 / prior)
            side = torch.einsum("ja,...wjd->w...ad", shapes, target[..., knots, :])
            weights, inverse = _solve(matrix, side.flatten(-2))
            found = torch.stack([abs2(weights), prior - inverse.diagonal(0, -2, -1).real], -1)
            inverse = inverse.unflatten(-1, layout).unflatten(-3, layout)
            return (
                shapes @ weights.unflatten(-1, layout),
                torch.einsum("jab,...adbe->...jde", products, inverse),
                (found / prior[..., None]).unflatten(-2, layout).sum(-2),
            )

        # All windows of a long frame at once would leave the cache.
        size = chunk_rows(power.device, _BYTES_PER_ENTRY * prior.numel() * prior.shape[-1], 2**23)
        mean, covariance, found = in_chunks(of_windows, size, knots)
        return Smoothed(
            mean.movedim(0, -3).flatten(-3, -2)[..., owner, :],
            covariance.movedim(0, -4).flatten(-4, -3)[..., owner, :, :],
            (found.sum(0) * (flat / spectrum)[..., None]).sum(-2),
        )

    def workspace(self, size: int) -> int:
        """About the bytes that `smooth` and its inputs take for one set of D = `size` processes."""
        return _BYTES_PER_ENTRY * size**2 * (2 * self.count + self.shapes**2)


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    """`weights @ values` as one real product, which is much quicker than many small ones."""
    parts = torch.view_as_real(values) if values.is_complex() else values[..., None]
    mixed = torch.einsum("ab,...bcz->...acz", weights, parts)
    mixed = mixed.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(mixed) if values.is_complex() else mixed[..., 0]


def _solve(matrix: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The solution of a positive definite system, and its inverse."""
    root = torch.linalg.cholesky_ex(matrix).L
    return torch.cholesky_solve(side[..., None], root)[..., 0], torch.cholesky_inverse(root)
