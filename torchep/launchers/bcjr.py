"""The forward-backward algorithm on its kernel. The arguments are those of its definition."""

from torch import Tensor

from torchep.backend import launch


def symbol_extrinsics(y: Tensor, h: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
    from torchep.kernels import bcjr

    scores = log_prior.new_empty(log_prior.shape)
    given = y.flatten(1), (h.flatten(1), *h.shape[2:]), points[None], log_prior.flatten(1)
    launch(bcjr.symbol_extrinsics, len(y), *given, scores.flatten(1))
    return scores
