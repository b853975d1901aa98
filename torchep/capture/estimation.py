"""The channel of a recording, from the pilots in it."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchep.capture.acquisition.causes import missing_pilots, suggest_carrier
from torchep.capture.acquisition.pilots import points_of, scale_pilots
from torchep.capture.acquisition.search import (
    MOST_SEARCHED_PILOTS,
    chance_of_imitation,
    find_all,
    find_first,
)
from torchep.capture.acquisition.verification import Sighting
from torchep.capture.channel import ChannelModel, FitWarning, Rows, as_columns, as_vector
from torchep.capture.fitting.fixed import MIN_PILOTS, fit_fixed_channel, locate
from torchep.capture.fitting.orders import distinct_lags, room_for_lags
from torchep.capture.fitting.training import Limits
from torchep.capture.frontend.baseband import Baseband
from torchep.capture.frontend.rates import check_rates
from torchep.capture.tracking.alphabet import Alphabet
from torchep.capture.tracking.start import (
    Start,
    describe,
    is_at_rest,
    start_tracker,
    warn_of_misfit,
)
from torchep.checks import check_flag, check_integer
from torchep.limits import MAX_BRANCHES, MAX_TAPS, MAX_WHITENING_ORDER
from torchep.modulation.constellation import Constellation

__all__ = ["MIN_PILOTS", "MIN_TRACKED_PILOTS", "estimate_channel", "find_bursts"]

MIN_TRACKED_PILOTS = 13
_LIKELY_IMITATION = 0.1


def estimate_channel(
    samples: Any,
    pilots: Any,
    constellation: Constellation,
    *,
    samples_per_symbol: float = 1,
    sample_rate: float | None = None,
    symbol_rate: float | None = None,
    carrier: float | None = None,
    branches: int = 1,
    length: int | None = None,
    whitening_order: int | None = None,
    nonlinear: bool = False,
    track: bool = True,
) -> ChannelModel:
    """Find the pilots in a recording, and fit its delay, offsets, taps and noise to them.

    Args:
        samples: the recording [samples], real or complex, on any scale.
        pilots: the first symbols sent [P], on any scale.
        constellation: the points of the symbols that follow.
        samples_per_symbol: any number from 1. Or give the two rates.
        sample_rate, symbol_rate: in Hz.
        carrier: the signal's nominal centre within the recording, in Hz.
        branches: the antennas; `samples` has a column, or a row, for each.
        length: the symbols that the channel spans; chosen from the data by default.
        whitening_order: the earlier symbol periods from which noise is predicted; likewise.
        nonlinear: `equalize` also fits and cancels products of two and three symbols.
        track: `equalize` follows carrier, clock, gain and taps. Otherwise all stays as it is here.

    Raises ValueError if the pilots are not in the recording, and warns with `FitWarning` if
    they are but fit badly.
    """
    job = _prepare(
        samples, pilots, constellation, samples_per_symbol, sample_rate, symbol_rate, carrier,
        branches, length, whitening_order, nonlinear, track,
    )  # fmt: skip
    baseband, pilots = job.baseband, job.pilots
    is_plain = baseband.rates.is_plain and branches == 1
    if is_plain and not track and not nonlinear:
        check_integer("the number of pilots", len(pilots), MIN_PILOTS)
        rows = locate(baseband.samples[:, 0], pilots, int(baseband.period))
        return fit_fixed_channel(baseband.samples[:, 0], pilots, rows, length, whitening_order)

    sightings = find_first(baseband, pilots)
    if not sightings:
        raise missing_pilots(baseband.samples, pilots, baseband.rates)
    doubt = chance_of_imitation(sightings, pilots, len(job.alphabet.points))
    if doubt > _LIKELY_IMITATION:
        warnings.warn(
            f"only {len(pilots)} pilots, after other symbols, may be data that spell them by "
            "chance; give more pilots, cut the recording's start, or look for bursts",
            FitWarning,
            stacklevel=2,
        )
    channel = _channel_at(sightings[0], job, None, doubt * (doubt > _LIKELY_IMITATION))
    if channel is None or channel.start is None:
        raise missing_pilots(baseband.samples, pilots, baseband.rates)
    tracker = channel.start.tracker
    if not (is_plain and is_at_rest(tracker) and len(pilots) >= 16 * baseband.period + 64):
        warn_of_misfit(tracker, channel)
        return channel
    # Where nothing moves, the samples are best described as they are.
    step, split = int(baseband.period), baseband.is_complex and np.isrealobj(pilots)
    rows = Rows(channel.delay - step // 2, step, channel.conjugated, split)
    fixed = fit_fixed_channel(baseband.samples[:, 0], pilots, rows, length, whitening_order)
    return replace(fixed, start=channel.start)


def find_bursts(
    samples: Any, pilots: Any, constellation: Constellation, *, symbols: int, **options: Any
) -> list[ChannelModel]:
    """The channel of each burst of so many `symbols` that begins with the pilots, for `equalize`.

    The `options` are those of `estimate_channel`. A burst begins at the sample `delay`.
    """
    job = _prepare(samples, pilots, constellation, **options)
    symbols = check_integer("symbols", symbols, len(job.pilots) + 1)
    sightings = find_all(job.baseband, job.pilots, symbols)
    channels = [each for sighting in sightings if (each := _channel_at(sighting, job, symbols, 0))]
    if not channels:
        raise missing_pilots(job.baseband.samples, job.pilots, job.baseband.rates)
    return channels


class _Job(NamedTuple):
    baseband: Baseband
    pilots: np.ndarray
    alphabet: Alphabet
    limits: Limits
    nonlinear: bool
    track: bool


def _prepare(
    samples: Any,
    pilots: Any,
    constellation: Constellation,
    samples_per_symbol: float = 1,
    sample_rate: float | None = None,
    symbol_rate: float | None = None,
    carrier: float | None = None,
    branches: int = 1,
    length: int | None = None,
    whitening_order: int | None = None,
    nonlinear: bool = False,
    track: bool = True,
) -> _Job:
    if length is not None:
        check_integer("length", length, 1, MAX_TAPS)
    if whitening_order is not None:
        check_integer("whitening_order", whitening_order, 0, MAX_WHITENING_ORDER)
    samples = as_columns("samples", samples, check_integer("branches", branches, 1, MAX_BRANCHES))
    pilots = as_vector("pilots", pilots)
    rates = check_rates(
        samples_per_symbol, sample_rate, symbol_rate, carrier, np.iscomplexobj(samples)
    )
    baseband = Baseband(samples, rates)
    check_integer("the number of pilots", len(pilots), max(MIN_TRACKED_PILOTS, 4 * branches + 8))
    if constellation.is_complex and not baseband.is_complex:
        raise ValueError(
            "samples must be complex (I and Q) for a complex constellation, or have a carrier, "
            f"got real{suggest_carrier(samples, rates)}"
        )
    pilots = scale_pilots(pilots, constellation)
    known = pilots[:MOST_SEARCHED_PILOTS]
    if (known == known[0]).all():
        raise ValueError("pilots must vary to show a channel, got one value throughout")
    if track:
        if length is not None or whitening_order is not None:
            room_for_lags(
                len(pilots), branches * (1 + baseband.is_oversampled), length, whitening_order
            )
        distinct_lags(known, 3, 3)
    flags = check_flag("nonlinear", nonlinear), check_flag("track", track)
    return _Job(
        baseband,
        pilots,
        Alphabet(points_of(constellation)),
        Limits(length, whitening_order),
        *flags,
    )


def _channel_at(
    sighting: Sighting, job: _Job, symbols: int | None, doubt: float
) -> ChannelModel | None:
    tracker = start_tracker(
        sighting.view, sighting.path, job.pilots, job.alphabet, job.limits, job.track
    )
    if tracker is None:
        return None
    return describe(Start(tracker, job.nonlinear, symbols, doubt), job.pilots)
