"""Why the pilots were not found: the rate and the carrier that the recording itself shows."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import welch

from torchep.capture.acquisition.search import WIDEST_OFFSET, find_first
from torchep.capture.channel import window
from torchep.capture.frontend.baseband import Baseband
from torchep.capture.frontend.rates import MAX_OVERSAMPLING, Rates

_EXAMINED_SAMPLES = 2**20
_EXAMINED_SYMBOLS = 2**15
_USUAL_RATIOS = (1, 2, 3, 4, 5, 8)


def missing_pilots(samples: np.ndarray, pilots: np.ndarray, rates: Rates) -> ValueError:
    """The error for `samples` [T, A] without the pilots, with the likely cause."""
    return ValueError(
        f"the pilots were not found in the recording; {_cause(samples, pilots, rates)}"
    )


def _cause(samples: np.ndarray, pilots: np.ndarray, given: Rates) -> str:
    samples = window(samples, 0, min(len(samples), _EXAMINED_SAMPLES))
    if (samples == samples[0]).all():
        return f"all of its samples are {samples[0, 0]}"
    seen = rates_in_spectrum(samples, given)
    ratios = dict.fromkeys([given.samples_per_symbol, seen.samples_per_symbol, *_USUAL_RATIOS])
    trials = list(product(list(ratios)[:2], dict.fromkeys([given.carrier, seen.carrier])))
    trials += [(ratio, given.carrier) for ratio in ratios]
    if np.iscomplexobj(samples) or seen.carrier:  # The spectrum gives its centre only roughly.
        ratio = seen.samples_per_symbol
        trials += [(ratio, seen.carrier + n / 10 / ratio) for n in (1, -1, 2, -2, 3, -3, 4, -4)]
    for ratio, carrier in list(dict.fromkeys(trials))[1:]:
        trial = Rates(ratio, carrier, given.sample_rate)
        if abs(carrier) < 0.5 and (carrier or np.iscomplexobj(samples) or np.isrealobj(pilots)):
            baseband = Baseband(samples[: int(_EXAMINED_SYMBOLS * ratio)], trial)
            for sighting in find_first(baseband, pilots, quick=True)[:1]:
                turn = sighting.view.spin * (-1 if sighting.view.conjugate else 1)
                trial = replace(trial, carrier=carrier + turn / (2 * np.pi * ratio))
                if differences := name_differences(trial, given):
                    return f"they do appear with {differences}"
    if len(samples) < min(len(pilots) * given.samples_per_symbol, _EXAMINED_SAMPLES):
        return f"its {len(samples):,} samples are too few to hold them at {given.name_rate()}"
    hint = name_differences(seen, given)
    return f"check the pilots, {given.name_rate()} and the carrier" + (
        f"; the spectrum suggests {hint}" if hint else ""
    )


def name_differences(seen: Rates, given: Rates) -> str:
    """Those of the `seen` rates that lie too far from the `given` ones to be followed."""
    parts = []
    if abs(seen.samples_per_symbol / given.samples_per_symbol - 1) > 0.006:
        parts.append(seen.name_rate())
    if abs(seen.carrier - given.carrier) * seen.samples_per_symbol > WIDEST_OFFSET:
        parts.append(seen.name_carrier())
    return " and ".join(parts)


def rates_in_spectrum(samples: np.ndarray, given: Rates) -> Rates:
    """The carrier and symbol rate of `samples` [T, A], or the `given` ones where nothing shows."""
    values = window(samples[:, 0], 0, min(len(samples), _EXAMINED_SAMPLES))
    values = (values - values.mean()) / max(np.abs(values).max(), 1e-300)
    if len(values) < 1024:
        return given
    is_complex, size = np.iscomplexobj(values), min(2 ** int(np.log2(len(values) / 32)), 2**14)
    frequencies, density = welch(
        values, nperseg=size, detrend=False, return_onesided=not is_complex
    )
    density = median_filter(density, 5, mode="wrap" if is_complex else "nearest")
    band = density > density.max() / 4
    carrier, width = given.carrier, band.sum() / size
    if band.mean() < 0.9:
        centre = np.angle(np.sum(density * band * np.exp(2j * np.pi * frequencies))) / (2 * np.pi)
        carrier = 0.0 if not is_complex and band[:3].any() else float(centre)
        width *= 2 if not is_complex and not carrier else 1

    # The power of a modulated signal, or of its slope, has a line at the symbol rate.
    spectrum = np.fft.fft(values)
    frequencies = np.fft.fftfreq(len(values))
    distance = np.abs((frequencies - carrier + 0.5) % 1 - 0.5)
    keep = (distance < 1.5 * width) & (is_complex or not carrier or frequencies > 0)
    power = np.abs(np.fft.ifft(spectrum * keep * np.minimum(distance, width / 2))) ** 2
    lines = np.abs(np.fft.rfft(power - power.mean())) ** 2
    first = max(int(width / 3 * len(values)), len(values) // MAX_OVERSAMPLING, 1)
    lines = lines[first : int(4 * width * len(values)) + 2]
    ratio = given.samples_per_symbol
    if len(lines) > 64:
        heights = lines / (median_filter(lines, 63, mode="reflect") + 1e-300)
        clear = heights > 40
        if clear.any():
            ratio = len(values) / (first + int(np.argmax(lines * clear)))
            ratio = round(ratio) if abs(ratio / round(ratio) - 1) < 5e-4 else ratio
    return Rates(ratio, carrier, given.sample_rate)


def suggest_carrier(samples: np.ndarray, given: Rates) -> str:
    """A remark for real `samples` [T, A] that have a carrier which was not given."""
    seen = rates_in_spectrum(samples, given)
    return f"; the spectrum suggests {seen.name_carrier()}" if seen.carrier else ""
