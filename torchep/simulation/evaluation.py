"""Running a receiver on frames: in evaluation mode, and behind its own transmitter if learned."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.receiver import TurboReceiver
from torchep.results import ReceiverResult
from torchep.tensors import precision_of
from torchep.transmitter import Transmitter


@contextmanager
def evaluating(*parts: Any) -> Iterator[None]:
    """Turn gradients off and put modules in evaluation mode. Each gets its own mode back."""
    roots = [part for part in parts if isinstance(part, nn.Module)]
    modes = [(module, module.training) for root in roots for module in root.modules()]
    try:
        for root in roots:
            root.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


def receive(
    receiver: TurboReceiver, frames: Mapping[str, Tensor], *, trace: bool = False
) -> ReceiverResult:
    """Decode frames, which have the fields of `Frames`. An estimator is told nothing but y."""
    y = frames["y"]
    if getattr(receiver.constellation, "learned", None) is not None:
        y = _resent(receiver, frames)
    if receiver.estimator is None:
        return receiver(y, frames.get("h"), frames.get("noise_var"), trace=trace)
    if "h" in frames:  # The tail of y is as long as the receiver takes the channel to be.
        y = pad(y, (0, receiver.estimator.length - frames["h"].shape[-1]))
    return receiver(y, trace=trace)


def word_of(receiver: TurboReceiver, frames: Mapping[str, Tensor]) -> Tensor:
    """The bits sent, in the code's order."""
    if frames.get("word") is not None:
        return frames["word"]
    return frames["bits"] if receiver.code is None else receiver.code.encode(frames["bits"])


def _resent(receiver: TurboReceiver, frames: Mapping[str, Tensor]) -> Tensor:
    """y with the same bits, channel and noise, but the receiver's points. Gradients reach them."""
    y = frames["y"]
    if "symbols" not in frames or "true_h" not in frames:
        warnings.warn(
            "these frames have no 'symbols' and 'true_h', so they cannot be sent again with the "
            "learned points: the transmitter stays as it was, and only the receiver's points move",
            stacklevel=1,
        )
        return y
    assert receiver.constellation is not None
    link: dict[str, Any] = {"interleaver": receiver.interleaver, "pilots": receiver.pilots}
    transmitter = Transmitter(None, receiver.constellation, **link)
    symbols = transmitter.modulate(word_of(receiver, frames), dtype=precision_of(y))
    change, taps = symbols - frames["symbols"], frames["true_h"]
    change = change[..., None, :] if receiver.layout.branches else change
    taps = taps if taps.ndim > y.ndim else taps[..., None, :]
    memory = taps.shape[-1] - 1
    return y + sum(taps[..., lag] * pad(change, (lag, memory - lag)) for lag in range(memory + 1))
