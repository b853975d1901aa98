"""Pilots and estimators in the turbo loop."""

import pickle

import pytest
import torch
from lightning_utilities import apply_to_collection
from torch import nn
from torch.utils._pytree import tree_map

import torchep as ep
from torchep.channels import FixedChannel, JakesChannel, RayleighChannel
from torchep.estimation.accuracy import tap_error
from torchep.estimation.base import ChannelEstimate, behind_each_sample
from torchep.estimation.estimator import ChannelEstimator
from torchep.estimation.pilots import Pilots
from torchep.presets import RECEIVER_NAMES
from torchep.results import ReceiverResult
from torchep.simulation import FrameGenerator
from torchep.simulation.options import link_options

QPSK, BPSK = ep.Constellation.qam(4), ep.Constellation.pam(2)
CODE = ep.LDPCCode.regular(256)


def receiver_for(link, estimator=None, name="d-bep", rounds=3, **options):
    options |= link_options(link) | {"turbo_iterations": rounds - 1, "backend": "torch"}
    return ep.build_receiver(name, link.code, link.constellation, estimator=estimator, **options)


def estimator(length, **options):
    return ChannelEstimator(length, backend="torch", **options)


@pytest.mark.parametrize("spacing", [None, 4, 5, 20])
@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("channel", [RayleighChannel(3), JakesChannel(3, doppler=0.02, branches=2)])
def test_a_detector_gets_what_known_symbols_would_give(channel, count, spacing):
    pilots = Pilots([0.3 + 1j, -2, 0.5j, 1, 0][:count], spacing)
    link = FrameGenerator(None, QPSK, channel, symbols=12, pilots=pilots, dtype=torch.float64)
    frames, data = link.draw(3, 5.0), pilots.positions(12)
    receiver = receiver_for(link, name="lmmse")
    var = torch.zeros(link.frame_symbols).index_fill(0, data, 1)
    prior = ep.Gaussian(frames.symbols.index_fill(1, data, 0), var)
    mean, var = receiver.detectors[0].equalizer(frames.y, frames.h, frames.noise_var, prior)
    result = receiver(frames.y, frames.h, frames.noise_var)
    torch.testing.assert_close(
        result.llr, QPSK.demap(mean[:, data], var[:, data], backend="torch"), rtol=1e-5, atol=1e-5
    )
    assert result.h is None
    assert result.noise_var is None


@pytest.mark.slow
@pytest.mark.parametrize("name", RECEIVER_NAMES)
def test_every_receiver_decodes_without_being_told(name):
    pilots = Pilots.default(8, QPSK, spacing=50)
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=pilots)
    frames = link.draw(4, 10.0)
    assert torch.equal(receiver_for(link, estimator(3), name)(frames.y).bits, frames.bits)


@pytest.mark.parametrize(
    ("constellation", "channel", "pilots_of"),
    [
        (QPSK, RayleighChannel(4), QPSK),
        (BPSK, FixedChannel([1, -0.6, 0.3]), BPSK),
        (BPSK, RayleighChannel(3), BPSK),
        (BPSK, RayleighChannel(3), QPSK),
        (BPSK, FixedChannel([1, -0.6, 0.3]), QPSK),
        (QPSK, RayleighChannel(3, branches=3), QPSK),
        (QPSK, RayleighChannel(1), BPSK),
    ],
)
def test_decoded_frames_end_at_least_squares_on_the_symbols_sent(constellation, channel, pilots_of):
    link = FrameGenerator(
        CODE,
        constellation,
        channel,
        pilots=Pilots.default(12, pilots_of),
        interleaver=ep.Interleaver(256),
        branch_noise_db=[0, -6, 3] if channel.branches else None,
    )
    frames = link.draw(6, 11.0)
    result = receiver_for(link, estimator(channel.length))(frames.y)
    assert torch.equal(result.bits, frames.bits)
    assert (result.h.dtype, result.noise_var.shape) == (frames.h.dtype, frames.noise_var.shape)
    rows = behind_each_sample(frames.symbols, channel.length).to(frames.y.dtype)
    y = frames.y.reshape(6, -1, frames.y.shape[-1]).mT
    best = torch.linalg.lstsq(rows, y).solution
    noise_var = (y - rows @ best).abs().square().sum(1) / (link.frame_symbols - 1)
    distance = (result.h.reshape(best.mT.shape) - best.mT).abs().square().sum(-1)
    assert (distance < 0.1 * channel.length * noise_var / link.frame_symbols).all()
    torch.testing.assert_close(result.noise_var.view(6, -1), noise_var, rtol=0.002, atol=0)


