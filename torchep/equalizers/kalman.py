"""The Kalman equalizer: a filter and a smoother on the channel's shift register."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.equalizers.banded import convolution_matrix, energy_bound, moments_of, solve_each
from torchep.equalizers.base import Equalizer, Kernel
from torchep.gaussian import TINY, Gaussian, Site
from torchep.observation import Observation

# Samples taken in by one step. Larger strides mean fewer launches and more arithmetic.
_CPU_STRIDE, _DEVICE_STRIDE = 12, 32


class KalmanEqualizer(Equalizer):
    """The same extrinsics as the block equalizer, in the covariance domain, in O(NL²).

    The smoother has the modified Bryson–Frazier form, which inverts no state covariance.
    """

    def solve(self, y: Tensor, h: Tensor, site: Site) -> Gaussian:
        prior = moments_of(site, h)
        (frames, _, samples), memory = y.shape, h.shape[-1] - 1
        stride = max(memory, _CPU_STRIDE if y.is_cpu else _DEVICE_STRIDE)
        extra = -samples % stride
        taps = pad(h.expand(-1, -1, samples, -1), (0, 0, 0, extra)).unflatten(2, (-1, stride))
        steps = zip(
            convolution_matrix(taps.transpose(1, 2)).unbind(1),
            pad(y, (0, extra))[..., None].split(stride, 2),
            pad(prior.mean, (0, memory + extra))[..., None].split(stride, 1),
            pad(prior.var, (0, memory + extra)).split(stride, 1),
            strict=True,
        )

        # The state of a step is the register, then the symbols that enter during the step.
        mean, covariance = y.new_zeros(frames, memory, 1), y.new_zeros(frames, memory, memory)
        noise = torch.eye(y.shape[1] * stride, device=y.device)
        advance = torch.eye(memory + stride, device=y.device)[stride:]
        record = []
        for matrix, observed, entering_mean, entering_var in steps:
            mean = torch.cat([mean, entering_mean], 1)
            covariance = pad(covariance, (0, stride, 0, stride))
            covariance = covariance + pad(entering_var, (memory, 0)).diag_embed()
            cross = matrix @ covariance
            sides = torch.cat([matrix, observed.flatten(1, 2) - matrix @ mean], -1)
            weighted = solve_each(cross @ matrix.mH + noise, sides)
            correction = cross[..., stride:].mH @ weighted
            transition = advance - correction[..., :-1]
            record.append((matrix.mH @ weighted, transition))
            mean = mean[:, stride:] + correction[..., -1:]
            # Joseph's form stays positive, and is blind to first-order errors in the gain.
            gain = weighted[..., :-1] @ covariance[..., stride:]
            covariance = transition @ covariance @ transition.mH + gain.mH @ gain

        # Backwards, the adjoint [matrix | vector] holds hₖᴴR⁻¹hₖ and hₖᴴR⁻¹(y − Hμ).
        adjoint, information, innovation = y.new_zeros(frames, memory, memory + 1), [], []
        for own, transition in reversed(record):
            carried = torch.cat([adjoint[..., :memory] @ transition, adjoint[..., -1:]], -1)
            adjoint = own + transition.mH @ carried
            information.append(adjoint.diagonal(0, -2, -1)[:, memory:].real)
            innovation.append(adjoint[:, memory:, -1])
            adjoint = adjoint[:, :memory]
        symbols = samples - memory
        total = 1 / torch.cat(information[::-1], 1)[:, :symbols].clamp(min=TINY)
        return Gaussian(
            prior.mean + torch.cat(innovation[::-1], 1)[:, :symbols] * total,
            torch.maximum(total - prior.var, (1 - 1e-6) / energy_bound(h)),
        )

    def kernel(self, observation: Observation) -> Kernel:
        from torchep.kernels.kalman import equalize

        return (equalize,)

    def backward_kernel(self, observation: Observation) -> Kernel:
        # The same function as the block equalizer has the same gradient.
        from torchep.kernels.block_backward import equalize_backward

        return (equalize_backward,)
