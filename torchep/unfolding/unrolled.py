"""A receiver as it runs in a training step: every round, at a fixed depth, on a proxy code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torchep.codes.interleaver import Interleaver
from torchep.presets import build_decoder
from torchep.protocols import Code, Decoder
from torchep.receiver import TurboReceiver


class Unrolled(nn.Module):
    """The parts that a receiver has during a training step. As a module they follow its device."""

    def __init__(self, receiver: TurboReceiver, proxy_code: Code | None, depth: int) -> None:
        super().__init__()
        if proxy_code is not None and not isinstance(proxy_code, Code):
            raise ValueError(f"proxy_code must be a code or None, got {proxy_code!r:.60}")
        self.code = receiver.code if proxy_code is None else proxy_code
        self.interleaver, self.early_exit = receiver.interleaver, False
        decoder: Decoder | None = receiver.decoder
        if self.code is not None and _has_its_codes_decoder(receiver):
            decoder = build_decoder(self.code, depth, getattr(decoder, "schedule", "flooding"))
            if hasattr(decoder, "early_stop"):
                decoder.early_stop = False
        elif proxy_code is not None:
            raise ValueError("proxy_code needs a receiver with a code, and that code's own decoder")
        self.decoder = decoder
        if proxy_code is not None and self.interleaver is not None:
            length = proxy_code.transmitted_length
            self.interleaver = Interleaver(length, seed=self.interleaver.seed)

    @contextmanager
    def applied_to(self, receiver: TurboReceiver) -> Iterator[TurboReceiver]:
        names = "code", "decoder", "interleaver", "early_exit"
        own = {name: getattr(receiver, name) for name in names}
        try:
            for name in names:
                _replace(receiver, name, getattr(self, name))
            yield receiver
        finally:
            for name, value in own.items():
                _replace(receiver, name, value)


def _replace(receiver: TurboReceiver, name: str, value: Any) -> None:
    if getattr(receiver, name) is not value:
        delattr(receiver, name)  # torch lets no plain object take the place of a module
        setattr(receiver, name, value)


def _has_its_codes_decoder(receiver: TurboReceiver) -> bool:
    code = receiver.code
    return code is not None and type(code.build_decoder()) is type(receiver.decoder)
