"""The kernel of `torchep.codes.convolutional_decoder`."""

from torch import Tensor

from torchep.backend import launch


def forward_backward(llr: Tensor, branches: Tensor, ends_at_zero: bool) -> tuple[Tensor, Tensor]:
    from torchep.kernels.convolutional import decode

    extrinsic, message = llr.new_empty(llr.shape), llr.new_empty(llr.shape[:2])
    trellis = branches, branches.argsort(dim=0, stable=True).T, ends_at_zero
    launch(decode, len(llr), llr.flatten(1), trellis, extrinsic.flatten(1), message)
    return extrinsic, message
