"""A closer look at a peak: carrier and clock along all the pilots, and whether they are there."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import gammaincc

from torchep.capture.acquisition.correlation import Peak, matched, whitened
from torchep.capture.frontend.baseband import DELAY, GAIN, PHASE, Baseband, View

_FASTEST_CLOCK = 0.0065


class Sighting(NamedTuple):
    """The pilots, as they were found."""

    view: View
    path: np.ndarray  # [pilots, 3]
    evidence: float
    """−log of the probability that unrelated symbols would match as well."""
    share: float
    """Of the pilots' power, what a short equalizer recovers."""

    @property
    def time(self) -> float:
        """Of the first pilot, in symbols from the start of the recording."""
        return self.view.origin / self.view.baseband.period + self.path[0, DELAY]


def verify(
    baseband: Baseband, pieces: np.ndarray, index: int, peak: Peak, conjugate: bool, count: int
) -> Sighting:
    """Follow the `pieces` [C, n] of `count` pilots outwards from the `peak` of piece `index`."""
    size, step = pieces.shape[1], 4 if baseband.is_oversampled else 1
    drift = _FASTEST_CLOCK * pieces.size * (baseband.is_oversampled and len(pieces) > 1)
    reach = 3 + int(drift)
    origin = (peak.time - index * size) * baseband.period
    spin = 2 * np.pi * peak.frequency
    view = View(baseband, origin, step, baseband.offset_near(origin), conjugate, spin)
    path = np.zeros((pieces.size + 2 * reach + 1, 3))
    path[:, PHASE] = spin * np.arange(-reach, pieces.size + reach + 1)
    rows = view.rows(-reach, path)
    samples = whitened(matched(rows, step))
    # around[c, d, a, k]: symbol k of piece c at antenna a, if the piece is d samples late.
    around = sliding_window_view(samples, (size - 1) * step + 1, axis=0)[..., ::step]
    starts = (np.arange(len(pieces)) * size + reach) * step + step // 2
    centred = pieces - pieces.mean(1, keepdims=True)

    late = np.arange(-(reach - 2) * step, (reach - 2) * step + 1)
    sums = np.einsum("cdak,ck->cda", around[starts[:, None] + late], centred.conj())
    shift, clock = _best_line(np.sum(np.abs(sums) ** 2, -1), index, step, size, drift)
    starts = starts + np.rint(shift + clock * step * size * (np.arange(len(pieces)) - index))
    starts = starts.astype(int)

    times, phases, turn = np.arange(count), np.zeros(count), 0.0
    middles = (np.arange(len(pieces)) + 0.5) * size - 0.5
    if baseband.is_complex:
        turn, angles = _carrier(around[starts] * centred.conj()[:, None], middles)
        phases = np.interp(times, middles, angles) + (spin + turn) * times
    derotation = np.exp(-1j * turn * np.arange(size))
    spacings = [[0], [-step, 0, step], range(-2 * step, 2 * step + 1, max(step // 2, 1))]
    fits = [
        _explained(around[starts[:, None] + np.array(each)] * derotation, centred, baseband)
        for each in spacings
        if len(each) == 1 or 6 * len(each) * baseband.antennas <= size
    ]
    evidence, share = max(fits)
    path = np.zeros((count, 3))
    path[:, PHASE] = phases - phases[0]
    path[:, DELAY] = clock * times
    path[:, GAIN] = np.log(max(np.sqrt(np.mean(np.abs(rows[reach:-reach]) ** 2)), 1e-150))
    origin += (shift / step - clock * middles[index]) * baseband.period
    # Where nothing drifts, whole samples spare the recording all interpolation.
    origin = round(origin) if baseband.period % 1 == 0 else origin
    view = View(baseband, origin, min(step, 2), view.offset, conjugate, spin + turn)
    return Sighting(view, path, evidence, share)


def _best_line(
    powers: np.ndarray, index: int, step: int, size: int, drift: float
) -> tuple[int, float]:
    """The shift of piece `index` in samples, and the clock's offset, that collect most `powers`."""
    count, middle = len(powers), powers.shape[1] // 2
    lines = int(4 * drift)
    clocks = np.arange(-lines, lines + 1) / (4 * count * size)
    shifts = np.arange(-(step // 2), step // 2 + 1)
    late = np.rint(clocks[:, None] * step * size * (np.arange(count) - index)).astype(int)
    places = (middle + shifts[:, None, None] + late).clip(0, 2 * middle)
    totals = powers[np.arange(count), places].sum(-1)
    totals[:, lines] *= 1.03  # Most clocks are nearly right.
    shift, line = np.unravel_index(totals.argmax(), totals.shape)
    return int(shifts[shift]), float(clocks[line])


def _carrier(products: np.ndarray, middles: np.ndarray) -> tuple[float, np.ndarray]:
    """Radians a symbol of `products` [C, A, n], and the phase of each piece beyond that."""
    size = products.shape[-1]
    padded = fft.next_fast_len(32 * size)
    spectrum = np.sum(np.abs(fft.fft(products, padded)) ** 2, (0, 1))
    frequencies = fft.fftfreq(padded)
    turn = 2 * np.pi * frequencies[np.argmax(spectrum * (np.abs(frequencies) < 0.75 / size))]
    times = middles[:, None, None] + np.arange(size) - (size - 1) / 2
    sums = np.sum(products * np.exp(-1j * turn * times), -1)
    sums = sums @ sums[np.linalg.norm(sums, axis=1).argmax()].conj()
    seen = np.abs(sums) >= 0.2 * np.abs(sums).max()
    angles = np.unwrap(np.angle(sums[seen]))
    slope = np.polyfit(middles[seen], angles, 1)[0] if seen.sum() > 1 else 0.0
    return turn + slope, np.interp(middles, middles[seen], angles - slope * middles[seen])


def _explained(terms: np.ndarray, pieces: np.ndarray, baseband: Baseband) -> tuple[float, float]:
    """Regress each of `pieces` [C, n] on its samples [C, ..., n]: the evidence, and the share.

    This way round, the chance of a good fit does not depend on the noise's colour or on a tone.
    """
    terms = terms.reshape(len(pieces), -1, pieces.shape[1])
    dimensions = 2 if np.iscomplexobj(pieces) else 1
    if dimensions == 1:
        terms = np.hstack([terms.real, terms.imag]) if baseband.is_complex else terms.real
    terms = terms - terms.mean(-1, keepdims=True)
    gram, cross = terms.conj() @ terms.mT, terms.conj() @ pieces[..., None]
    width, size = terms.shape[1:]
    floor = 1e-6 * np.trace(gram, axis1=1, axis2=2).real / width + 1e-18
    weights = np.linalg.solve(gram + floor[:, None, None] * np.eye(width), cross)
    energies = np.sum(np.abs(pieces) ** 2, 1)
    shares = (np.sum(cross.conj() * weights, (1, 2)).real / (energies + 1e-12)).clip(0, 0.999)
    # Bartlett's statistic, which chance makes a gamma variable.
    total = -np.log1p(-shares).sum() * (size - 2 - width / 2) * dimensions / 2
    shape = len(pieces) * width * dimensions / 2
    tail = gammaincc(shape, max(total, 0))
    evidence = -np.log(tail) if tail > 1e-250 else total - shape - shape * np.log(total / shape)
    share = (shares @ energies / energies.sum() - width / size) / (1 - width / size)
    return float(evidence), float(share)
