"""A tracker that has come to the end of the pilots, and the channel as it found it there."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchep.capture.channel import ChannelModel, FitWarning, Rows, WhiteChannel
from torchep.capture.fitting.diagnosis import describe_unevenness
from torchep.capture.fitting.fixed import warn_of_weakness
from torchep.capture.fitting.regression import Orders
from torchep.capture.fitting.training import Limits
from torchep.capture.frontend.baseband import DELAY, GAIN, PHASE, View
from torchep.capture.frontend.rates import Rates
from torchep.capture.tracking.alphabet import Alphabet
from torchep.capture.tracking.tracker import Tracker


class Start(NamedTuple):
    """What `equalize` needs to go on from the pilots."""

    tracker: Tracker
    nonlinear: bool
    symbols: int | None  # of a burst
    doubt: float  # the probability that data imitated the pilots

    @property
    def rates(self) -> Rates:
        return self.tracker.view.baseband.rates

    @property
    def branches(self) -> int:
        return self.tracker.view.baseband.antennas

    @property
    def taps_per_symbol(self) -> int:
        return int(self.rates.samples_per_symbol) if self.rates.is_plain else self.tracker.view.step


def start_tracker(
    view: View,
    path: np.ndarray,
    pilots: np.ndarray,
    alphabet: Alphabet,
    limits: Limits,
    follows: bool,
) -> Tracker | None:
    """The tracker at the end of the pilots that a sighting's `path` covers."""
    count = len(path)
    pilots = alphabet.standardised(pilots)
    if not follows:
        view, path = replace(view, spin=0.0), path * [0, 0, 1]
    known = pilots[:count].copy(), np.zeros(count)
    tracker = Tracker(view, alphabet, limits, follows, pilots, path, *known, firm=count)
    if not tracker.refit():
        return None
    for _ in range(6 * follows):
        tracker.measure()
        change = tracker.smooth()
        spin = (tracker.path[-1, PHASE] - tracker.path[0, PHASE]) / (count - 1)
        tracker.view = replace(tracker.view, spin=spin)
        tracker.refit()
        if change < max(0.01, 1 / count):
            break
    tracker.try_finer_rows()
    return tracker


def misread_pilots(tracker: Tracker) -> float:
    """The share of the pilots that the equalizer takes for other points, in their better half."""
    found, alphabet = tracker.run(tracker.base, tracker.known, tracker.loops), tracker.alphabet
    on_points = np.abs(alphabet.points[alphabet.labels(found.means)] - found.means) < 1e-6
    wrong = (alphabet.labels(found.outputs) != alphabet.labels(found.means)) & on_points
    return float(min(half.mean() for half in np.array_split(wrong & found.inside, 2)))


def is_at_rest(tracker: Tracker) -> bool:
    """Whether a fixed channel would fit the tracker's rows about as well."""
    movement = np.sum(tracker.information * (tracker.path - tracker.path.mean(0)) ** 2)
    return movement < 25 + 0.02 * len(tracker.path) and not tracker.model.rate


def describe(start: Start, pilots: np.ndarray) -> ChannelModel:
    """The channel along the pilots, in the units of the recording, with the path undone."""
    tracker, step = start.tracker, start.taps_per_symbol
    view, model, alphabet, path = tracker.view, tracker.model, tracker.alphabet, tracker.path
    data = tracker.training(replace(view, step=step), as_columns=False)[1]
    # Without a whitener the taps have no feedback to lean on, and need some more lags.
    more = min(2 * model.orders.whitening, model.count // 16)
    plain = Orders(range(-model.lead, model.orders.lags.stop + more), 0)
    search = data.regression(plain)
    fit, errors = search.fit(plain)
    scale, antennas = np.exp(path[:, GAIN].mean()), view.baseband.antennas
    taps = fit.taps.reshape(-1, antennas) * scale / alphabet.scale
    noise = np.mean(np.abs(errors) ** 2) / (1 - (len(plain.lags) + 1) / search.count)
    strongest = int(np.linalg.norm(taps, axis=1).argmax())
    time = path[0, DELAY] + (strongest - step // 2) / step - model.lead
    offset = view.offset.mean().conjugate() if view.conjugate else view.offset.mean()
    if tracker.motions[PHASE].is_still:
        taps = taps * np.exp(1j * path[0, PHASE]) if view.baseband.is_complex else taps
        constant = np.mean(fit.constant - fit.taps.sum(0) * alphabet.mean / alphabet.scale)
        offset += scale * constant * np.exp(1j * path[0, PHASE])
    slopes = (path[-1] - path[0]) / (len(path) - 1)
    rotation = model.white.strong_branches(model.count)
    whitener, bias, white_taps = (each @ rotation for each in model.white)
    rows = Rows(round(view.origin), view.step, view.conjugate)
    return ChannelModel(
        delay=round(view.sample_of(time) * view.baseband.factor),
        taps=taps[:, 0] if antennas == 1 else taps,
        precursors=strongest,
        offset=complex(offset) if view.baseband.is_complex else float(offset.real),
        noise_var=float(max(noise, 1e-30) * scale**2),
        snr_db=float(
            10 * np.log10(np.sum(np.abs(fit.taps) ** 2) / search.width / max(noise, 1e-30))
        ),
        pilots=pilots,
        white=WhiteChannel(rows, whitener, bias, white_taps[0].T),
        start=start,
        carrier_offset=float(slopes[PHASE] / (2 * np.pi)) * (-1 if view.conjugate else 1) + 0.0,
        clock_offset=float(1 / (1 + slopes[DELAY]) - 1),
    )


def warn_of_misfit(tracker: Tracker, channel: ChannelModel) -> None:
    """Warn if the pilots fit badly, although carrier, clock and gain have been followed."""
    model, found = tracker.model, tracker.run(tracker.base, tracker.known, tracker.loops)
    part = slice(model.length, len(found.left) - model.lead)
    errors = found.left[part][found.inside[part]] @ model.white.strong_branches(model.count)
    matters = model.output_noise > tracker.alphabet.clear_noise / 4
    if len(errors) >= 64 and matters and (finding := describe_unevenness(errors)):
        warnings.warn(
            f"{finding}, which suggests a disturbance, or pilots that are only partly in the "
            "recording",
            FitWarning,
            stacklevel=4,
        )
    warn_of_weakness(tracker.alphabet.dimensions / 2 * np.log1p(1 / model.output_noise), channel)