def test_fading_taps_are_followed_and_their_error_is_reported_by_round():
    channel = JakesChannel(2, doppler=3e-3)
    link = FrameGenerator(CODE, QPSK, channel, pilots=Pilots.default(4, QPSK, spacing=40))
    frames = link.draw(8, 12.0)
    errors = {}
    for name, options in {
        "loop": {"doppler": 3e-3},
        "pilots": {"doppler": 3e-3, "reestimate": False},
        "fixed": {},
    }.items():
        result = receiver_for(link, estimator(2, **options))(frames.y)
        error, energy = tap_error(result.round_h, frames.true_h, frames.y)
        h = result.h if options else result.h[:, None]
        everywhere = (h - frames.true_h).abs().square().sum(-1).mean()
        assert error.shape == (8, 3)
        assert error[:, -1].mean() == pytest.approx(everywhere.item(), rel=0.1)
        assert energy.mean() == pytest.approx(1, rel=0.01)
        errors[name] = everywhere
    assert errors["loop"] < errors["pilots"] / 3 < errors["fixed"] / 10


def test_a_frame_does_not_depend_on_its_batch_its_scale_or_the_tail():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots.default(12, QPSK))
    frames, receiver = link.draw(6, (1.0, 6.0)), receiver_for(link, estimator(5))
    whole = receiver(frames.y.view(2, 3, -1))
    assert whole.h.shape == (2, 3, 5)
    assert whole.round_h.shape == (2, 3, 3, 1, 1, 5)
    assert len(whole.rounds.unique()) > 1
    for i, scale in enumerate([1e-14, 1, 1e14]):
        alone = receiver(nn.functional.pad(frames.y[i], (0, 4 * i)) * scale)
        assert torch.equal(alone.rounds, whole.rounds[0, i])
        torch.testing.assert_close(alone.h / scale, whole.h[0, i], rtol=1e-3, atol=1e-3)
    assert receiver(frames.y[:0]).h.shape == (0, 5)


def test_the_estimates_stay_in_the_result_and_a_told_result_keeps_its_eight_fields():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots.default(8, QPSK))
    frames, receiver = link.draw(2, 9.0), receiver_for(link, estimator(3), rounds=1)
    result = receiver(frames.y)
    for copy in (
        pickle.loads(pickle.dumps(result)),
        tree_map(torch.clone, result),
        apply_to_collection(result, torch.Tensor, torch.clone),
        result._replace(history=()),
    ):
        assert isinstance(copy, ReceiverResult)
        assert torch.equal(copy.h, result.h)
    assert len(receiver(frames.y, frames.h, frames.noise_var)) == 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_frames_without_noise_and_dead_branches_decode(dtype):
    channel = FixedChannel([[1, 0.9j, -0.2], [0, 0, 0]], branches=2)
    link = FrameGenerator(CODE, QPSK, channel, pilots=Pilots.default(8, QPSK), dtype=dtype)
    frames = link.draw(3, 200.0)
    result = receiver_for(link, estimator(3))(frames.y * torch.tensor([[1], [0]]))
    assert torch.equal(result.bits, frames.bits)
    torch.testing.assert_close(result.h, frames.h, rtol=0, atol=1e-5)


class LeastSquares(nn.Module):
    length = 3

    def forward(self, y, symbols, previous=None):
        rows = behind_each_sample(symbols.mean, self.length)
        h = torch.linalg.lstsq(rows, y[..., None]).solution
        return ChannelEstimate(h[..., 0], (y - (rows @ h)[..., 0]).abs().square().mean(-1))


