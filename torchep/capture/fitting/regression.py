"""Least squares of each row of samples on nearby symbols and on the rows before it.

Regressing on earlier rows whitens the noise (an ARX model). All candidate models are cut from one
Gram matrix, and the corrected Akaike criterion chooses among them, since it estimates how well a
model will predict the samples that follow the pilots.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

# White noise this far below the signal is assumed, so that exact or repeated samples stay solvable.
_FLOOR = 1e-9
MOST_FITTED_ROWS = 2**14  # More would gain under 0.1 dB, even on the longest channel.


class Orders(NamedTuple):
    """Row n depends on the symbols x[n − lag] for `lags`, and on `whitening` earlier rows."""

    lags: range
    whitening: int


class Fit(NamedTuple):
    """row[n] = constant + Σₚ row[n − 1 − p] @ feedback[p] + Σₗ x[n − lags[l]] taps[l] + error."""

    constant: np.ndarray  # [R]
    feedback: np.ndarray  # [whitening, R, R]
    taps: np.ndarray  # [L, R]
    whitener: np.ndarray  # [R, R]: error @ whitener is white with unit variance, on new samples too
    extra: np.ndarray  # [E, R]: the weights of further terms


class Regression:
    """Every model up to `largest`, on the rows for which all of its terms are known.

    Args:
        rows: [N, R] of unit power; its row n is row `first` + n of the recording.
        times: only these rows of the recording are fitted.
        extra: further terms [len(times), E] that every model has.
        doubt: for `symbols` that are posterior means, their errors' covariance [lags, lags]
            summed over the rows. The fit is then a step of expectation maximisation.
        floor: the power of white noise that the rows are taken to hold beyond their own.
    """

    def __init__(
        self,
        rows: np.ndarray,
        first: int,
        symbols: np.ndarray,
        largest: Orders,
        times: np.ndarray | None = None,
        extra: np.ndarray | None = None,
        doubt: np.ndarray | None = None,
        floor: float = 0.0,
    ) -> None:
        lags, order = largest
        if times is None:
            start = max(first + order, lags.stop - 1)
            times = np.arange(start, min(first + len(rows), len(symbols) + lags.start))
        self.times, self.count, self.width, self.largest = times, len(times), rows.shape[1], largest
        self.rows = rows[self.times - first]
        self.symbols = symbols[self.times[:, None] - np.array(lags)]
        past = rows[self.times[:, None] - first - np.arange(1, order + 1)]
        columns = [np.ones((self.count, 1)), *([] if extra is None else [extra])]
        self._fixed = sum(column.shape[1] for column in columns)
        columns += [past.reshape(self.count, order * self.width), self.symbols, self.rows]
        self._terms = np.hstack(columns)
        self._gram = self._terms.conj().T @ self._terms
        self._gram += _FLOOR * self.count * np.eye(len(self._gram))
        samples = np.r_[self._fixed : self._fixed + order * self.width, -self.width : 0]
        self._gram[samples, samples] += floor * self.count
        if doubt is not None:
            block = slice(-self.width - len(lags), -self.width)
            self._gram[block, block] += doubt
        self._is_complex = np.iscomplexobj(self._gram)

    def _columns(self, lags: range, whitening: int) -> np.ndarray:
        symbols = self._fixed + self.largest.whitening * self.width + np.array(lags, int)
        return np.concatenate(
            [
                np.arange(self._fixed + whitening * self.width),
                symbols - self.largest.lags.start,
                np.arange(-self.width, 0),
            ]
        )

    def _factor(self, lags: range, whitening: int) -> np.ndarray:
        columns = self._columns(lags, whitening)
        return np.linalg.cholesky(self._gram[np.ix_(columns, columns)]).conj().T

    def costs(self, lags: range, whitening: int) -> np.ndarray:
        """The criterion, in nats, for the models with the first 0, 1, … of `lags`."""
        # The last columns of the factor hold what each term explains of the rows.
        shared = self._fixed + whitening * self.width
        parts = self._factor(lags, whitening)[shared:, -self.width :]
        left = np.cumsum((parts.conj()[:, :, None] * parts[:, None, :])[::-1], 0)[::-1]
        terms = shared + np.arange(len(lags) + 1)
        spare = np.maximum(self.count - terms - self.width - (not self._is_complex), 1e-9)
        optimism = self.width * (self.count + terms) / spare
        total = np.linalg.slogdet(left[: len(lags) + 1])[1] + optimism
        return total * self.count / (1 if self._is_complex else 2)

    def best_lags(
        self, whitening: int, length: int | None = None, price: float = 0.0
    ) -> tuple[float, range]:
        """The lowest cost and its window around lag 0, of any or of a given `length`.

        Each lag must earn a `price`, in nats a row, on top of what the criterion asks.
        """
        low, high = self.largest.lags.start, self.largest.lags.stop
        if length is not None:
            starts = range(max(low, 1 - length), min(0, high - length) + 1)
            return self._best_placement(starts, length, whitening)
        stop = high
        for _ in range(2):
            costs = self.costs(range(stop - 1, low - 1, -1), whitening)[stop:]
            start = -int(np.argmin(costs + price * self.count * np.arange(len(costs))))
            costs = self.costs(range(start, high), whitening)[1 - start :]
            costs = costs + price * self.count * (np.arange(len(costs)) - start)
            stop = 1 + int(costs.argmin())
        return float(costs.min()), range(start, stop)

    def _best_placement(self, starts: range, length: int, whitening: int) -> tuple[float, range]:
        """Try the placements that hold the most energy of the largest model's taps."""
        lags = self.largest.lags
        weights = self._solve(self._factor(lags, whitening))[-len(lags) :]
        energy = np.append(0, np.sum(np.abs(weights) ** 2, 1).cumsum())
        first = np.array(starts) - lags.start
        cost, start = min(
            (float(self.costs(range(start, start + length), whitening)[-1]), int(start))
            for start in np.array(starts)[np.argsort(energy[first] - energy[first + length])[:8]]
        )
        return cost, range(start, start + length)

    def _solve(self, factor: np.ndarray) -> np.ndarray:
        terms = len(factor) - self.width
        return solve_triangular(factor[:terms, :terms], factor[:terms, terms:])

    def fit(self, orders: Orders) -> tuple[Fit, np.ndarray]:
        """The model of these orders, and its errors [count, R]."""
        factor, width = self._factor(*orders), self.width
        weights = self._solve(factor)
        errors = self.rows - self._terms[:, self._columns(*orders)[:-width]] @ weights
        terms, past = len(weights), orders.whitening * width
        # The errors on new samples exceed those on the fitted ones by Akaike's factor.
        inflation = (self.count + terms) / max(self.count - terms - width, 1)
        whitener = np.linalg.inv(factor[-width:, -width:]) * np.sqrt(self.count / inflation)
        extra, feedback, taps = np.split(weights[1:], np.array([0, past]) + self._fixed - 1)
        return Fit(weights[0], feedback.reshape(-1, width, width), taps, whitener, extra), errors
