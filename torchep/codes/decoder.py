"""The soft-in, soft-out decoder of an LDPC code."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchep.backend import check_backend, launch, use_kernels
from torchep.checks import check_flag, check_integer
from torchep.codes import sum_product
from torchep.codes.graphs import TiledGraph, graph_of, tiled
from torchep.limits import MAX_DECODER_ITERATIONS
from torchep.tensors import CERTAIN, as_llr, in_chunks, unflatten_batch

if TYPE_CHECKING:
    from torchep.codes.ldpc import LDPCCode

# The tensor operations see about this many messages at a time.
_CHUNK_ELEMENTS = 2**20
# Up to this many frames a thread are decoded sooner one by one than in a mostly empty tile.
_FEW_FRAMES = 6


class DecoderResult(NamedTuple):
    bits: Tensor
    """The message [..., k], uint8."""
    llr: Tensor
    """Posterior LLRs of the bits sent."""
    extrinsic: Tensor
    """The posterior less the input."""
    converged: Tensor
    """[...]: every check holds and no bit is a tie."""
    iterations: Tensor
    """[...]: the iterations that each frame took."""


class LDPCDecoder(nn.Module):
    """Flooding sum-product, from a fresh state at every call. Messages are limited to ±20.

    Args:
        code: the code; its punctured bits enter with an LLR of zero.
        max_iterations: the most iterations for a frame.
        early_stop: stop each frame at its first zero syndrome. Turn it off to unroll a fixed depth.
        backend: "auto", "torch" or "numba".
    """

    edge_variables: Tensor

    def __init__(
        self,
        code: "LDPCCode",
        *,
        max_iterations: int = 100,
        early_stop: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.code = code
        self.max_iterations = check_integer(
            "max_iterations", max_iterations, 1, MAX_DECODER_ITERATIONS
        )
        self.early_stop = check_flag("early_stop", early_stop)
        self.backend = check_backend(backend)

        starts, variables = code.parity_check.indptr.astype(np.int64), code.parity_check.indices
        degrees = np.diff(starts)
        edges = [
            starts[:-1][degrees == degree] + np.arange(degree)[:, None]
            for degree in np.unique(degrees[degrees > 0])
        ]
        self._groups = [group.shape for group in edges]
        grouped = variables[np.concatenate([group.ravel() for group in edges])].astype(np.int64)
        self.register_buffer("edge_variables", torch.from_numpy(grouped), persistent=False)
        self._graph = graph_of(code.parity_check)

    def forward(self, llr: Any) -> DecoderResult:
        """Decode LLRs [..., transmitted_length], log P(1)/P(0)."""
        code = self.code
        llr = as_llr("llr", llr, code.transmitted_length)
        batch = llr.shape[:-1]
        channel = llr.reshape(-1, llr.shape[-1])
        if not llr.is_meta and not llr.detach().sum().isfinite():
            channel = channel.nan_to_num(posinf=CERTAIN, neginf=-CERTAIN)
        sent = code.transmitted_positions.to(llr.device)
        punctured = code.transmitted_length < code.n
        if punctured:
            channel = channel.new_zeros(len(channel), code.n).index_copy(1, sent, channel)
        extrinsic, converged, iterations = self._decode(channel)
        posterior = channel + extrinsic
        message = code.message_positions.to(llr.device).expand(len(channel), -1)
        bits = (posterior.detach().gather(1, message) > 0).view(torch.uint8)
        if punctured:
            posterior, extrinsic = posterior[:, sent], extrinsic[:, sent]
        fields = bits, posterior, extrinsic, converged, iterations
        return DecoderResult(*(unflatten_batch(field, batch) for field in fields))

    def _decode(self, llr: Tensor) -> list[Tensor]:
        options = self.max_iterations, bool(self.early_stop)
        if not use_kernels(self.backend, llr):
            edges = self.edge_variables.to(llr.device)
            return in_chunks(
                lambda chunk: sum_product.decode(chunk, edges, self._groups, *options),
                max(_CHUNK_ELEMENTS // len(edges) // 16, 1) * 16,
                llr,
            )
        from torchep.kernels.sum_product import decode

        frames = len(llr)
        results = [
            llr.new_empty(llr.shape),
            torch.empty(frames, dtype=torch.bool),
            torch.empty(frames, dtype=torch.int64),
        ]
        singly = frames <= _FEW_FRAMES * torch.get_num_threads()
        arguments = llr, (self._graph, self._tiled_graph), singly, options, tuple(results)
        launch(decode, frames, *arguments, grain=1 if singly else None)
        return results

    @cached_property
    def _tiled_graph(self) -> TiledGraph:
        from torchep.kernels.lanes import LANES

        return tiled(self._graph, LANES)

    def extra_repr(self) -> str:
        return f"max_iterations={self.max_iterations}, early_stop={self.early_stop}"