def test_a_plain_function_detects_between_pilots():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots([2, 0.3j, -1, 0, 1j], 30))
    frames, inner = link.draw(3, 12.0), ep.EPDetector(ep.BlockEqualizer(backend="torch"), QPSK)
    options = {"pilots": link.pilots, "estimator": estimator(3), "constellation": QPSK}
    decoder = CODE.build_decoder(backend="torch")
    receiver = ep.TurboReceiver([lambda *given: inner(*given)] * 2, decoder, **options)
    assert torch.equal(receiver(frames.y).bits, frames.bits)


def test_an_estimator_of_ones_own_fits_the_slot():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots.default(24, QPSK))
    frames = link.draw(6, 9.0)
    result = receiver_for(link, LeastSquares(), rounds=5)(frames.y)
    assert torch.equal(result.bits, frames.bits)
    wrong, fixed = LeastSquares(), receiver_for(link)
    wrong.time_varying = True
    with pytest.raises(ValueError, match="time_varying=True"):
        ep.TurboReceiver(fixed.detectors, fixed.decoder, pilots=link.pilots, estimator=wrong)
    wrong.time_varying, wrong.forward = False, lambda y, *_: ChannelEstimate(y, y.real[:, 0])
    with pytest.raises(ValueError, match=r"must return h \[6, 3\] and noise_var \[6\]"):
        receiver_for(link, wrong)(frames.y)


def test_the_detector_gets_the_error_of_the_taps_as_noise():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(4), pilots=Pilots.default(12, QPSK))
    frames, told = link.draw(300, 8.0), []
    receiver = receiver_for(link, estimator(4, reestimate=False), rounds=1)
    receiver.detectors[0].register_forward_pre_hook(lambda _, given: told.append(given[2]))
    result = receiver(frames.y)
    error = (result.h - frames.h).abs().square().sum(-1).mean()
    assert (told[0] - result.noise_var).mean() == pytest.approx(error.item(), rel=0.1)
    assert result.noise_var.mean() == pytest.approx(frames.noise_var[0].item(), rel=0.07)


def test_the_loss_trains_the_estimator():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots.default(8, QPSK))
    frames, names = link.draw(4, 0.0), ["estimator_step", "estimator_error_scale"]
    receiver = receiver_for(link, estimator(3), rounds=2, trainable=names, early_exit=False)
    llr = receiver(frames.y).llr
    nn.functional.binary_cross_entropy_with_logits(llr, frames.word.float()).backward()
    gradients = torch.stack([value.grad for value in receiver.parameters()])
    assert gradients.isfinite().all()
    assert gradients.count_nonzero() == 6
    assert receiver.learned_values() == {names[0]: {0: [1.0] * 4}, names[1]: {0: [1.0] * 2}}


def test_misuse_is_named():
    link = FrameGenerator(CODE, QPSK, RayleighChannel(3), pilots=Pilots.default(8, QPSK))
    y, receiver = link.draw(2, 8.0).y, receiver_for(link, estimator(3))
    for call, message in [
        (lambda: receiver_for(link)(y), r"h is missing: .*receiver\(y, h, noise_var\).*estimator="),
        (lambda: receiver(y, noise_var=0.1), "h is missing"),
        (lambda: receiver(y[:, 8:]), "138 samples .* 8 pilots"),
        (lambda: receiver(y.tile(2)), "138 samples"),
        (lambda: receiver(y.real), "y must be complex"),
        (lambda: receiver(y * torch.tensor([[1], [0]])), r"non-zero .* index \[1\]"),
        (lambda: receiver(y * 1e-20), "power of y must be between 1e-30 and 1e.30"),
        (lambda: receiver(y * 1e20), "power of y must be between"),
        (lambda: receiver(y / 0), "y must be finite"),
        (lambda: receiver_for(link, 3), "estimator must be a ChannelEstimator"),
        (lambda: receiver_for(link, estimator(8)), "too few"),
        (lambda: ep.TurboReceiver([receiver.detectors[0]], None, pilots=[1]), "must be Pilots"),
        (
            lambda: ep.TurboReceiver([receiver.detectors[0]], None, estimator=estimator(3)),
            "needs pilots",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
