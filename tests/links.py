"""Frames for tests, made without the library's own generator."""

from typing import NamedTuple

import torch
from torch.nn.functional import pad

import torchep as ep

PROAKIS_C = torch.tensor([1.0, 2, 3, 2, 1], dtype=torch.float64) / 19**0.5
MILD = torch.tensor([0.8, 0.5j, -0.3 + 0.14j], dtype=torch.complex128)


class Frames(NamedTuple):
    bits: torch.Tensor
    y: torch.Tensor
    h: torch.Tensor
    noise_var: float

    @property
    def received(self):
        return self.y, self.h, self.noise_var


def convolve(symbols, h):
    length = h.shape[-1]
    return sum(pad(symbols * h[..., i, None], (i, length - 1 - i)) for i in range(length))


def send(
    code, constellation, h, ebn0_db, count, *, seed=0, dtype=torch.float32, symbols=None, **options
):
    generator = torch.Generator().manual_seed(seed)
    width = constellation.bits_per_symbol
    length, rate = (symbols * width, 1) if code is None else (code.k, code.rate)
    bits = torch.randint(0, 2, (count, length), generator=generator, dtype=torch.uint8)
    h = h.to(dtype.to_complex() if h.is_complex() else dtype)
    clean = convolve(ep.Transmitter(code, constellation, **options)(bits, dtype=dtype), h).detach()
    noise_var = 1 / (rate * width * 10 ** (ebn0_db / 10)) / (1 if clean.is_complex() else 2)
    noise = torch.randn(clean.shape, generator=generator, dtype=clean.dtype)
    return Frames(bits, clean + noise_var**0.5 * noise, h, noise_var)


def error_rate(decided, bits):
    assert decided.shape == bits.shape
    return (decided != bits).double().mean().item()
