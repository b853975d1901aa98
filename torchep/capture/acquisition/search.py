"""Finding the pilots over delay and frequency, once or at the start of every burst."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchep.capture.acquisition.correlation import scan
from torchep.capture.acquisition.verification import Sighting, verify
from torchep.capture.frontend.baseband import GAIN, Baseband

WIDEST_OFFSET = 0.055  # cycles a symbol
MOST_SEARCHED_PILOTS = 4096
_PIECE = 64  # symbols, over which neither the clock nor phase noise matters
_WEAK_PIECE = 512
_SECOND_TRY_SYMBOLS = 2**19


class _Attempt(NamedTuple):
    baseband: Baseband
    pieces: np.ndarray  # [C, n]
    index: int  # type: ignore[assignment]
    widest: float
    stop: float


def least_evidence(symbols: float, pilots: np.ndarray) -> float:
    """What chance does not reach in so many symbols. Few pilots cannot afford a wide margin."""
    margin = 1.5 * (1 + np.iscomplexobj(pilots)) + 0.5 * (len(pilots) - 13)
    return float(np.log(2 * max(symbols, 500)) + min(margin, 12))


def find_first(baseband: Baseband, pilots: np.ndarray, quick: bool = False) -> list[Sighting]:
    """The first good sighting, since a generator may send the pilots again; then its rivals."""
    found, least = _search(baseband, pilots, None, quick)
    whole = [each for each in found if each.time > -2] or found
    if not whole:
        return []
    best = max(whole, key=lambda each: each.evidence)
    # Data can resemble a short preamble, but hardly as well as the preamble itself.
    enough = min(0.7 * best.evidence, 2 * least + 10)
    return [each for each in whole if each.share >= 0.6 * best.share and each.evidence >= enough]


def find_all(baseband: Baseband, pilots: np.ndarray, symbols: int) -> list[Sighting]:
    """The sightings that begin bursts of so many `symbols`, in order and without overlap."""
    found, sure = _search(baseband, pilots, symbols, quick=False)
    found = [each for each in found if each.time > -2]
    if not found:
        return []
    typical = _without_overlap([each for each in found if each.evidence > sure] or found, symbols)
    evidence, share = np.median([each[2:] for each in typical], 0)
    least = min(0.6 * evidence, sure + 4)
    found = [each for each in found if each.evidence > least and each.share > share / 2]
    return _without_overlap(found, symbols)


def _search(
    baseband: Baseband, pilots: np.ndarray, burst: int | None, quick: bool
) -> tuple[list[Sighting], float]:
    """The sightings of the best attempt, and the evidence that chance does not reach."""
    end = baseband.length / baseband.period
    best, highest, least = [], 0.0, least_evidence(end, pilots)
    for attempt in _attempts(baseband, pilots[:MOST_SEARCHED_PILOTS], quick):
        found = _either_way(attempt._replace(stop=end) if burst else attempt, pilots, burst)
        evidence = max((each.evidence for each in found), default=0.0)
        if evidence > 1.3 * highest:
            best, highest = found, evidence
        if highest > 1.5 * least:  # A find that only just beats chance must face the others.
            break
    return best, least


def _attempts(baseband: Baseband, pilots: np.ndarray, quick: bool) -> Iterator[_Attempt]:
    """The usual search first; then those for a cut preamble, a weak signal or a mirrored file."""
    end = baseband.length / baseband.period
    shorter = min(end, _SECOND_TRY_SYMBOLS)

    def cut(size: int) -> np.ndarray:
        count = max(1, round(len(pilots) / max(size, 6 * baseband.antennas)))
        return pilots[: len(pilots) // count * count].reshape(count, -1)

    pieces = cut(_PIECE)
    # A run of constant or alternating symbols has a line in its spectrum, and no sharp delay.
    lines = np.abs(np.fft.fft(pieces, 4 * pieces.shape[1])).max(1) / np.linalg.norm(
        pieces, axis=1
    ).clip(1e-9)
    index = int(np.argmax(lines <= 1.4 * lines.min()))
    yield _Attempt(baseband, pieces, index, WIDEST_OFFSET, end)
    if quick:
        return
    if baseband.rates.carrier and np.iscomplexobj(baseband.samples):
        mirrored = Baseband(
            baseband.samples, replace(baseband.rates, carrier=-baseband.rates.carrier)
        )
        yield _Attempt(mirrored, pieces, index, WIDEST_OFFSET, shorter)
    if index < len(pieces) - 1:
        yield _Attempt(baseband, pieces, len(pieces) - 1, WIDEST_OFFSET, shorter)
    if len(pieces) > 1:
        yield _Attempt(baseband, cut(_WEAK_PIECE), 0, WIDEST_OFFSET, shorter / 4)
        yield _Attempt(baseband, pilots[None], 0, 1 / len(pilots), end)


def _either_way(attempt: _Attempt, pilots: np.ndarray, burst: int | None) -> list[Sighting]:
    """The sightings as the recording is, or with I and Q swapped if they are clearly better so."""
    found = _sightings(attempt, pilots, burst, conjugate=False)
    best = max((each.evidence for each in found), default=0.0)
    if not np.iscomplexobj(pilots) or not attempt.baseband.is_complex:
        return found
    if best > 2 * least_evidence(attempt.stop, pilots):
        attempt = attempt._replace(stop=min(attempt.stop, found[0].time + 4 * len(pilots) + 1000))
    mirrored = _sightings(attempt, pilots, burst, conjugate=True)
    return mirrored if any(each.evidence > 1.3 * best for each in mirrored) else found


def _sightings(
    attempt: _Attempt, pilots: np.ndarray, burst: int | None, conjugate: bool
) -> list[Sighting]:
    """In order of time. There are none unless one of them is beyond chance."""
    baseband, pieces, index, widest, stop = attempt
    count = min(len(pilots), MOST_SEARCHED_PILOTS)
    least = least_evidence(stop, pilots)
    most = 12 + len(pieces) // 2 + int(2 * min(stop, 2**15) / burst if burst else 0)
    noise = baseband.antennas + (9 if baseband.is_complex else 15)
    found: list[tuple[float, Sighting]] = []
    for end, peaks in scan(baseband, pieces[index], widest, conjugate, stop, most):
        top = max((peak.share for peak in peaks), default=0.0)
        # Noise makes peaks too. Of those that it could have made, only the highest are examined.
        for rank, peak in enumerate(sorted(peaks, key=lambda peak: -peak.share)):
            stands_out = peak.share * pieces.shape[1] > min(noise, pieces.shape[1] / 3)
            if peak.share > 0.35 * top and (stands_out or rank < 3):
                sighting = verify(baseband, pieces, index, peak, conjugate, count)
                if sighting.evidence > (least - 6 if burst else least):
                    found.append((peak.share, sighting))
        clear = (each for _, each in found if each.share > 0.5 and each.evidence > 2 * least)
        if not burst and any(-2 < each.time < end - 2 * count for each in clear):
            break
    if not any(each.evidence > least for _, each in found):
        return []
    # Pilots that repeat within themselves also match a period early or late, only less well.
    best = max(found, key=lambda each: each[1].evidence)[0]
    sightings = [each for share, each in found if share > 0.35 * best]
    kept: list[Sighting] = []
    times: list[float] = []
    for each in sorted(sightings, key=lambda each: -each.evidence):
        place = bisect_right(times, each.time)
        if all(
            abs(each.time - time) > 0.9 * count for time in times[max(place - 1, 0) : place + 1]
        ):
            kept.insert(place, each)
            times.insert(place, each.time)
    return kept


def _without_overlap(sightings: list[Sighting], symbols: int) -> list[Sighting]:
    """The choice with the most evidence: what matches inside a burst is only data."""
    times = [each.time for each in sightings]
    totals, earlier = [0.0], []
    for index, each in enumerate(sightings):
        earlier.append(min(bisect_right(times, each.time - 0.99 * symbols + 1), index))
        totals.append(max(totals[-1], totals[earlier[-1]] + each.evidence * _filled(each, symbols)))
    chosen, index = [], len(sightings)
    while index:
        if totals[index] > totals[index - 1]:
            chosen.append(sightings[index - 1])
            index = earlier[index - 1]
        else:
            index -= 1
    return chosen[::-1]


def _filled(sighting: Sighting, symbols: int) -> float:
    """Near 1 if the power lasts to the burst's end, as it seldom does after a false start."""
    size = min(max(symbols // 8, 8), 64)
    if symbols > sighting.view.extent[1]:
        return 0.5
    path = np.zeros((size, 3))
    path[:, GAIN] = sighting.path[0, GAIN]
    power = np.mean(np.abs(sighting.view.rows(int(0.99 * symbols) - size, path)) ** 2)
    return float(np.clip(power / 0.6, 0.2, 1))


def chance_of_imitation(sightings: list[Sighting], pilots: np.ndarray, choices: int) -> float:
    """How many times the data before the first sighting may be expected to spell the pilots.

    That is zero if no rival follows, since the pilots must be somewhere. `choices` is the size of
    the constellation.
    """
    first, block = sightings[0], 32
    chance = 4 * float(choices) ** -min(len(pilots), 64) * (1 if np.iscomplexobj(pilots) else 0.5)
    blocks = int(min(first.time, 2**18)) // block
    if len(sightings) == 1 or chance * first.time < 1e-3 or blocks == 0:
        return 0.0
    path = np.zeros((blocks * block, 3))
    path[:, GAIN] = first.path[0, GAIN]
    rows = first.view.rows(-len(path), path)[:, 0].reshape(blocks, block)
    spectra = np.abs(np.fft.fft(rows)) ** 2 / block**2
    lines = np.sort(spectra, 1)[:, -4:].sum(1)  # Tones and constant symbols spell nothing.
    powers = spectra.sum(1)
    return chance * block * float(np.sum((powers > 0.5) & (lines < 0.7 * powers)))
