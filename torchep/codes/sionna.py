"""Sionna's 5G LDPC encoder and decoder as a `Code` and a `Decoder`. Needs the `sionna` extra."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchep.checks import check_choice, check_integer
from torchep.codes.decoder import DecoderResult
from torchep.limits import MAX_DECODER_ITERATIONS
from torchep.tensors import as_llr, as_tensor, require, unflatten_batch

# Sionna clips its input and its messages here.
_LLR_MAX = 20.0


def _ldpc() -> ModuleType:
    # Importing Sionna reseeds torch's global generator.
    with torch.random.fork_rng():
        try:
            from sionna.phy.fec import ldpc
        except ImportError as error:
            raise ImportError("the 5G code needs Sionna: pip install sionna-no-rt") from error
    return ldpc


class Sionna5GCode(nn.Module):
    """The rate-matched 5G NR LDPC code that sends k message bits as n bits.

    Args:
        k, n: the lengths.
        bits_per_symbol: turns on the standard's bit interleaver for this modulation.
        device: where Sionna computes; its blocks do not follow `Module.to`.
    """

    def __init__(
        self, k: int, n: int, *, bits_per_symbol: int | None = None, device: str = "cpu"
    ) -> None:
        super().__init__()
        self.k = check_integer("k", k, 12, 8448)
        self.transmitted_length = check_integer("n", n, self.k + 1)
        self.rate = self.k / self.transmitted_length
        self.encoder = _ldpc().LDPC5GEncoder(k, n, bits_per_symbol, device=device)

    def encode(self, bits: Any) -> Tensor:
        """Messages [..., k] to the bits sent [..., n], in the same dtype."""
        bits = as_tensor("bits", bits)
        if bits.shape[-1:] != (self.k,):
            raise ValueError(f"bits must have shape [..., {self.k}], got {list(bits.shape)}")
        require("bits", "0 or 1", bits, (bits == 0) | (bits == 1))
        if bits.numel() == 0:
            return bits.new_empty(*bits.shape[:-1], self.transmitted_length)
        word = self.encoder(bits.reshape(-1, self.k).to(self.encoder.device, self.encoder.dtype))
        return unflatten_batch(word.to(bits), bits.shape[:-1])

    def build_decoder(
        self, *, max_iterations: int = 100, backend: str = "auto", schedule: str = "flooding"
    ) -> "Sionna5GDecoder":
        """Sionna's decoder, which has one backend and always runs all its iterations."""
        check_choice("the schedule of Sionna's decoder", schedule, ["flooding"])
        return Sionna5GDecoder(self, max_iterations=max_iterations)


class Sionna5GDecoder(nn.Module):
    """Sionna's `LDPC5GDecoder`, with the outputs that a turbo loop needs.

    Sionna clips its posterior, so its output less its input can have the wrong sign, and it returns
    either the message or the bits sent. Both are read here from its last variable-node update.
    """

    sent: Tensor

    def __init__(self, code: Sionna5GCode, *, max_iterations: int = 100) -> None:
        super().__init__()
        self.code, encoder = code, code.encoder
        self.max_iterations = check_integer(
            "max_iterations", max_iterations, 1, MAX_DECODER_ITERATIONS
        )
        self._last_update: tuple[Tensor, Tensor] | None = None
        self.decoder = _ldpc().LDPC5GDecoder(
            encoder,
            vn_update=self._update_variables,
            hard_out=False,
            return_infobits=False,
            llr_max=_LLR_MAX,
            device=encoder.device,
        )
        # Neither the filler bits nor the first 2Z message bits are sent.
        nodes = torch.cat([torch.arange(code.k), torch.arange(encoder.k_ldpc, encoder.n_ldpc)])
        sent = nodes[2 * encoder.z :][: code.transmitted_length]
        if encoder.num_bits_per_symbol is not None:
            sent = sent[encoder.out_int.cpu()]
        self.register_buffer("sent", sent, persistent=False)

    def _update_variables(
        self, from_checks: Tensor, mask: Tensor, channel: Tensor, limit: Any
    ) -> Any:
        from sionna.phy.fec.ldpc import vn_update_sum

        self._last_update = from_checks, channel
        return vn_update_sum(from_checks, mask, channel, limit)

    def forward(self, llr: Any) -> DecoderResult:
        """Decode LLRs [..., n], log P(1)/P(0)."""
        code = self.code
        llr = as_llr("llr", llr, code.transmitted_length)
        channel = llr.reshape(-1, llr.shape[-1]).clamp(-_LLR_MAX, _LLR_MAX)
        message, extrinsic = channel[:, : code.k], channel
        if len(channel):
            self.decoder(channel.to(self.decoder.device), num_iter=self.max_iterations)
            assert self._last_update is not None
            (from_checks, nodes), self._last_update = self._last_update, None
            # Inside Sionna, LLRs have the opposite sign.
            totals = -from_checks.sum(2).to(llr)
            message, extrinsic = (totals - nodes.to(llr))[:, : code.k], totals[:, self.sent]
        bits, posterior = (message > 0).to(torch.uint8), channel + extrinsic
        converged = (posterior * (2.0 * code.encode(bits) - 1) > 0).all(1)
        iterations = torch.full_like(converged, self.max_iterations, dtype=torch.int64)
        fields = bits, posterior, extrinsic, converged, iterations
        return DecoderResult(*(unflatten_batch(field, llr.shape[:-1]) for field in fields))
