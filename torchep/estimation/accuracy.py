"""How far estimated taps are from the true ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.gaussian import abs2

_SNAPSHOTS = 32


def snapshots(h: Tensor, y: Tensor) -> Tensor:
    """The taps of frames y [B, (R,) N + L − 1] as [B, R, S, L], with few of their rows kept.

    The rows are spread evenly over the first N, so that they do not depend on L.
    """
    h = h if y.ndim == 3 else h[:, None]
    if h.ndim == 3:
        return h[:, :, None]
    count = h.shape[2] - h.shape[3] + 1
    kept = min(count, _SNAPSHOTS)
    return h[:, :, (2 * torch.arange(kept, device=h.device) + 1) * count // (2 * kept)]


def tap_error(round_h: Tensor, true_h: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of the estimate's error after each round [B, T + 1], and that of the taps [B].

    Both are summed over taps and branches, and averaged over the frame. A tap that only one of the
    two has is zero in the other.

    Args:
        round_h: the field of a receiver's result, for one batch dimension.
        true_h: [B, (R,) (N + L − 1,) L].
        y: the frames [B, (R,) N + L − 1], which tell what axes `true_h` has.
    """
    truth = snapshots(true_h, y)[:, None]
    length = max(truth.shape[-1], round_h.shape[-1])
    estimate, truth = (pad(x, (0, length - x.shape[-1])) for x in (round_h, truth))
    error, energy = (abs2(x).sum((2, 4)).mean(-1) for x in (estimate - truth, truth))
    return error, energy[:, 0]
