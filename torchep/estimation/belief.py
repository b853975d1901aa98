"""The estimator's state, and the prior that it learns for the taps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.gaussian import abs2

# Noise is taken as at least this much of the received power, which single precision resolves.
_LEAST_NOISE = 1e-10
_FIRST_NOISE = 0.01
# A tap's prior variance over its nominal one. The floor lets data revive a tap that pilots missed.
_POWER_RANGE = 0.02, 2.0
_FIRST_EXCESS, _EXCESS_RANGE = 0.05, (1e-7, 10.0)
# The excess shrinks unless this many times what was expected is seen, so noise does not keep it up.
_EXCESS_DOUBT = 2.0


def mean_power(x: Tensor) -> Tensor:
    """The mean of |x|² along the last axis, as float64."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    norm: Tensor = torch.linalg.vector_norm(parts, dim=-1)
    return norm.double().square() / x.shape[-1]


class Belief(NamedTuple):
    """What is known of the channels of B frames, in double precision."""

    taps: Tensor  # [B, R, J, L], at the knots
    var: Tensor  # likewise: the variance of their errors
    move: Tensor  # likewise: their last step on the present symbols
    noise_var: Tensor  # [B, R]
    level: Tensor  # [B, R], the received power
    nominal: Tensor  # [B, R, L], the variance that the level and the profile give each tap
    power: Tensor  # [B, R, L], the taps' prior variances
    excess: Tensor  # [B], the power of the fading's wide spectrum over that of Jakes's
    pilot_gram: Tensor  # [B, J, L, L], the pilots' XᴴX at each knot

    @classmethod
    def before_any_fit(cls, level: Tensor, nominal: Tensor, pilot_gram: Tensor) -> "Belief":
        taps = pilot_gram.new_zeros(*level.shape, *pilot_gram.shape[1:3])
        var = nominal[:, :, None].expand(taps.shape)
        noise_var, excess = level * _FIRST_NOISE, level.new_full((len(level),), _FIRST_EXCESS)
        return cls(taps, var, taps, noise_var, level, nominal, nominal, excess, pilot_gram)

    def updated(self, taps: Tensor, var: Tensor, noise_var: Tensor, evidence: Tensor) -> "Belief":
        """With these estimates, and MacKay's update of the prior. `evidence` is the smoother's.

        One tap is a single sample of its variance, so each is pooled with all later ones. That
        shrinks the empty tail of a length that was guessed too long, and leaves a full one alone.
        """
        seen, determined = (
            x.sum(1, keepdim=True).flip(-1).cumsum(-1).flip(-1)
            for x in (abs2(taps).mean(2) / self.nominal, 1 - var.mean(2) / self.power)
        )
        power = self.nominal * (seen / determined.clamp(min=1e-9)).clamp(*_POWER_RANGE)
        noise_var = torch.maximum(noise_var, _LEAST_NOISE * self.level)
        seen, expected = evidence.unbind(-1)
        excess = self.excess * seen / (_EXCESS_DOUBT * expected).clamp(min=1e-9)
        excess = excess.clamp(*_EXCESS_RANGE)
        return self._replace(taps=taps, var=var, noise_var=noise_var, power=power, excess=excess)
