"""Pilots that are sent again, found among the decided symbols."""

from typing import NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from torchep.capture.tracking.alphabet import Alphabet

_MOST_PILOTS = 128
_ALIKE = 0.85  # normalised correlation
_BEYOND_CHANCE = 24.0  # nats


class Recurrence(NamedTuple):
    """The pilots begin again at `symbol`, turned by so many `steps` of the symmetry."""

    symbol: int
    steps: int
    on_time: bool
    """They come when a regular spacing says so, which shows that no symbol was miscounted."""


class Recurrences:
    """Data can imitate short pilots, so those count only where they keep a regular spacing."""

    def __init__(self, pilots: np.ndarray, alphabet: Alphabet) -> None:
        self.alphabet, self.template = (
            alphabet,
            pilots[:_MOST_PILOTS] - pilots[:_MOST_PILOTS].mean(),
        )
        self.spacing, self._seen, self._last = 0, set[int](), 0
        self._searched = len(pilots)  # Matches that begin before this symbol have been reported.
        self._tail = np.empty(0)
        # Pilots that match themselves a few symbols on mark no place.
        own = np.abs(np.correlate(self.template, self.template, "full"))
        self._are_distinct = own[len(self.template) :].max() < 0.7 * own.max()

    def find(self, first: int, means: np.ndarray) -> list[Recurrence]:
        """The recurrences that end within the next soft symbols, which begin at `first`."""
        size = len(self.template)
        means, first = np.append(self._tail, means), first - len(self._tail)
        self._tail = means[1 - size :]
        if len(means) < size or not self._are_distinct:
            return []
        sums = oaconvolve(means, self.template[::-1].conj(), "valid")
        totals, powers = (np.append(0, each.cumsum()) for each in (means, np.abs(means) ** 2))
        energies = (
            powers[size:] - powers[:-size] - np.abs(totals[size:] - totals[:-size]) ** 2 / size
        )
        shares = np.abs(sums) ** 2 / (
            energies.clip(1e-6) * np.vdot(self.template, self.template).real
        )
        found = []
        for index in np.flatnonzero(shares > _ALIKE**2):
            symbol, alphabet = first + int(index), self.alphabet
            steps = np.angle(sums[index]) / (2 * np.pi) * alphabet.symmetry
            evidence = -size * alphabet.dimensions / 2 * np.log(max(1 - shares[index], 1e-3))
            is_sure = min(evidence, size * np.log(len(alphabet.points))) > _BEYOND_CHANCE
            if abs(steps - round(steps)) > 0.25:
                continue
            if not self.spacing:
                self.spacing = self._spacing(symbol, is_sure)
            on_time = self.spacing > 0 and symbol % self.spacing == 0
            if is_sure or on_time:
                found.append(Recurrence(symbol, round(steps) % alphabet.symmetry, on_time))
        return found

    def _spacing(self, symbol: int, is_sure: bool) -> int:
        """The spacing that this match and an earlier one both keep with the first pilots, or 0."""
        gap, self._last = symbol - self._last, symbol if is_sure else self._last
        if is_sure and gap < symbol and symbol % gap == 0:
            return gap
        if symbol < 2**16:
            self._seen.add(symbol)
        thirds = symbol % 3 == 0 and {symbol // 3, symbol // 3 * 2} <= self._seen
        return symbol // 3 if thirds else 0
