"""Random numbers addressed by row, so that a frame is the same in whichever batch it is drawn."""

import hashlib
import json
import math
from collections.abc import Callable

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

    def _read(self, fill: Callable[..., object], shape: tuple[int, ...]) -> np.ndarray:
        self._tables += 1
        rows = np.empty((self.count, *shape))
        row, stop = self.first, self.first + self.count
        while row < stop:
            block, skipped = divmod(row, _BLOCK)
            name = json.dumps([*self.key, self._tables, block]).encode()
            generator = np.random.Generator(
                np.random.SFC64(int.from_bytes(hashlib.sha256(name).digest()))
            )
            share = rows[row - self.first : (block + 1) * _BLOCK - self.first]
            for _ in range(skipped):
                fill(generator, out=share[:1])
            fill(generator, out=share)
            row += len(share)
        return rows
