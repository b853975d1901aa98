"""From messages to symbols, in the way that `TurboReceiver` undoes."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.codes.interleaver import Interleaver
from torchep.estimation.pilots import Pilots, check_pilots
from torchep.modulation.constellation import Constellation
from torchep.protocols import Code
from torchep.tensors import as_tensor


class Transmitter(nn.Module):
    """Encodes, interleaves, fills the last symbol with zero bits, maps, and inserts the pilots.

    With `code=None` the bits are sent as they are.
    """

    def __init__(
        self,
        code: Code | None,
        constellation: Constellation,
        *,
        interleaver: Interleaver | None = None,
        pilots: Pilots | None = None,
    ) -> None:
        super().__init__()
        check_interleaver(interleaver, code)
        self.code, self.constellation, self.interleaver = code, constellation, interleaver
        self.pilots = check_pilots(pilots)

    def forward(self, bits: Any, *, dtype: torch.dtype = torch.float32) -> Tensor:
        """Messages [..., k] to the frame's symbols [..., N] with the precision of `dtype`."""
        return self.modulate(self.encode(bits), dtype=dtype)

    def encode(self, bits: Any) -> Tensor:
        """Messages [..., k] to the bits sent [..., transmitted_length], in the code's order."""
        bits = as_tensor("bits", bits)
        return bits if self.code is None else self.code.encode(bits)

    def modulate(self, word: Tensor, *, dtype: torch.dtype = torch.float32) -> Tensor:
        """The output of `encode` to the frame's symbols [..., N], pilots included."""
        if self.interleaver is not None:
            word = self.interleaver(word)
        padding = -word.shape[-1] % self.constellation.bits_per_symbol
        data = self.constellation.map(pad(word, (0, padding)), dtype=dtype)
        return data if self.pilots is None else self.pilots.insert(data)


def check_interleaver(interleaver: Interleaver | None, code: Code | None) -> None:
    if interleaver and code is not None and interleaver.length != code.transmitted_length:
        raise ValueError(
            f"interleaver must have the length of the bits sent, {code.transmitted_length}, "
            f"got {interleaver.length}"
        )
