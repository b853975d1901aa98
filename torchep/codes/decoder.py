"""The soft-in, soft-out decoder of an LDPC code."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchep.backend import check_backend
from torchep.checks import check_choice, check_flag, check_integer
from torchep.codes import sum_product
from torchep.codes.graphs import Tanner
from torchep.codes.stopping import Rule
from torchep.limits import MAX_DECODER_ITERATIONS
from torchep.modes import has_values
from torchep.tensors import CERTAIN, as_llr, unflatten_batch

SCHEDULES = ("flooding", "layered")


class SparseCode(Protocol):
    """What the decoder reads of an `LDPCCode`."""

    n: int
    k: int
    transmitted_length: int
    parity_check: Any

    @property
    def message_positions(self) -> Tensor: ...

    @property
    def transmitted_positions(self) -> Tensor: ...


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
    """Sum-product decoding, from a fresh state at every call. Messages are limited to ±20.

    Args:
        code: the code; its punctured bits enter with an LLR of zero.
        max_iterations: the most iterations for a frame.
        early_stop: stop each frame at its first zero syndrome. Turn it off to unroll a fixed depth.
        schedule: "flooding", as in the paper, or "layered", which needs about half the iterations
            and, with `early_stop`, also gives up on a frame whose syndrome has stalled.
        backend: "auto", "torch" or "numba".
    """

    edge_variables: Tensor

    def __init__(
        self,
        code: SparseCode,
        *,
        max_iterations: int = 100,
        early_stop: bool = True,
        schedule: str = "flooding",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.code = code
        self.max_iterations = check_integer(
            "max_iterations", max_iterations, 1, MAX_DECODER_ITERATIONS
        )
        self.early_stop = check_flag("early_stop", early_stop)
        self.backend = check_backend(backend)
        layered = check_choice("schedule", schedule, SCHEDULES) == "layered"
        self._graph = Tanner(code.parity_check, layered=layered)
        edges = torch.from_numpy(self._graph.edge_variables)
        self.register_buffer("edge_variables", edges, persistent=False)
        positions = code.message_positions
        self._message_leads = has_values(positions) and int(positions.max()) == code.k - 1

    @property
    def schedule(self) -> str:
        """One of `SCHEDULES`. It is fixed, since the order of the checks depends on it."""
        return SCHEDULES[self._graph.layered]

    def forward(self, llr: Any) -> DecoderResult:
        """Decode LLRs [..., transmitted_length], log P(1)/P(0)."""
        code = self.code
        llr = as_llr("llr", llr, code.transmitted_length)
        batch = llr.shape[:-1]
        channel = llr.reshape(-1, llr.shape[-1])
        # On a CPU, looking for infinities is quicker than a copy. Elsewhere it would be a wait.
        if not (llr.is_cpu and has_values(llr) and llr.detach().sum().isfinite()):
            channel = channel.nan_to_num(posinf=CERTAIN, neginf=-CERTAIN)
        sent = code.transmitted_positions.to(llr.device)
        punctured = code.transmitted_length < code.n
        if punctured:
            channel = channel.new_zeros(len(channel), code.n).index_copy(1, sent, channel)
        edges = self.edge_variables.to(llr.device)
        rule = Rule(self.max_iterations, bool(self.early_stop))
        posterior, extrinsic, converged, iterations = sum_product.decode(
            self.backend, channel, edges, self._graph, rule
        )
        if self._message_leads:
            bits = (posterior.detach()[:, : code.k] > 0).view(torch.uint8)
        else:
            message = code.message_positions.to(llr.device).expand(len(channel), -1)
            bits = (posterior.detach() > 0).view(torch.uint8).gather(1, message)
        if punctured:
            posterior, extrinsic = posterior[:, sent], extrinsic[:, sent]
        fields = bits, posterior, extrinsic, converged, iterations
        return DecoderResult(*(unflatten_batch(field, batch) for field in fields))

    def extra_repr(self) -> str:
        schedule = ", schedule='layered'" * self._graph.layered
        return f"max_iterations={self.max_iterations}, early_stop={self.early_stop}{schedule}"
