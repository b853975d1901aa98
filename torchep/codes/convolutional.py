"""Binary convolutional codes of rate 1/n, and their punctured forms."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.checks import check_choice, check_integer
from torchep.codes import register
from torchep.codes.convolutional_decoder import ConvolutionalDecoder
from torchep.codes.encoder import as_message
from torchep.limits import MAX_CODE_LENGTH, MAX_TRELLIS_NODES

TERMINATIONS = ("zero", "truncated")


class ConvolutionalCode(nn.Module):
    """A convolutional code that starts each frame from the zero state.

    The outputs of one step are adjacent, in the generators' order. In a turbo loop the code needs
    an `Interleaver`.

    Args:
        generators: one polynomial an output, as in MATLAB's `poly2trellis`: the top bit of the
            longest multiplies the newest input. Write them in octal, as in `(0o171, 0o133)`.
        k: the message length.
        feedback: the polynomial of a recursive code. A generator equal to it sends the message.
        termination: "zero" adds the m steps that empty the register; "truncated" adds none.
        puncturing: 1 for an output that is sent: a row for each generator and a column for each
            step, or one list in the order of the outputs. It repeats, through the tail too.

    Attributes:
        memory: m, the constraint length less one.
        n: the codeword length, the tail and the punctured bits included.
        transmitted_length: n less the punctured bits.
        rate: k / transmitted_length.

    >>> ConvolutionalCode((0o7, 0o5), 2).encode(torch.tensor([1, 0]))
    tensor([1, 1, 1, 0, 1, 1, 0, 0])
    """

    transmitted_positions: Tensor
    branches: Tensor

    def __init__(
        self,
        generators: Sequence[int],
        k: int,
        feedback: int | None = None,
        termination: str = "zero",
        puncturing: Any = None,
    ) -> None:
        super().__init__()
        self.generators, self.feedback = register.check_polynomials(generators, feedback)
        self.k = check_integer("k", k, 1, MAX_CODE_LENGTH)
        self.termination = check_choice("termination", termination, TERMINATIONS)
        sent = register.check_puncturing(puncturing, len(self.generators))
        self.puncturing = None if sent.all() else sent.T.astype(int).tolist()
        self.memory = max(*self.generators, self.feedback or 0).bit_length() - 1
        self.steps = self.k + self.memory * (termination == "zero")
        check_integer(
            "the code's states times its steps", self.steps << self.memory, 1, MAX_TRELLIS_NODES
        )
        bits = register.branch_bits(
            (*self.generators, self.feedback or 1 << self.memory), self.memory
        )
        self._check_decodable(bits, sent)

        self.n = self.steps * len(self.generators)
        positions = torch.from_numpy(np.flatnonzero(np.resize(sent, self.n)))
        self.transmitted_length = len(positions)
        self.rate = self.k / self.transmitted_length
        self.register_buffer("transmitted_positions", positions, persistent=False)
        self.register_buffer("branches", torch.from_numpy(bits).long(), persistent=False)

    @classmethod
    def of_length(cls, generators: Sequence[int], length: int, **options: Any) -> Self:
        """The code with the longest message that sends at most `length` bits."""
        length = check_integer("length", length, 1, MAX_CODE_LENGTH)
        tailed: dict[str, Any] = {**options, "termination": "zero"}
        probe = cls(generators, 1, **tailed)
        sent = register.check_puncturing(probe.puncturing, len(probe.generators)).sum(1)
        steps = int((np.resize(sent, length + len(sent)).cumsum() <= length).sum())
        tail = probe.memory * (options.get("termination", "zero") == "zero")
        if steps <= tail:
            raise ValueError(f"length must leave room for a message bit and the tail, got {length}")
        return cls(generators, steps - tail, **options)

    def _check_decodable(self, bits: np.ndarray, sent: np.ndarray) -> None:
        generators = register.in_octal(self.generators)
        if register.is_catastrophic(bits, np.ones_like(sent[:1])):
            advice = (
                "a systematic code has its feedback among them"
                if self.feedback
                else "were they written in octal?"
            )
            raise ValueError(
                f"generators must have no common factor, got {generators}, which is catastrophic: "
                f"a few channel errors can cause endless decoding errors ({advice})"
            )
        if register.is_catastrophic(bits, sent):
            raise ValueError(
                f"puncturing must leave the code decodable, but {self.puncturing!r:.60} makes "
                f"{generators} catastrophic"
            )
        if self.steps == self.k and register.hides_last_bits(bits, sent, self.steps):
            raise ValueError(
                f"puncturing must send enough to tell the last of k = {self.k:,} bits, got "
                f"{self.puncturing!r:.60}; use termination='zero' or another k"
            )

    def encode(self, bits: Tensor) -> Tensor:
        """Encode `bits` [..., k] of 0 and 1 to [..., transmitted_length], in the same dtype."""
        bits = torch.as_tensor(bits)
        return self.encode_checked(as_message(bits, self.k)).to(bits.dtype)

    def encode_checked(self, message: Tensor) -> Tensor:
        """`encode` for uint8 that is known to be 0 or 1."""
        newest = message
        if self.feedback is not None:
            # Over GF(2), 1/f(D) = f(D)·f(D²)·f(D⁴)⋯, so the recursion needs no loop over the bits.
            for doubling in range(self.k.bit_length()):
                newest = self._filter(newest, self.feedback, 1 << doubling)
        newest = pad(newest, (0, self.steps - self.k))
        word = torch.stack([self._filter(newest, each) for each in self.generators], -1).flatten(-2)
        if self.puncturing is not None:
            word = word[..., self.transmitted_positions.to(word.device)]
        return word

    def _filter(self, bits: Tensor, polynomial: int, spacing: int = 1) -> Tensor:
        """The product of `bits` and polynomial(D^spacing), cut to the same length."""
        result = torch.zeros_like(bits)
        for lag, delay in enumerate(range(0, bits.shape[-1], spacing)[: self.memory + 1]):
            if polynomial >> (self.memory - lag) & 1:
                result[..., delay:] ^= bits[..., : bits.shape[-1] - delay]
        return result

    def build_decoder(
        self, *, max_iterations: int = 100, backend: str = "auto", schedule: str = "flooding"
    ) -> ConvolutionalDecoder:
        """Return a BCJR decoder. It is exact in one pass, so it has no iterations to arrange."""
        return ConvolutionalDecoder(self, backend=backend)

    def description(self) -> dict[str, Any]:
        """Plain values from which `ConvolutionalCode(**description)` builds this code again."""
        return {
            "generators": list(self.generators),
            "k": self.k,
            "feedback": self.feedback,
            "termination": self.termination,
            "puncturing": self.puncturing,
        }

    def extra_repr(self) -> str:
        feedback = "" if self.feedback is None else f", feedback={self.feedback:#o}"
        sizes = f"k={self.k}, transmitted_length={self.transmitted_length}"
        return f"{register.in_octal(self.generators)}{feedback}, {sizes}"
