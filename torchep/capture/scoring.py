"""Error rates against what was really sent, counted part by part."""

from typing import Any

import numpy as np

from torchep.capture.channel import window
from torchep.capture.equalization import Equalization, Equalized
from torchep.capture.pilots import fitting_scales, nearest_labels
from torchep.simulation.intervals import mean_share

_BURST_SYMBOLS = 256  # Errors this far apart are taken as independent.


class _Counter:
    """Errors in independent units of `size` items, of which the last may be short."""

    def __init__(self, size: int) -> None:
        self.size, self.total = size, 0
        self.errors: list[np.ndarray] = []

    def add(self, wrong: np.ndarray) -> None:
        if wrong.size:
            starts = np.arange(0, wrong.size, self.size)
            self.errors.append(np.add.reduceat(wrong.ravel(), starts, dtype=np.int64))
            self.total += wrong.size

    def summary(self) -> dict[str, Any]:
        errors = np.concatenate(self.errors)
        shares = errors / self.size
        sums = shares.sum(), (shares**2).sum(), shares.max(), np.count_nonzero(shares)
        rate = mean_share(self.total / self.size, *map(float, sums))
        counts = {"errors": int(errors.sum()), "total": self.total}
        return {"rate": rate.value, "low": rate.low, "high": rate.high, **counts}


class Score:
    """Compares the output after the pilots with the truth, as far as both go.

    Args:
        symbols: all symbols sent, from the first pilot on, on any scale.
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

    def add(self, part: Equalized) -> None:
        """Count the next part."""
        first, self._symbols_seen = self._symbols_seen, self._symbols_seen + len(part.symbols)
        unit = _BURST_SYMBOLS if self.plan.code is None else self.plan.stride
        if self.symbols is not None and self.plan.pilots <= first < len(self.symbols):
            sent = window(self.symbols, first, min(self._symbols_seen, len(self.symbols)))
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
        self._counters.setdefault(name, _Counter(unit)).add(wrong)

    def summary(self) -> dict[str, dict[str, Any]]:
        """Each rate by name, with its 95% interval and its counts."""
        return {name: each.summary() for name, each in self._counters.items() if each.total}


def _truth_scale(symbols: np.ndarray, plan: Equalization) -> float:
    if len(symbols) <= plan.pilots:
        raise ValueError(
            f"truth must start with the {plan.pilots:,} pilots and go on past them, got "
            f"{len(symbols):,} symbols; pilot_count takes only the first of a file as pilots"
        )
    scales = fitting_scales("truth", symbols[plan.pilots :], plan.constellation)
    if not scales:
        raise ValueError("truth must hold points of the constellation, on any scale")
    if plan.pilots:
        pilots, start = plan.stream.channel.pilots, window(symbols, 0, plan.pilots)
        if np.vdot(pilots, start).real < 0.99 * np.linalg.norm(pilots) * np.linalg.norm(start):
            raise ValueError("truth must start with the pilots, but its first symbols differ")
    return scales[0]
