"""The channel that a tracker follows: white rows, their taps, and a feedback equalizer for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from torchep.capture.channel import tall_product
from torchep.capture.fitting.regression import Fit, Orders
from torchep.capture.fitting.training import Training

_SLOPE_ROWS = 2048
_DRIFT = 0.03  # of the noise: taps that change by less are taken as fixed
_FLOOR = 0.03  # of the noise in the signal's band


class White(NamedTuple):
    """Σₚ row[n − p] @ whitener[p] − bias = Σₗ x[n + lead − l] (taps[0, l] + t·taps[1, l]) + noise.

    The noise is white with unit variance, and t runs from −1 to 1 over the rows that were fitted.
    """

    whitener: np.ndarray  # [order + 1, W, W]
    bias: np.ndarray  # [W]
    taps: np.ndarray  # [2, L, W]

    def filtered(self, rows: np.ndarray) -> np.ndarray:
        """The whitener's output for `rows` [n, W], with the bias still in it."""
        total = tall_product(rows, self.whitener[0])
        for lag, part in enumerate(self.whitener[1:], 1):
            total[lag:] += tall_product(rows[:-lag], part)
        return total

    def strong_branches(self, count: int) -> np.ndarray:
        """The rotation [W, R] into those branches that hold more than a fit's own noise."""
        taps = self.taps.reshape(-1, self.taps.shape[-1])
        _, gains, directions = np.linalg.svd(taps, full_matrices=False)
        phantom = np.sqrt(self.taps.shape[1:]).sum() ** 2 / count
        return directions[: max(1, int(np.sum(gains**2 > phantom)))].conj().T


