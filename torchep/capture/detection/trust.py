"""Which symbols to trust: none after a slip may have happened, until something known confirms."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchep.capture.detection.reader import Equalized
from torchep.capture.detection.recurrence import Recurrence
from torchep.capture.detection.slips import Signs

_MOST_RISK = 0.01  # of a slip since the last confirmation
_MOST_HELD = 2**20  # symbols that wait for the next pilots


@dataclass
class Trust:
    """The state of one burst. Results wait here while later pilots could still refute them."""

    symmetry: int
    confirmed: int  # the symbol at which something known was last seen in its place
    risks: np.ndarray = field(default_factory=lambda: np.zeros(2))  # of phase and clock, since then
    turns: list[tuple[int, int]] = field(default_factory=list)  # from a symbol on, so many steps
    upright: int = 0  # recurrences that came as they were sent
    may_turn: bool = False  # the sender turns the pilots itself, as differential coding does
    _held: deque[tuple[int, Equalized]] = field(default_factory=deque)

    @property
    def is_anchored(self) -> bool:
        return bool(self.risks.sum() < _MOST_RISK)

    def steps(self, first: int, stop: int) -> np.ndarray:
        """By how many steps of the symmetry the tracker's symbols first…stop − 1 are turned."""
        steps = np.zeros(stop - first, int)
        for symbol, count in self.turns:
            steps[max(symbol - first, 0) :] = count
        return steps

    def turn(self, symbol: int, steps: int) -> None:
        """Note a slip of the phase, which is undone from this `symbol` on."""
        self.turns = [*(each for each in self.turns[-64:] if each[0] < symbol), (symbol, steps)]

    def judge(self, first: int, signs: Signs, recurrences: list[Recurrence]) -> np.ndarray:
        """Whether each symbol from `first` on is in step. Slips that pilots reveal are noted."""
        risks = np.maximum(signs.risks, signs.lost[:, None])
        trusted, start = np.zeros(len(risks), bool), 0
        for recurrence in [*recurrences, None]:
            stop = len(risks) if recurrence is None else max(recurrence.symbol - first, start)
            totals = self.risks + risks[start:stop].cumsum(0)
            trusted[start:stop] = totals.sum(1) < _MOST_RISK
            self.risks, start = totals[-1] if len(totals) else self.risks, stop
            if recurrence is not None:
                self._meet(recurrence, first, trusted[:stop], risks[:stop, 0])
        return trusted

    def _meet(self, found: Recurrence, first: int, trusted: np.ndarray, risks: np.ndarray) -> None:
        if found.steps == self.steps(found.symbol, found.symbol + 1)[0]:
            self.upright += self.is_anchored
        elif self.may_turn or (self.is_anchored and self.symmetry**self.upright < 8):
            self.may_turn = True
        else:
            if self.is_anchored:  # Nothing showed the slip, so it may lie anywhere.
                trusted[max(self.confirmed - first, 0) :] = False
                for start, part in self._held:
                    part.trusted[max(self.confirmed - start, 0) :] = False
            since = max(self.confirmed - first, 0)
            likeliest = (
                since + int(risks[since:].argmax()) if risks[since:].sum() > 0.5 else len(risks)
            )
            self.turn(first + likeliest, found.steps)
        if not self.may_turn:
            self.risks = np.array([0, 0 if found.on_time else self.risks[1]])
            self.confirmed = found.symbol

    def confirm(self, symbol: int) -> None:
        """A frame that ends at this `symbol` decoded, and would not have after a slip."""
        self.risks, self.confirmed = np.zeros(2), symbol

    def hold(self, first: int, part: Equalized) -> None:
        """Keep the result that begins at symbol `first` until it is safe to release."""
        self._held.append((first, part))

    def release(self, everything: bool) -> Iterator[Equalized]:
        """The results that nothing will refute any more."""
        while self._held:
            first, part = self._held[0]
            waits = (
                self.upright and not self.may_turn and first + len(part.trusted) > self.confirmed
            )
            if waits and not everything and self._held[-1][0] - first < _MOST_HELD:
                return
            yield self._held.popleft()[1]
