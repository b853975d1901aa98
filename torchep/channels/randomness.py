"""Random numbers addressed by row, so that a frame is the same in whichever batch it is drawn."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

# Rows that share a generator. Seeding one costs as much as a few thousand numbers.
_BLOCK = 64


class RandomRows:
    """Rows `first` … `first + count − 1` of the endless random tables that `key` names.

    Each call reads the next table, so calls must come in a fixed order. No global generator is
    read or changed.
    """

    def __init__(self, key: tuple[int | str, ...], first: int, count: int) -> None:
        self.key, self.first, self.count = key, first, count
        self._tables = 0

    def uniform(self, *shape: int) -> np.ndarray:
        """Return float64 [count, *shape] in [0, 1)."""
        return self._read(np.random.Generator.random, shape)

    def normal(self, *shape: int, is_complex: bool = False) -> np.ndarray:
        """Return float64 or circular complex128 [count, *shape], of mean 0 and variance 1."""
        if not is_complex:
            return self._read(np.random.Generator.standard_normal, shape)
        pairs = self.normal(*shape, 2)
        pairs *= math.sqrt(0.5)
        return pairs.view(np.complex128)[..., 0]

    def bits(self, length: int) -> np.ndarray:
        """Return uint8 [count, length] of 0 and 1."""
        octets = (self.uniform(-(-length // 32)) * 2**32).astype("<u4").view(np.uint8)
        return np.unpackbits(octets, axis=-1, count=length)

    def blocks(self) -> Iterator[tuple[slice, "RandomRows"]]:
        """Split the rows into parts that can be read apart at no cost, each with its place."""
        stop = self.first + self.count
        inner = range((self.first // _BLOCK + 1) * _BLOCK, stop, _BLOCK)
        for start, end in pairwise([self.first, *inner, stop] if self.count else []):
            part = RandomRows(self.key, start, end - start)
            part._tables = self._tables
            yield slice(start - self.first, end - self.first), part

    def _read(self, fill: Callable[..., object], shape: tuple[int, ...]) -> np.ndarray:
        self._tables += 1
        rows = np.empty((self.count, *shape))
        for place, part in self.blocks():
            block, skipped = divmod(part.first, _BLOCK)
            name = json.dumps([*self.key, self._tables, block]).encode()
            seed = int.from_bytes(hashlib.sha256(name).digest())
            generator = np.random.Generator(np.random.SFC64(seed))
            for _ in range(skipped):
                fill(generator, out=rows[place][:1])
            fill(generator, out=rows[place])
        return rows
