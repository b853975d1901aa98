"""What the turbo loop gives a channel estimator, and what it needs back."""

from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from torch import Tensor
from torch.nn.functional import pad

from torchep.trees import tensors_in, with_tensors

_Tree = TypeVar("_Tree")


class EstimationWarning(UserWarning):
    """The pilots show the channel poorly."""


class SoftSymbols(NamedTuple):
    """What is known of each symbol of B frames, apart from what their samples say."""

    mean: Tensor
    """[B, N], pilots included."""
    var: Tensor
    """[B, N]: zero for a pilot, and for all of a frame that has decoded."""
    known: Tensor
    """bool [N], on the CPU: the places of the pilots."""


class ChannelEstimate(NamedTuple):
    """What an estimator returns for B frames."""

    h: Tensor
    """The taps [B, (R,) (N + L − 1,) L]."""
    noise_var: Tensor
    """E|w|² [B, (R)]."""
    error_var: Tensor | float = 0.0
    """The power [B, (R)] that the error of h adds to a sample. The detector gets it as noise."""
    state: Any = None
    """For the estimator's next call. Tensors in it, also in tuples, have the frames first."""

    def select_frames(self, index: Tensor) -> "ChannelEstimate":
        """The frames at `index`, which lets the turbo loop drop decoded frames."""
        return rows_of(self, index)


@runtime_checkable
class Estimator(Protocol):
    """Called with y [B, (R,) N + L − 1] before the first round, and again after every round.

    An attribute `time_varying` says that h has a row for each sample.
    """

    @property
    def length(self) -> int:
        """L, the number of taps."""

    def __call__(
        self, y: Tensor, symbols: SoftSymbols, previous: ChannelEstimate | None = None
    ) -> ChannelEstimate: ...


def rows_of(tree: _Tree, index: Tensor) -> _Tree:
    """The frames at `index` of every tensor in nested tuples."""
    chosen: _Tree = with_tensors(tree, (x[index] if x.ndim else x for x in tensors_in(tree)))
    return chosen


def behind_each_sample(symbols: Tensor, length: int) -> Tensor:
    """[..., N] to [..., N + L − 1, L], with x[n − l] at [n, l]: the X of y = Xh."""
    return pad(symbols, (length - 1, length - 1)).unfold(-1, length, 1).flip(-1)
