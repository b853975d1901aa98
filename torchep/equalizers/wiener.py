"""The Wiener equalizer: every symbol from a window of samples around it."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchep.checks import check_integer
from torchep.equalizers.banded import convolution_matrix, moments_of, solve_each
from torchep.equalizers.base import Equalizer, Kernel
from torchep.gaussian import TINY, Gaussian, Site, abs2
from torchep.observation import Observation
from torchep.tensors import chunk_rows, in_chunks

# The temporaries of `_estimate`, for each entry of a window's covariance.
_BYTES_PER_ENTRY = 64
# Keeps 0/0 away from a symbol that its window does not see.
_UNSEEN = 1e-120


class WienerEqualizer(Equalizer):
    """Estimates symbol k from samples k − `before` … k + `after`.

    The defaults are L + 1 and 2L. Symbols outside the frame are known zeros, so a window that
    covers the frame gives the block equalizer. The other options are those of `Equalizer`.
    """

    def __init__(
        self,
        *,
        before: int | None = None,
        after: int | None = None,
        branches: bool = False,
        time_varying: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(branches=branches, time_varying=time_varying, backend=backend)
        self.before = None if before is None else check_integer("before", before)
        self.after = None if after is None else check_integer("after", after)

    def _window(self, samples: int, length: int) -> tuple[int, int]:
        before = length + 1 if self.before is None else self.before
        after = 2 * length if self.after is None else self.after
        return min(before, samples - length), min(after, samples - 1)

    def solve(self, y: Tensor, h: Tensor, site: Site) -> Gaussian:
        samples, memory = y.shape[-1], h.shape[-1] - 1
        before, after = self._window(samples, memory + 1)
        width, symbols = before + after + 1, samples - memory

        # Views with the symbol first. Samples outside the frame have no taps, so they are ignored.
        taps = pad(h.expand(-1, -1, samples, -1), (0, 0, before, after)).unfold(2, width, 1).mT
        observed = pad(y, (before, after)).unfold(2, width, 1)
        windows = [x[:, :, :symbols].movedim(2, 0) for x in (taps, observed)]
        for moment in moments_of(site, h):
            neighbours = pad(moment, (before + memory, after)).unfold(1, width + memory, 1)
            windows.append(neighbours.movedim(1, 0))

        estimate: Callable[..., Gaussian] = partial(_estimate, before + memory)
        if torch.is_grad_enabled() and any(x.requires_grad for x in windows):
            # The window matrices are far larger than the frame: make them again when needed.
            estimate = partial(checkpoint, estimate, use_reentrant=False, preserve_rng_state=False)
        size = chunk_rows(y.device, len(y) * (y.shape[1] * width) ** 2 * _BYTES_PER_ENTRY)
        return Gaussian(*(x.T for x in in_chunks(estimate, size, *windows)))

    def kernel(self, observation: Observation) -> Kernel:
        from torchep.kernels.wiener import equalize

        return equalize, *self._window(observation.y.shape[-1], observation.h.shape[-1])

    def backward_kernel(self, observation: Observation) -> Kernel:
        from torchep.kernels.wiener_backward import equalize_backward

        return equalize_backward, *self._window(observation.y.shape[-1], observation.h.shape[-1])

    def extra_repr(self) -> str:
        return f"before={self.before}, after={self.after}"


def _estimate(centre: int, taps: Tensor, observed: Tensor, mean: Tensor, var: Tensor) -> Gaussian:
    """The unbiased output of the best filter for the symbol at `centre` of each window.

    That symbol's own site is left out of the covariance, so nothing is subtracted afterwards.
    """
    matrix = convolution_matrix(taps)
    others = torch.arange(var.shape[-1], device=var.device) != centre
    mean, var, own = mean * others, var * others, matrix[..., centre : centre + 1]
    noise = torch.eye(matrix.shape[-2], device=var.device)
    covariance = (matrix * var[..., None, :]) @ matrix.mH + noise
    weights = solve_each(covariance, own).conj()
    response = (weights.mT @ matrix)[..., 0, :]
    output = (weights[..., 0] * observed.flatten(-2)).sum(-1) - (response * mean).sum(-1)
    power = abs2(weights).sum((-1, -2)) + (var * abs2(response)).sum(-1) + _UNSEEN
    gain = response[..., centre]
    inverse = 1 / torch.maximum(abs2(gain), power.detach() * TINY)
    return Gaussian(output * gain.conj() * inverse, power * inverse)
