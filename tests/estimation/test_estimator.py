"""The estimator and its smoother on their own."""

import numpy as np
import pytest
import torch
from scipy.special import j0
from torch.nn.functional import pad

import torchep as ep
from benchmarks.estimation import least_error
from torchep.channels import FixedChannel, JakesChannel, RayleighChannel
from torchep.estimation import ChannelEstimator, Pilots, SoftSymbols
from torchep.estimation.knots import Knots
from torchep.estimation.spectrum import REACH
from torchep.simulation import FrameGenerator

QAM, PAM = ep.Constellation.qam(16), ep.Constellation.pam(4)


def unknown_data(channel, count, ebn0_db, symbols, pilots, constellation=QAM):
    link = FrameGenerator(
        None, constellation, channel, symbols=symbols, pilots=pilots, dtype=torch.float64
    )
    frames, data = link.draw(count, ebn0_db), pilots.positions(symbols)
    known = torch.ones(link.frame_symbols, dtype=torch.bool).index_fill(0, data, False)
    var = (~known).double().expand(count, -1)
    return frames, SoftSymbols(frames.symbols * known, var, known)


def error_of(frames, symbols, length, **options):
    h = ChannelEstimator(length, backend="torch", **options)(frames.y, symbols).h
    return (h - frames.h).abs().square().sum(-1).mean()


@pytest.mark.parametrize("excess", [1e-9, 0.5])
@pytest.mark.parametrize(("samples", "doppler"), [(600, 1e-3), (3000, 4e-3), (200, 0.1)])
def test_the_smoother_is_near_a_dense_wiener_filter(samples, doppler, excess):
    random, knots = np.random.default_rng(0), Knots(samples, doppler)
    times = np.arange(knots.count) * knots.step
    periods = doppler * (times[:, None] - times)
    prior = 2 * (j0(2 * np.pi * periods) + excess * np.sinc(2 * REACH * periods)) / (1 + excess)
    weight = random.uniform(0, 20, knots.count)
    seen = random.multivariate_normal(0 * times, prior + np.diag(1 / weight))
    gain = prior @ np.linalg.inv(prior + np.diag(1 / weight))
    mean, var = gain @ seen, np.diag(prior - gain @ prior)
    given = weight[:, None, None], (weight * seen)[:, None], np.array([2.0]), np.array(excess)
    smoothed = knots.smooth(*map(torch.from_numpy, given))
    found, covariance = (x.flatten().numpy() for x in smoothed[:2])
    # Windows see less than the whole frame, and must lose under 0.5 dB by it.
    assert np.mean((found - mean) ** 2) < 0.12 * var.mean()
    assert 0.999 < covariance.mean() / var.mean() < 1.12


def test_windows_solved_a_few_at_a_time_give_the_same(monkeypatch):
    knots, random = Knots(900, 0.02), torch.Generator().manual_seed(0)
    rows = torch.randn(3, knots.count, 2, 2, dtype=torch.complex128, generator=random)
    power, excess = torch.rand(2, 3, 2, dtype=torch.float64, generator=random)
    given = rows.mH @ rows, rows[..., 0], power, excess[:, 0]
    alone = knots.smooth(*(x[1] for x in given))
    monkeypatch.setattr("torchep.estimation.knots.chunk_rows", lambda *_: 2)
    torch.testing.assert_close([x[1] for x in knots.smooth(*given)], list(alone))


def test_collecting_is_the_transpose_of_interpolating():
    knots = Knots(50, 0.004)
    lines = knots.interpolate(torch.eye(knots.count, dtype=torch.complex128))
    torch.testing.assert_close(
        lines.real @ torch.arange(knots.count).double() * 7, torch.arange(50.0).double()
    )
    torch.testing.assert_close(knots.collect(torch.eye(50, dtype=torch.complex128)), lines.T)


@pytest.mark.parametrize("shape", [(0, 1, 1), (1, 1, 1), (2, 1, 3)])
def test_knots_one_sample_apart_pass_values_of_any_shape_through(shape):
    knots, (*batch, length) = Knots(5, 0.1), shape
    values = torch.arange(np.prod(shape) * 6.0).view(*batch, length, 6).mT * (1 + 2j)
    assert torch.equal(knots.interpolate(values), values[..., :5, :])
    assert torch.equal(knots.collect(values[..., :5, :])[..., :5, :], values[..., :5, :])


@pytest.mark.parametrize(
    ("channel", "constellation", "gain_db"),
    [
        (RayleighChannel(5), QAM, 3),
        (RayleighChannel(3, branches=2), QAM, 3),
        (FixedChannel([1, 0.5, -0.3]), PAM, 3),
        (JakesChannel(2, doppler=1e-3), QAM, 1),
    ],
)
def test_unknown_data_improves_on_the_pilots(channel, constellation, gain_db):
    doppler = getattr(channel, "doppler", 0.0)
    pilots = Pilots.default(6 if doppler else 12, constellation, spacing=100 if doppler else None)
    given = *unknown_data(channel, 24, 6.0, 400, pilots, constellation), channel.length
    alone = error_of(*given, doppler=doppler, reestimate=False)
    assert error_of(*given, doppler=doppler) < alone * 10 ** (-gain_db / 10)


