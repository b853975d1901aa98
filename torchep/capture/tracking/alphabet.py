"""A constellation as a tracker sees it: centred, of unit variance, and with its symmetry."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from torchep.capture.channel import tall_product
from torchep.kernels import tracking

_CLEAR = 5.0  # the points' spacing over the noise's deviation at a symbol error rate near 1%
_NOISES = 2 ** np.arange(-1, 5, 0.5)  # times that noise


class Alphabet:
    """`points` [M] are in the order of their labels; symbol = mean + scale·point."""

    def __init__(self, points: np.ndarray) -> None:
        self.given, self.mean, self.scale = points, points.mean(), float(points.std())
        self.points = self.standardised(points)
        self.dimensions = 2 if np.iscomplexobj(points) else 1
        self.width = len(points).bit_length() - 1
        self.bits = np.arange(len(points))[:, None] >> np.arange(self.width)[::-1] & 1
        parts = np.ones(len(points)), self.points.real, self.points.imag, np.abs(self.points) ** 2
        self._powers = np.stack(parts, 1)
        self._tree = KDTree(_plane(self.points))
        self.spacing = float(self._tree.query(_plane(self.points), 2)[0][:, 1].min())
        self.clear_noise = self.dimensions * (self.spacing / _CLEAR) ** 2
        # The most turns in a circle that map the points onto themselves.
        rings = np.unique(np.abs(self.points).round(3), return_counts=True)[1]
        orders = range(int(rings[-1]), 0, -1) if self.dimensions == 2 else (2, 1)
        self.symmetry = next(order for order in orders if self._repeats(2 * np.pi / order))
        # The width in phase of the well that holds a loop. QAM's ends long before the next turn.
        self.well = 2 * np.pi / self.symmetry
        if self.dimensions == 2:
            self.well = min(self.well, 1.8 * self.spacing / float(np.abs(self.points).max()))

    def _repeats(self, angle: float) -> bool:
        distances = self._tree.query(_plane(self.points * np.exp(1j * angle)))[0]
        return bool(distances.max() < 0.1 * self.spacing)

    def standardised(self, symbols: np.ndarray) -> np.ndarray:
        return (symbols - self.mean) / self.scale

    def turn(self, steps: np.ndarray) -> np.ndarray:
        """The factor for so many steps of the symmetry; real for real points."""
        factor = np.exp(2j * np.pi * steps / self.symmetry)
        return factor if self.dimensions == 2 else factor.real

    def labels(self, values: np.ndarray) -> np.ndarray:
        """The label of the point nearest to each of `values`."""
        return self._tree.query(_plane(values))[1]

    def decide(self, llr: np.ndarray) -> np.ndarray:
        """The labels [n] that `llr` [n, Q] favour."""
        return (llr > 0) @ (1 << np.arange(self.width)[::-1])

    def moments(self, llr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances [n] of symbols whose bits have these `llr` [n, Q]."""
        means, variances = self.points[self.decide(llr)], np.zeros(len(llr))
        doubtful = np.flatnonzero(np.abs(llr).min(1) < 12)
        for part in np.array_split(doubtful, 1 + len(doubtful) * len(self.points) // 2**20):
            odds = llr[part].clip(-50, 50).astype(float)
            chances = np.exp(tall_product(odds, self.bits.T) - odds.clip(0).sum(1, keepdims=True))
            total, real, imag, power = tall_product(chances, self._powers).T
            means[part] = (real + 1j * imag if self.dimensions == 2 else real) / total
            variances[part] = power / total - np.abs(means[part]) ** 2
        return means, variances.clip(0)

    def log_density(self, values: np.ndarray, noise: float) -> np.ndarray:
        """Of `values` [n], if they are random points in noise of that variance."""
        result, precision = np.empty(len(values)), self.dimensions / (2 * noise)
        tracking.log_mixture(values.astype(complex), self.points.astype(complex), precision, result)
        return result + self.dimensions / 2 * np.log(precision / np.pi) - np.log(len(self.points))

    def efficiency(self, variance: np.ndarray) -> np.ndarray:
        """What soft symbols of this mean `variance` [n] say of phase, delay and gain [n, 3].

        It is a share of the Fisher information that known symbols give, and 0 if next to nothing.
        """
        variances, shares = self._efficiencies
        found = np.stack([np.interp(variance, variances, each) for each in shares.T], -1)
        return found * (found > 0.06)

    def efficiency_in_noise(self, noise: float) -> np.ndarray:
        """The same [3], for symbols that are decided in noise of this variance."""
        noises = np.append(0, self.clear_noise * _NOISES)
        return self.efficiency(np.interp([noise], noises, self._efficiencies[0]))[0]

    @cached_property
    def _efficiencies(self) -> tuple[np.ndarray, np.ndarray]:
        random, count = np.random.default_rng(0), max(2**15 // len(self.points), 256)
        sent = random.choice(self.points, count)
        unit = random.normal(size=(count, 2)) @ [1, 1j * (self.dimensions - 1)]
        unit /= np.sqrt(np.mean(np.abs(unit) ** 2))
        table = [np.array([0.0, 1, 1, 1])]
        for noise in self.clear_noise * _NOISES:
            values = sent + np.sqrt(noise) * unit
            errors = values[:, None] - self.points
            chances = softmax(-(np.abs(errors) ** 2) * self.dimensions / (2 * noise), axis=1)
            means = chances @ self.points
            scores = np.sum(chances * self.points.conj() * errors, 1) * np.sqrt(
                self.dimensions / noise
            )
            power = np.mean(np.abs(means) ** 2)
            variance = np.mean(chances @ np.abs(self.points) ** 2) - power
            phase = np.mean(scores.imag**2) if self.dimensions == 2 else power
            delay = power * (1 - variance / noise)
            table.append(np.array([variance, phase, delay, np.mean(scores.real**2)]))
        columns = np.array(table)
        return columns[:, 0], np.minimum.accumulate(columns[:, 1:].clip(0, 1))


def _plane(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], -1)
