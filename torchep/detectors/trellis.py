"""The forward-backward algorithm on the channel's trellis, as tensor operations.

A state is the last L − 1 labels as a number in base M, newest last. Branch b = state·M + label
leads to state b mod S. Taps on symbols outside the frame are zero, so every state may start or end.
"""

import torch
from torch import Tensor

from torchep.gaussian import abs2


def symbol_extrinsics(y: Tensor, h: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
    """log p(y | xₖ = point) [B, N, M], up to a constant for each symbol.

    y [B, R, N + L − 1] and h [B, R, T, L] are scaled so that a sample scores −|error|².
    """
    frames, symbols, size = log_prior.shape
    length, samples = h.shape[-1], y.shape[-1]
    states = size ** (length - 1)
    lags = torch.arange(length, device=y.device)
    sent = points[torch.arange(states * size, device=y.device) // size ** lags[:, None] % size]
    taps, observed, priors = h.unbind(2), y[..., None].unbind(2), log_prior[:, :, None].unbind(1)

    def scores(n: int) -> Tensor:
        inside = (lags <= n) & (n - lags < symbols)
        errors = observed[n] - (taps[min(n, len(taps) - 1)] * inside) @ sent
        return -abs2(errors).sum(1).unflatten(1, (states, size))

    forward = [log_prior.new_zeros(frames, states)]
    for n in range(symbols - 1):
        paths = forward[-1][..., None] + scores(n) + priors[n]
        forward.append(_normalised(paths.view(frames, size, states).logsumexp(1)))

    backward, extrinsics = torch.zeros_like(forward[0]), []
    for n in reversed(range(samples)):
        paths = scores(n) + backward.repeat(1, size).view(frames, states, size)
        if n < symbols:
            extrinsics.append(_normalised((forward[n][..., None] + paths).logsumexp(1)))
            paths = paths + priors[n]
        backward = _normalised(paths.logsumexp(2))
    return torch.stack(extrinsics[::-1], 1)


def _normalised(log_weights: Tensor) -> Tensor:
    return log_weights - log_weights.detach().amax(1, keepdim=True)