@pytest.mark.slow
@pytest.mark.parametrize("ebn0_db", [-3.0, 15.0, 30.0, 60.0])
@pytest.mark.parametrize("channel", [RayleighChannel(7), FixedChannel.from_name("proakis-c")])
def test_many_steps_do_not_run_away(channel, ebn0_db):
    given = *unknown_data(channel, 32, ebn0_db, 300, Pilots.default(16, QAM)), channel.length
    assert error_of(*given, steps=8) < error_of(*given, reestimate=False)


def test_a_doppler_guessed_too_low_is_made_up_for_and_a_right_one_costs_nothing():
    pilots, channel = Pilots.default(6, QAM, spacing=60), JakesChannel(2, doppler=2e-3)
    frames, first = unknown_data(channel, 24, 12.0, 600, pilots)
    decoded = SoftSymbols(frames.symbols, 0 * first.var, first.known)
    errors = []
    for doppler in 2e-3, 1e-3:
        estimator = ChannelEstimator(2, doppler=doppler, backend="torch")
        h = estimator(frames.y, decoded, estimator(frames.y, first)).h
        errors.append((h - frames.h).abs().square().sum(-1).mean())
    bound = least_error(frames.symbols, frames.noise_var[0].item(), 2, 2e-3).mean()
    assert 10 * (errors[0] / bound).log10() < 0.5
    assert 10 * (errors[1] / bound).log10() < 2


def test_a_known_profile_helps():
    profile_db = [0, -200, -200, -200, -200, 0]
    given = unknown_data(
        RayleighChannel(profile_db=profile_db), 100, 6.0, 20, Pilots.default(16, QAM)
    )
    flat, known = (error_of(*given, 6, reestimate=False, profile_db=x) for x in (None, profile_db))
    # Two unknowns instead of six.
    assert known / flat == pytest.approx(1 / 3, rel=0.25)


@pytest.mark.parametrize(("doppler", "constellation"), [(0.0, QAM), (0.01, QAM), (0.0, PAM)])
def test_gradients_match_finite_differences(doppler, constellation):
    pilots = Pilots.default(5, constellation, spacing=8)
    frames, symbols = unknown_data(RayleighChannel(2), 1, 8.0, 14, pilots, constellation)
    estimator = ChannelEstimator(2, doppler=doppler, steps=1, backend="torch")

    def twice(y, mean, var):
        later = SoftSymbols(mean, var * ~symbols.known, symbols.known)
        return estimator(y, later, estimator(y, symbols))[:3]

    given = frames.y, (frames.symbols + symbols.mean) / 2, symbols.var / 2
    assert torch.autograd.gradcheck(twice, [x.requires_grad_() for x in given], fast_mode=True)


@pytest.mark.parametrize("constellation", [QAM, PAM])
def test_decoded_frames_end_where_steps_lead_and_leave_the_others_alone(constellation):
    pilots, channel = Pilots.default(8, constellation), RayleighChannel(3, branches=2)
    frames, first = unknown_data(channel, 4, 10.0, 200, pilots, constellation)
    estimator = ChannelEstimator(3, steps=6, backend="torch")
    is_open = torch.tensor([False, True, False, True])

    def later(y, left):
        var = first.var * torch.where(is_open, 0.5, left)[:, None]
        return estimator(y, SoftSymbols(frames.symbols, var, first.known), estimator(y, first))[:3]

    # A trace of doubt takes the way of the steps.
    for direct, stepped in zip(later(frames.y, 0.0), later(frames.y, 1e-9), strict=True):
        assert torch.equal(direct[is_open], stepped[is_open])
        assert not torch.equal(direct, stepped)
        torch.testing.assert_close(direct, stepped, rtol=0.05, atol=0)
    estimator = ChannelEstimator(3, steps=1, backend="torch")
    given = frames.y.requires_grad_()
    assert torch.autograd.gradcheck(lambda y: later(y, 0.0), given, fast_mode=True)


def test_options_build_the_same_estimator():
    first = ChannelEstimator(3, doppler=1e-3, profile_db=[0, -3, -9], trainable="estimator_step")
    second = ChannelEstimator(**first.options)
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.profile, second.profile)
    assert len(list(second.parameters())) == 4


def test_bad_arguments_are_named():
    frames, symbols = unknown_data(RayleighChannel(2), 2, 8.0, 14, Pilots([1, 1j, -1]))
    wide = torch.ones(2, 64, 17 + 39, dtype=torch.complex128)
    for call, message in [
        (lambda: ChannelEstimator(0), "length must be at least 1"),
        (lambda: ChannelEstimator(2, doppler=2.0), "doppler must be between"),
        (lambda: ChannelEstimator(2, profile_db=[0]), "profile_db must have length=2"),
        (lambda: ChannelEstimator(3)(frames.y, symbols), r"y must have shape \[B, \(R,\) N \+ 2\]"),
        (lambda: ChannelEstimator(40)(wide, symbols), "unknowns .* at most 2,048, got 2,560"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_empty_tail_of_too_long_a_guess_is_shrunk():
    frames, symbols = unknown_data(RayleighChannel(4), 100, 6.0, 20, Pilots.default(32, QAM))
    estimator = ChannelEstimator(16, reestimate=False)
    error = estimator(pad(frames.y, (0, 12)), symbols).h - pad(frames.h, (0, 12))
    power = error.abs().square().mean(0)
    # Least squares would leave more error in the later taps, which fewer pilots reach.
    assert power[4:].mean() < power[:4].mean() / 2
