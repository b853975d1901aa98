"""One fixed channel, fitted to the pilots in a recording as it is."""

import warnings
from dataclasses import replace

import numpy as np

from torchep.capture.acquisition.synchronization import absence_error, find_pilots, least_evidence
from torchep.capture.channel import (
    ChannelModel,
    FitWarning,
    Rows,
    WhiteChannel,
)
from torchep.capture.fitting.diagnosis import carrier_offset, describe_misfit
from torchep.capture.fitting.orders import choose_orders, largest_orders
from torchep.capture.fitting.regression import MOST_FITTED_ROWS, Orders, Regression

MIN_PILOTS = 32
_LITTLE_INFORMATION = 0.25  # bits a real dimension


def fit_fixed_channel(
    samples: np.ndarray, pilots: np.ndarray, rows: Rows, length: int | None, whitening: int | None
) -> ChannelModel:
    """The model of `samples` [T], whose row 0 is centred on the first pilot's strongest tap."""
    known, step = pilots[:MOST_FITTED_ROWS], rows.samples_per_symbol
    data = _PilotRows(samples, known, rows)
    largest = largest_orders(samples, known, rows, len(data.values), length, whitening)
    search = data.regression(largest)
    choice = choose_orders(search, length, whitening)
    if choice.evidence < least_evidence(len(samples)):
        raise absence_error(samples, known, step)

    white, errors, symbols = data.white_channel(choice.whitened)
    plain = _PilotRows(samples, known, replace(rows, split=False))
    model, raw_rows, raw_errors = plain.model(choice.plain_lags, pilots, white)
    _warn_of_misfit(errors, symbols, raw_rows, raw_errors)
    warn_of_weakness(choice.evidence / search.count, model)
    return model


def warn_of_weakness(information: float, model: ChannelModel) -> None:
    """Warn if each pilot tells only so little `information`, in nats, about the recording."""
    if information < _LITTLE_INFORMATION * (1 + np.iscomplexobj(model.pilots)) * np.log(2):
        warnings.warn(
            f"the pilots explain little of the recording (SNR {model.snr_db:.1f} dB): the signal "
            "is very weak, or these are not quite the pilots that were sent",
            FitWarning,
            stacklevel=4,
        )


def locate(samples: np.ndarray, pilots: np.ndarray, step: int) -> Rows:
    """The rows whose row 0 is centred on the strongest tap of the first pilot."""
    pilots = pilots[:MOST_FITTED_ROWS]
    match, conjugate = find_pilots(samples, pilots, step), False
    if np.iscomplexobj(pilots):
        mirrored = find_pilots(samples, pilots.conj(), step)
        if mirrored.evidence > 2 * match.evidence:
            match, conjugate = mirrored, True
    # Real symbols are better seen in two real branches, whose noises may be correlated.
    split = np.iscomplexobj(samples) and not np.iscomplexobj(pilots)
    return Rows(match.delay - step // 2, step, conjugate, split)


class _PilotRows:
    """The rows that hold the pilots. Rows and pilots are standardised, so no scale matters."""

    def __init__(self, samples: np.ndarray, pilots: np.ndarray, rows: Rows) -> None:
        span = rows.span(samples)
        self.rows, self.first = rows, max(span.start, 0)
        values = rows.read(samples, self.first, max(min(span.stop, len(pilots)), self.first))
        if len(values) < max(len(pilots) // 2 - 2, MIN_PILOTS - 2) or not np.ptp(values, 0).any():
            raise absence_error(samples, pilots, rows.samples_per_symbol)
        self.mean = values.mean(0)
        self.scale = float(np.std(values - self.mean))
        self.values = (values - self.mean) / self.scale
        self.pilot_scale = float(np.std(pilots))
        self.pilots = pilots / self.pilot_scale

    def regression(self, largest: Orders) -> Regression:
        return Regression(self.values, self.first, self.pilots, largest)

    def white_channel(self, orders: Orders) -> tuple[WhiteChannel, np.ndarray, np.ndarray]:
        """The receiver's channel, its white errors, and the symbols behind each of them."""
        regression = self.regression(orders)
        fit, errors = regression.fit(orders)
        identity = np.eye(regression.width)[None]
        whitener = np.concatenate([identity, -fit.feedback]) @ fit.whitener / self.scale
        start = self.rows.start + orders.lags.start * self.rows.samples_per_symbol
        white = WhiteChannel(
            replace(self.rows, start=start),
            whitener,
            fit.constant @ fit.whitener + self.mean @ whitener.sum(0),
            (fit.taps @ fit.whitener).T / self.pilot_scale,
        )
        # Estimation noise alone gives a branch up to this much apparent signal.
        phantom = np.sqrt(white.taps.shape).sum() ** 2 / regression.count
        least = phantom / self.pilot_scale**2
        return white.without_weak_branches(least), errors @ fit.whitener, regression.symbols

    def model(
        self, lags: range, pilots: np.ndarray, white: WhiteChannel
    ) -> tuple[ChannelModel, np.ndarray, np.ndarray]:
        """The channel without whitening, with the rows that it was fitted to and its errors."""
        regression = self.regression(Orders(lags, 0))
        fit, errors = regression.fit(Orders(lags, 0))
        taps = fit.taps.ravel() * self.scale / self.pilot_scale
        spare = 1 - (len(lags) + 1) / regression.count
        noise = max(float(np.mean(np.abs(errors) ** 2)) / spare, 1e-30)
        strongest = int(np.abs(taps).argmax())
        model = ChannelModel(
            delay=self.rows.start + lags.start * self.rows.samples_per_symbol + strongest,
            taps=taps,
            precursors=strongest,
            offset=np.mean(self.mean + fit.constant * self.scale).item(),
            noise_var=noise * self.scale**2,
            snr_db=float(10 * np.log10(np.sum(np.abs(fit.taps) ** 2) / regression.width / noise)),
            pilots=pilots,
            white=white,
        )
        return model, regression.rows, errors


def _warn_of_misfit(
    errors: np.ndarray, symbols: np.ndarray, raw_rows: np.ndarray, raw_errors: np.ndarray
) -> None:
    finding, drift = describe_misfit(errors, symbols)
    causes = "a clock offset, fading, or pilots that are only partly in the recording"
    if np.iscomplexobj(raw_rows):
        cycles, explained = carrier_offset(raw_rows, raw_errors)
        if explained > max(0.5 * drift, 0.05 * len(raw_rows), 20):
            finding = finding or "the phase turns along the pilots"
            causes = f"a carrier offset of about {cycles:.2g} cycles a symbol; remove it first"
    if finding:
        warnings.warn(f"{finding}, which suggests {causes}", FitWarning, stacklevel=3)
