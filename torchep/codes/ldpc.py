"""Binary LDPC codes."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchep.backend import use_kernels
from torchep.codes.decoder import LDPCDecoder
from torchep.codes.encoder import Encoder, as_message
from torchep.codes.matrix import as_parity_check
from torchep.codes.regular import regular_matrix
from torchep.codes.repeat_accumulate import repeat_accumulate_matrix
from torchep.files.text import StrPath


class LDPCCode(nn.Module):
    """A binary linear code, given by a sparse parity-check matrix of any rank.

    Args:
        parity_check: [checks, n] of 0 and 1; dense or sparse; NumPy, SciPy or torch.
        punctured: the positions, counted from 0, of codeword bits that are not sent.

    Attributes:
        n: the codeword length, punctured bits included.
        k: the message length, n − rank.
        transmitted_length: n less the punctured bits.
        rate: k / transmitted_length.
        parity_check: a `scipy.sparse.csr_array` of uint8, with every row that was given.

    >>> code = LDPCCode([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]])
    >>> code.encode(torch.tensor([1, 0, 0]))
    tensor([1, 0, 0, 1, 0])
    """

    def __init__(self, parity_check: Any, *, punctured: Any = None) -> None:
        super().__init__()
        self.parity_check = as_parity_check(parity_check)
        self.n: int = int(self.parity_check.shape[1])
        self._encoder = Encoder(self.parity_check, _transmitted_positions(punctured, self.n))
        self.k: int = len(self.message_positions)
        self.transmitted_length: int = len(self.transmitted_positions)
        if self.k == 0:
            raise ValueError(
                f"parity_check must have a rank below its {self.n:,} columns, or no message fits; "
                f"got shape {self.parity_check.shape} (is it transposed?)"
            )
        if self.transmitted_length < self.k:
            raise ValueError(
                f"punctured must leave at least k = {self.k:,} bits to send, "
                f"but leaves {self.transmitted_length:,}"
            )
        self.rate: float = self.k / self.transmitted_length

    @classmethod
    def regular(
        cls, n: int, *, variable_degree: int = 3, check_degree: int = 6, seed: int = 0
    ) -> "LDPCCode":
        """Draw a regular code without 4-cycles, whose first k bits are the message.

        k is n·(1 − variable_degree / check_degree), and one more for an even variable degree.
        """
        return cls(regular_matrix(n, variable_degree, check_degree, seed))

    @classmethod
    def repeat_accumulate(
        cls,
        n: int,
        *,
        rate: float = 0.5,
        repetition: int = 3,
        doping: float | None = None,
        seed: int = 0,
    ) -> "LDPCCode":
        """Draw a repeat-accumulate code, which suits channels with nulls and needs no interleaver.

        Args:
            rate: the first n·rate bits, rounded, are the message.
            repetition: the number of checks that each message bit is in.
            doping: the share of the checks, to a twelfth, that take a single message bit. More
                starts the turbo loop sooner, and costs in white noise. By default a half, or none
                if the code is too short for that.
        """
        return cls(repeat_accumulate_matrix(n, rate, repetition, doping, seed))

    @classmethod
    def load(
        cls,
        path: StrPath,
        *,
        variable: str | None = None,
        transpose: bool | None = None,
        lifting_size: int | None = None,
    ) -> "LDPCCode":
        """Read a code from alist, `.qc`, MatrixMarket, text, Octave, `.mat`, `.npz` or `.npy`.

        Args:
            path: the file, or `file.mat:name` for a variable inside it.
            variable: the variable to read, where the file has several matrices.
            transpose: whether the file has rows and columns swapped. By default the longer
                side of the matrix is n.
            lifting_size: Z, if the file is a base matrix of cyclic shifts, with −1 for a zero
                block. `file:Z=27` says the same.
        """
        from torchep.files.codes import read_code

        stored = read_code(path, variable=variable, lifting_size=lifting_size)
        rows, columns = stored.matrix.shape
        guessed = transpose is None and rows > columns and stored.punctured is None
        matrix = stored.matrix.T if transpose or guessed else stored.matrix
        try:
            code = cls(matrix, punctured=stored.punctured)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if guessed and code.n - code.k < columns:
            warnings.warn(
                f"{path}: the {rows:,} × {columns:,} matrix is a code either way round and was "
                f"read with n = {rows:,}; pass transpose=True or False to choose",
                stacklevel=2,
            )
        return code

    @property
    def message_positions(self) -> Tensor:
        """Where the message sits in the n-bit word, int64 [k]: as early as the code allows."""
        return self._encoder.message_positions

    @property
    def transmitted_positions(self) -> Tensor:
        """The positions that are sent, ascending, int64 [transmitted_length]."""
        return self._encoder.transmitted_positions

    def encode(self, bits: Tensor, *, backend: str = "auto") -> Tensor:
        """Encode `bits` [..., k] of 0 and 1 to [..., transmitted_length], in the same dtype."""
        bits = torch.as_tensor(bits)
        message = as_message(bits, self.k)
        encoder = self._encoder
        encode = encoder.with_kernel if use_kernels(backend, message) else encoder.with_tensors
        words = encode(message.reshape(-1, self.k))
        return words.reshape(*bits.shape[:-1], self.transmitted_length).to(bits.dtype)

    def build_decoder(
        self, *, max_iterations: int = 100, backend: str = "auto", schedule: str = "flooding"
    ) -> LDPCDecoder:
        """Return a sum-product decoder for this code; `schedule` is "flooding" or "layered"."""
        return LDPCDecoder(self, max_iterations=max_iterations, backend=backend, schedule=schedule)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}, transmitted_length={self.transmitted_length}"


def _transmitted_positions(punctured: Any, n: int) -> np.ndarray:
    if isinstance(punctured, Tensor):
        punctured = punctured.cpu().numpy()
    positions = np.asarray([] if punctured is None else punctured)
    if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
        raise ValueError(
            "punctured must be a list of integer positions, "
            f"got shape {positions.shape} and dtype {positions.dtype}"
        )
    for position in positions[(positions < 0) | (positions >= n)][:1]:
        raise ValueError(f"punctured must hold positions from 0 to {n - 1}, got {position}")
    counts = np.bincount(positions.astype(np.int64), minlength=n)
    if counts.max() > 1:
        raise ValueError(f"punctured must name each position once, got {counts.argmax()} again")
    return np.flatnonzero(counts == 0).astype(np.int64)
