"""Error rates against what was really sent, counted part by part."""

from typing import Any

import numpy as np

from torchep.capture.acquisition.pilots import fitting_scales, nearest_labels
from torchep.capture.channel import window
from torchep.capture.equalization import Equalization, Equalized
from torchep.simulation.intervals import mean_share

_BURST_SYMBOLS = 256  # Errors this far apart are taken as independent.
_UNSEEN_SYMBOLS = 8  # wrong in one event, beyond twice the most that was seen


class _Counter:
    """Errors in independent units of `size` items, of which the last may be short.

    The interval allows for a unit with `unseen` errors more than twice the most that one had.
    """

    def __init__(self, size: int, unseen: int) -> None:
        self.size, self.unseen, self.total = size, unseen, 0
        self.errors: list[np.ndarray] = []

    def add(self, wrong: np.ndarray) -> None:
        if wrong.size:
            # The last unit may have room left.
            starts = np.unique(
                np.append(0, np.arange(-self.total % self.size, wrong.size, self.size))
            )
            counts = np.add.reduceat(wrong.ravel(), starts, dtype=np.int64)
            if self.total % self.size:
                self.errors[-1][-1], counts = self.errors[-1][-1] + counts[0], counts[1:]
            self.errors += [counts] * bool(len(counts))
            self.total += wrong.size

    def summary(self) -> dict[str, Any]:
        errors = np.concatenate(self.errors)
        most = min(2 * int(errors.max()) + self.unseen, self.size)
        shares = errors / most
        sums = shares.sum(), (shares**2).sum(), shares.max(), np.count_nonzero(shares)
        estimate = mean_share(max(self.total / self.size, sums[0]), *map(float, sums))
        _, low, high = (each * most / self.size for each in estimate)
        rate = int(errors.sum()) / self.total
        counts = {"errors": int(errors.sum()), "total": self.total}
        return {"rate": rate, "low": min(low, rate), "high": max(high, rate), **counts}


class Score:
    """Compares the output after the pilots with the truth, as far as both go.

    Args:
        symbols: all symbols sent, from the first pilot on, on any scale. Those of one burst stand
            for every burst.
        bits: the messages [F, k].
    """

    def __init__(
        self, plan: Equalization, symbols: np.ndarray | None, bits: np.ndarray | None
    ) -> None:
        self.plan, self.symbols, self.bits = plan, symbols, bits
        self._symbols_seen = self._frames_seen = 0
        self._counters: dict[str, _Counter] = {}
        if symbols is not None:
            self._scale = _truth_scale(symbols, plan)
        self._burst = plan.symbols // len(plan.channels) if plan.has_bursts else None

    def add(self, part: Equalized) -> None:
        """Count the next part."""
        first, self._symbols_seen = self._symbols_seen, self._symbols_seen + len(part.symbols)
        unit = _BURST_SYMBOLS if self.plan.code is None else self.plan.stride
        place = first % self._burst if self._burst else first
        if self.symbols is not None and self._burst and len(self.symbols) < 2 * self._burst:
            first = place
        if self.symbols is not None and self.plan.pilots <= place and first < len(self.symbols):
            sent = window(self.symbols, first, min(first + len(part.symbols), len(self.symbols)))
            width = self.plan.constellation.bits_per_symbol
            labels = nearest_labels(sent * self._scale, self.plan.constellation)
            decided = part.llr.reshape(-1, width)[: len(sent)] > 0
            wrong = decided != (labels[:, None] >> np.arange(width)[::-1] & 1)
            self._count("symbol error rate", unit, wrong.any(1))
            name = "bit error rate" if self.plan.code is None else "codeword bit error rate"
            self._count(name, unit * width, wrong)
        if self.bits is not None:
            sent = self.bits[self._frames_seen :][: len(part.bits)]
            self._frames_seen += len(part.bits)
            wrong = part.bits[: len(sent)] != sent
            self._count("bit error rate", sent.shape[1], wrong)
            self._count("frame error rate", 1, wrong.any(1))

    def _count(self, name: str, unit: int, wrong: np.ndarray) -> None:
        # A frame fails as a whole. Without a code, an event of errors is a few symbols long.
        unseen = unit * _UNSEEN_SYMBOLS // _BURST_SYMBOLS if self.plan.code is None else unit
        self._counters.setdefault(name, _Counter(unit, unseen)).add(wrong)

    def summary(self) -> dict[str, dict[str, Any]]:
        """Each rate by name, with its 95% interval and its counts."""
        return {name: each.summary() for name, each in self._counters.items() if each.total}


def _truth_scale(symbols: np.ndarray, plan: Equalization) -> float:
    if len(symbols) <= plan.pilots:
        raise ValueError(
            f"truth must start with the {plan.pilots:,} pilots and go on past them, got "
            f"{len(symbols):,} symbols; pilot_count takes only the first of a file as pilots"
        )
    stop = plan.symbols // len(plan.channels) if plan.has_bursts else None
    scales = fitting_scales("truth", symbols[plan.pilots : stop], plan.constellation)
    if not scales:
        raise ValueError("truth must hold points of the constellation, on any scale")
    if plan.pilots:
        pilots, start = plan.channel.pilots, window(symbols, 0, plan.pilots)
        if np.vdot(pilots, start).real < 0.99 * np.linalg.norm(pilots) * np.linalg.norm(start):
            raise ValueError("truth must start with the pilots, but its first symbols differ")
    return scales[0]
