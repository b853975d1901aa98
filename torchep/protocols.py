"""What the turbo loop needs from a detector, a decoder and a code."""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor


class Detection(Protocol):
    @property
    def llr(self) -> Tensor:
        """Extrinsic LLRs [..., N·Q], log P(1)/P(0)."""

    @property
    def state(self) -> Any:
        """Whatever the next round's detector wants as `previous`.

        Decoded frames can leave the batch if it is None or has `select_frames(index)`. With any
        other state they stay until the whole batch is done; the result is the same.
        """


@runtime_checkable
class Detector(Protocol):
    """One round of detection.

    An attribute `passes` may state its cost in equalizer passes. With `restarts = True` it begins a
    new stage, and gets neither priors nor a state.
    """

    def __call__(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: Tensor,
        prior_llr: Tensor | None = None,
        previous: Any = None,
    ) -> Detection: ...


class Decoding(Protocol):
    @property
    def bits(self) -> Tensor:
        """The message [..., k]."""

    @property
    def llr(self) -> Tensor:
        """Posterior LLRs of the bits sent."""

    @property
    def extrinsic(self) -> Tensor:
        """The posterior less the input."""

    @property
    def converged(self) -> Tensor:
        """Whether each frame [...] is a codeword."""


@runtime_checkable
class Decoder(Protocol):
    """A soft-in, soft-out decoder of the LLRs of the bits sent."""

    def __call__(self, llr: Tensor) -> Decoding: ...


@runtime_checkable
class Code(Protocol):
    @property
    def k(self) -> int: ...

    @property
    def transmitted_length(self) -> int: ...

    @property
    def rate(self) -> float: ...

    def encode(self, bits: Tensor) -> Tensor:
        """[..., k] to [..., transmitted_length]."""

    def build_decoder(self, *, max_iterations: int = 100, backend: str = "auto") -> Decoder: ...
