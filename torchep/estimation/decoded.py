"""Fixed taps from frames whose symbols are all known: least squares, with no equalizer pass."""

import torch
from torch import Tensor

from torchep.estimation.belief import Belief, mean_power
from torchep.estimation.knots import Knots
from torchep.tensors import with_precision


def from_symbols(belief: Belief, y: Tensor, symbols: Tensor, knots: Knots) -> Belief:
    """The belief of frames y [B, R, N + L − 1] that hold `symbols` [B, N]. `knots` has one."""
    symbols, length = symbols[:, None].to(y.dtype), belief.taps.shape[-1]
    count, matched = symbols.shape[-1], symbols.conj().resolve_conj().mT
    delays = [slice(delay, delay + count) for delay in range(length)]
    own = [symbols[..., delay:] @ matched[:, : max(count - delay, 0)] for delay in range(length)]
    cross = [y[..., delay] @ matched for delay in delays]
    own_lags, cross_lags = (with_precision(torch.stack(x, -1), torch.float64) for x in (own, cross))
    lags = torch.arange(length, device=y.device)
    lags = lags[:, None] - lags
    gram = torch.where(lags < 0, own_lags[..., lags.abs()].conj(), own_lags[..., lags.abs()])

    old = belief.noise_var[..., None, None]
    taps, covariance, evidence = knots.smooth(
        gram / old[..., None], cross_lags / old, belief.power, belief.excess[:, None]
    )
    var, errors = covariance.diagonal(0, -2, -1).real, y.clone()
    for delay, tap in zip(delays, taps.to(y.dtype).unbind(-1), strict=True):
        errors[..., delay].addcmul_(tap, symbols, value=-1)
    fitted = (1 - var[:, :, 0] / belief.power).sum(-1)
    noise_var = mean_power(errors) / (1 - fitted / y.shape[-1])
    return belief.updated(taps, var / old * noise_var[..., None, None], noise_var, evidence.sum(1))