@dataclass(frozen=True)
class Model:
    """All that follows from one fit. Its symbols have zero mean and unit variance."""

    orders: Orders
    white: White
    count: int  # rows fitted
    centre: float  # the row at which t = 0
    rate: float  # of t, by the row; 0 if the taps are fixed
    responses: np.ndarray  # [2, 3, L, W]: the taps' derivatives in phase, delay and gain
    forward: np.ndarray  # [2, D, W]: the equalizer's weights, which vary as the taps do
    output_noise: float  # the variance at the equalizer's output
    correlation: np.ndarray  # of the errors in soft symbols
    spill: float  # the power that such errors, of unit variance, leave in a row
    noise_share: float  # of the rows' power
    signal_energy: float  # of a row
    floor: float  # the white noise that the fit assumed beyond the rows' own

    def fill(self, rotation: np.ndarray | None = None) -> float:
        """The noise power that is really there in the white columns, or in some branches."""
        whitener = self.white.whitener if rotation is None else self.white.whitener @ rotation
        return max(1 - self.floor * _energy(whitener) / whitener.shape[-1], 0.1)

    @property
    def needed_floor(self) -> float:
        """For the next fit. A whitener would magnify what a loop's jitter puts in empty bands."""
        floor = _FLOOR * self.signal_energy / max(_energy(self.white.taps[0]), 1)
        is_singular = floor * _energy(self.white.whitener) > 4 * _FLOOR * len(self.white.bias)
        return floor * is_singular

    @property
    def lead(self) -> int:
        return -self.orders.lags.start

    @property
    def length(self) -> int:
        return len(self.orders.lags)

    @property
    def faint_lead(self) -> int:
        """How many of the first taps together hold far less than the noise."""
        energies = np.sum(np.abs(self.white.taps[0, : self.lead]) ** 2, 1)
        return int(np.sum(energies.cumsum() < 0.4))

    @property
    def spread(self) -> float:
        """By what factor the equalizer falls short of the matched filter's bound."""
        return self.output_noise * _energy(self.white.taps[0])

    @property
    def excess(self) -> float:
        """What the fit's own errors add to the noise, as a share of it."""
        return (self.length + self.orders.whitening * len(self.white.bias)) / self.count

    @property
    def margin(self) -> int:
        """The symbols on either side of a stretch that are detected only for its sake."""
        # Near a null in the spectrum, what is unknown at an edge reaches far.
        return 32 * -(-(self.length + max(self.length, 224 if self.spread > 4 else 48)) // 32)


def whiten(fit: Fit, count: int, slopes: np.ndarray | None = None) -> White:
    """`fit` in white noise. Few rows show the noise's covariance badly, so it is made rounder."""
    width = len(fit.constant)
    terms = 1 + len(fit.extra) + len(fit.feedback) * width + len(fit.taps)
    factor = np.linalg.inv(fit.whitener)
    covariance = factor.conj().T @ factor * max(count - terms - width, 1) / max(count - terms, 1)
    rounding = min(2 * (width / (count - terms)) ** 2, 1) if width > 1 else 0
    covariance += rounding * (np.trace(covariance).real / width * np.eye(width) - covariance)
    covariance *= (count - terms) / max(count - terms - (1 - rounding) * width, (count - terms) / 2)
    scale = np.linalg.inv(np.linalg.cholesky(covariance).conj().T)
    taps = np.stack([fit.taps, np.zeros_like(fit.taps) if slopes is None else slopes])
    whitener = np.concatenate([np.eye(width)[None], -fit.feedback])
    return White(whitener @ scale, fit.constant @ scale, taps @ scale)


def fit_model(
    data: Training, orders: Orders, first: int, turned: np.ndarray, later: np.ndarray | None
) -> tuple[Model, np.ndarray, np.ndarray]:
    """Fit `data`, whose row 0 is row `first`. Also return the white errors, and their rows.

    `turned` and `later` are the derivatives in phase and delay of the last of its rows.
    """
    times = data.times(orders)
    search = data.regression(orders, times)
    fit, errors = search.fit(orders)
    white, centre, rate = whiten(fit, len(times)), float(times.mean()), 0.0
    sloped = ((times - centre) / (np.sqrt(3) * times.std()))[:, None] * search.symbols
    skipped = len(data.rows) - len(turned)
    late = times >= skipped + (orders.whitening if skipped else 0)
    places = times[late] - skipped
    responses = _responses(white, search.symbols[late], places, turned, later)
    slopes = _regressed(errors @ white.whitener[0], sloped)
    if _drifts(_beyond_the_path(slopes, responses[0]), len(times)):
        fit, errors = data.regression(orders, times, sloped).fit(orders)
        white, rate = whiten(fit, len(times), fit.extra), 1 / (np.sqrt(3) * times.std())
        responses = _responses(
            white, np.hstack([search.symbols, sloped])[late], places, turned, later
        )
        responses[1, 2] = white.taps[1] = _beyond_the_path(white.taps[1], responses[0])

    forward, output_noise = _equalizer(white, len(times), -orders.lags.start, bool(rate))
    power = np.sum(np.abs(np.fft.fft(white.taps[0], 4 * len(fit.taps) + 32, axis=0)) ** 2, 1)
    spectrum = 1 / (1 + power * min(1, 30 / power.mean()))
    spectrum /= spectrum.mean()
    noise_share = _noise_share(search.rows, search.symbols)
    model = Model(
        orders=orders,
        white=white,
        count=len(times),
        centre=first + centre,
        rate=rate,
        responses=responses,
        forward=forward,
        output_noise=output_noise,
        correlation=_tapered(np.fft.ifft(spectrum)[: len(power) // 2]),
        spill=float(np.mean(power * spectrum)),
        noise_share=noise_share,
        signal_energy=(1 - noise_share) * float(search.rows[-512:].var(0).sum()),
        floor=data.floor,
    )
    return model, errors @ white.whitener[0], times


def slope_rows(count: int, drifting: bool) -> int:
    """Of `count` rows, how many of the last are enough to show the derivatives."""
    return count if drifting else min(count, _SLOPE_ROWS)


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def _tapered(correlation: np.ndarray) -> np.ndarray:
    """A triangular taper keeps the matrix of a shortened correlation positive."""
    return correlation * (1 - np.arange(len(correlation)) / len(correlation))


def _noise_share(rows: np.ndarray, symbols: np.ndarray) -> float:
    rows, symbols = rows[-512:] - rows[-512:].mean(0), symbols[-512:] - symbols[-512:].mean(0)
    return _energy(rows - symbols @ _regressed(rows, symbols)) / _energy(rows)


def _regressed(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    gram = terms.conj().T @ terms + 1e-6 * np.eye(terms.shape[1])
    return np.linalg.solve(gram, terms.conj().T @ values)


def _responses(
    white: White,
    terms: np.ndarray,
    places: np.ndarray,
    turned: np.ndarray,
    later: np.ndarray | None,
) -> np.ndarray:
    """The derivatives are fitted like the taps: a formula would need the pulse's shape."""
    terms = terms - terms.mean(0)

    def fitted(rows: np.ndarray) -> np.ndarray:
        found = _regressed(white.filtered(rows)[places], terms).reshape(-1, *white.taps.shape[1:])
        return np.pad(found, [(0, 2 - len(found)), (0, 0), (0, 0)])

    phase = 1j * white.taps if np.iscomplexobj(turned) else fitted(turned)
    delay = np.zeros_like(phase) if later is None else fitted(later)
    for other in (phase, white.taps):  # What else can explain says nothing of the clock.
        delay -= other * np.vdot(other[0], delay[0]).real / (_energy(other[0]) + 1e-300)
    # Nor do constant symbols, though the fit's errors would make them seem to.
    profile = np.sum(np.abs(white.taps[0]) ** 2, 1, keepdims=True)
    delay -= delay.sum(1, keepdims=True) * profile / profile.sum()
    return np.stack([phase, delay, white.taps], 1)


def _beyond_the_path(slopes: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Taps that could also stand for phase, delay or gain would run away against the path."""
    for each in responses:
        slopes = slopes - each * np.vdot(each, slopes).real / (_energy(each) + 1e-300)
    return slopes


def _drifts(slopes: np.ndarray, count: int) -> bool:
    """Whether taps that change so over `count` rows explain enough of them, beyond chance."""
    explained, chance = _energy(slopes) * count / 3, slopes.size
    return (
        count >= 8 * len(slopes) + 32 and explained > 2 * chance + 6 * chance**0.5 + _DRIFT * count
    )


def _equalizer(white: White, count: int, lead: int, drifts: bool) -> tuple[np.ndarray, float]:
    """The forward weights of the unbiased MMSE decision-feedback equalizer, and its noise."""
    rotation = white.strong_branches(count)
    length, branches = white.taps.shape[1], rotation.shape[1]
    depth, weights, noises = min(2 * length + 4, lead + 48), list[np.ndarray](), []
    for time in (-1, 1) if drifts else (0,):
        taps = np.pad((white.taps[0] + time * white.taps[1]) @ rotation, [(0, 2 * depth), (0, 0)])
        lags = np.arange(depth)[:, None] - np.arange(depth)  # The negative ones meet the padding.
        columns = taps[lags].transpose(0, 2, 1).reshape(depth * branches, depth)
        undecided = columns[:, 1:] @ columns[:, 1:].conj().T
        factor = np.linalg.cholesky(undecided + np.eye(len(columns)))
        white_column = solve_triangular(factor, columns[:, 0], lower=True)
        ratios = np.cumsum(np.abs(white_column) ** 2)[branches - 1 :: branches]
        if not weights:  # Each further row delays the loops, so stop where little is gained.
            depth = max(int(np.argmax(ratios >= 0.98 * ratios[-1])), lead) + 1
        size, ratio = depth * branches, max(ratios[depth - 1], 1e-6)
        found = solve_triangular(factor[:size, :size], white_column[:size], lower=True, trans="C")
        weights.append(found.conj().reshape(depth, branches) @ rotation.T / ratio)
        noises.append(1 / ratio)
    return np.stack([weights[-1] + weights[0], weights[-1] - weights[0]]) / 2, float(
        np.mean(noises)
    )
