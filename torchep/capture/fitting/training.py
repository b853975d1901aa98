"""Rows with the symbols behind them, and the search for the orders that suit them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz

from torchep.capture.fitting.orders import LONGEST_CHOSEN_CHANNEL, best_orders, most_whitening
from torchep.capture.fitting.regression import Orders, Regression

_CONTEXT = 24  # symbols
_MOST_REPEATS = 16
_MOST_EXCESS = 0.4  # of the noise: what the taps' errors may add to it on random data


class Limits(NamedTuple):
    """The orders that the user fixed, and the longest channel that the receiver takes."""

    length: int | None = None
    whitening: int | None = None
    longest: int = LONGEST_CHOSEN_CHANNEL


@dataclass(frozen=True)
class Training:
    """Row n [N, W] is centred on symbol n, whose posterior has these `means` and `variances`."""

    rows: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    usable: np.ndarray
    correlation: np.ndarray
    """Of the means' errors, from lag 0 on."""
    floor: float = 0.0
    """The power of white noise that a fit adds to the rows' own."""

    @cached_property
    def _novel(self) -> np.ndarray:
        """False where the symbols have often run just so: more of them would teach nothing."""
        code = np.sin(np.arange(1, _CONTEXT + 1) ** 2)
        coarse = np.rint(4 * self.means.real) + np.pi * np.rint(4 * self.means.imag)
        contexts = np.convolve(coarse, code)[_CONTEXT // 2 :][: len(coarse)].round(6)
        order = np.argsort(contexts, kind="stable")
        novel = np.ones(len(order), bool)
        novel[order[:-_MOST_REPEATS]] = (
            contexts[order[:-_MOST_REPEATS]] != contexts[order[_MOST_REPEATS:]]
        )
        return novel

    def times(self, orders: Orders) -> np.ndarray:
        """The rows that can be fitted with these orders."""
        back, ahead = max(orders.lags.stop - 1, orders.whitening), -orders.lags.start
        times = np.arange(back, len(self.rows) - ahead)
        gaps = np.append(0, np.cumsum(~self.usable))
        return times[(gaps[times + ahead + 1] == gaps[times - back]) & self._novel[times]]

    def regression(
        self, largest: Orders, times: np.ndarray | None = None, extra: np.ndarray | None = None
    ) -> Regression:
        """All models up to `largest`, with what the symbols' doubt adds to them."""
        times = self.times(largest) if times is None else times
        lags = len(largest.lags)
        doubt = toeplitz(np.append(self.correlation, np.zeros(lags))[:lags])
        doubt = (doubt if np.iscomplexobj(self.rows) else doubt.real) * self.variances[times].sum()
        return Regression(self.rows, 0, self.means, largest, times, extra, doubt, self.floor)

    def choose(self, start: Orders, limits: Limits, least: range, price: float) -> Orders | None:
        """Search outwards from `start`; each lag must earn a `price`, in nats a row.

        None if the symbols cannot show even the `least` lags.
        """
        chosen, tried = None, None
        wanted = start.lags
        for _ in range(5):
            largest = self._largest(wanted, start.whitening, limits, least)
            if largest is None or largest == tried:
                break
            search, tried = self.regression(largest), largest
            start = best_orders(search, limits.length, limits.whitening, price)[1]
            lags = start.lags
            if limits.length is None:
                lags = range(min(lags.start, least.start), max(lags.stop, least.stop))
            if len(lags) > limits.longest and limits.length is None:
                lags = search.best_lags(start.whitening, limits.longest)[1]
            chosen = Orders(lags, start.whitening)
            wanted = self._with_far_paths(lags, search.fit(chosen)[1], search.times, price)
            inner = largest.lags.start < wanted.start and wanted.stop < largest.lags.stop
            if inner and 2 * start.whitening <= largest.whitening:
                break
        return chosen

    def _largest(self, wanted: range, order: int, limits: Limits, least: range) -> Orders | None:
        count = int(np.sum(self.usable & self._novel))
        whitening = limits.whitening
        if whitening is None:
            whitening = min(most_whitening(count, self.rows.shape[1]), 2 * order + 4)
        low, high = wanted.start - 2 + wanted.start // 4, wanted.stop + 3 + wanted.stop // 4
        fewest, most = len(least), min(count // 4, LONGEST_CHOSEN_CHANNEL)
        if limits.length is not None:
            fewest, most = limits.length, max(min(count // 2, 2 * limits.length - 1), limits.length)
            spare = max(most - high + low, 0)
            low, high = low - spare // 3, high + spare - spare // 3
        while True:
            span = max(min(high - low, most), fewest)
            first = -round(-low * (span - 1) / (high - low - 1))
            if limits.length is None:
                first = max(min(first, least.start), least.stop - span)
            largest = Orders(range(first, first + span), whitening)
            excess = self._excess(largest)
            if excess < _MOST_EXCESS or span == fewest:
                return largest if excess < 4 else None
            most = int(0.75 * span)

    def _excess(self, orders: Orders) -> float:
        """What a fit's errors would add to the noise on random data, as a share of it."""
        times = self.times(orders)
        if len(times) < len(orders.lags) + orders.whitening * self.rows.shape[1] + 4:
            return np.inf
        thinning = -(-len(times) // (16 * len(orders.lags) + 256)) | 1
        symbols = self.means[times[::thinning, None] - np.array(orders.lags)]
        symbols = symbols - symbols.mean(0)
        powers = np.linalg.eigvalsh(symbols.conj().T @ symbols) * thinning
        return float(np.sum(1 / powers.clip(1e-9)))

    def _with_far_paths(
        self, lags: range, errors: np.ndarray, times: np.ndarray, price: float
    ) -> range:
        """`lags`, widened to any symbols that still explain some of the `errors` [times, W]."""
        reach = min(len(times) // 4, LONGEST_CHOSEN_CHANNEL - len(lags))
        if len(times) < 48 or reach < 1:
            return lags
        size = fft.next_fast_len(len(self.rows) + LONGEST_CHOSEN_CHANNEL)
        placed = np.zeros((len(self.rows), errors.shape[1]), errors.dtype)
        placed[times] = np.linalg.qr(errors)[0]
        symbols = fft.fft(self.means * self.usable, size).conj()
        sums = fft.ifft(fft.fft(placed, size, axis=0) * symbols[:, None], axis=0)
        far = np.arange(lags.start - reach, lags.stop + reach)
        width = errors.shape[1]
        chance = (width + 4 * width**0.5 + 8) * (1 if np.iscomplexobj(errors) else 1.7)
        costs = price * len(times) * np.maximum(lags.start - far, far - lags.stop + 1).clip(0)
        clear = far[np.sum(np.abs(sums[far]) ** 2, 1) > chance + costs]
        return range(clear.min(initial=lags.start), clear.max(initial=lags.stop - 1) + 1)
