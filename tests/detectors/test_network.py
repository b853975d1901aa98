import pytest
import torch

import torchep as ep
from tests import dense
from tests.links import MILD, PROAKIS_C, send
from torchep.channels import FixedChannel, JakesChannel, RayleighChannel
from torchep.simulation import FrameGenerator

QAM = ep.Constellation.qam(16)


def stirred(constellation, code=None, **options):
    """An n-ep whose last layers are not zero, so that all of its network matters."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        receiver = ep.build_receiver("n-ep", code, constellation, width=4, **options)
        for name, parameter in receiver.named_parameters():
            if name.endswith("last"):
                torch.nn.init.normal_(parameter, std=0.1)
    return receiver


@pytest.mark.parametrize(("name", "separate_iq"), [("16qam", True), ("8psk", False)])
def test_untrained_it_is_double_ep_with_fixed_values(name, separate_iq):
    constellation = ep.Constellation.from_name(name)
    receiver = ep.build_receiver("n-ep", None, constellation, backend="torch")
    plain = ep.EPDetector(
        ep.BlockEqualizer(backend="torch"),
        constellation,
        damping=torch.tensor(0.4).sigmoid().item(),
        variance_floor=4e-3,
        floor_mode="add",
        separate_iq=separate_iq,
    )
    received = send(None, constellation, MILD, 8, 2, symbols=20).received
    assert dense.error(receiver(*received).llr.detach(), plain(*received).llr) < 1e-4


@pytest.mark.parametrize("name", ["bpsk", "16qam", "32qam"])
def test_every_weight_gets_a_gradient_on_branches_with_varying_taps(name):
    code, constellation = ep.LDPCCode.regular(64), ep.Constellation.from_name(name)
    channel = JakesChannel(2, doppler=0.01, branches=2)
    frames = FrameGenerator(code, constellation, channel).draw(2, 3.0)
    options = {"branches": True, "time_varying": True, "backend": "torch", "early_exit": False}
    receiver = stirred(
        constellation, code, turbo_iterations=1, inner_iterations=2, decoder_iterations=2, **options
    )
    receiver(frames.y, frames.h, frames.noise_var).llr.square().mean().backward()
    norms = torch.stack([parameter.grad.norm() for parameter in receiver.parameters()])
    assert ((norms > 0) & norms.isfinite()).all()


LINKS = {
    "real": ("4pam", FixedChannel([0.8, 0.6])),
    "real symbols, complex taps": ("bpsk", FixedChannel(MILD)),
    "psk": ("8psk", FixedChannel([0.8, 0.6])),
    "cross": ("32qam", FixedChannel(MILD)),
    "branches": ("16qam", RayleighChannel(3, branches=2)),
    "varying": ("16qam", JakesChannel(2, doppler=0.01)),
}


@pytest.mark.parametrize("coded", [True, False])
@pytest.mark.parametrize("link", LINKS)
@torch.no_grad()
def test_it_receives_on_any_link(link, coded):
    name, channel = LINKS[link]
    code = ep.LDPCCode.regular(120) if coded else None
    constellation, symbols = ep.Constellation.from_name(name), None if coded else 30
    frames = FrameGenerator(code, constellation, channel, symbols=symbols).draw(3, 25.0)
    layout = {"branches": channel.branches is not None, "time_varying": channel.time_varying}
    loop = {"turbo_iterations": 1, "early_exit": False} if coded else {}
    receiver = stirred(constellation, code, backend="torch", **layout, **loop)
    assert torch.equal(receiver(frames.y, frames.h, frames.noise_var).bits, frames.bits)


@pytest.mark.parametrize("name", ["16qam", "8psk"])
@torch.no_grad()
def test_the_network_sees_no_units(name):
    constellation = ep.Constellation.from_name(name)
    _, y, h, noise_var = send(None, constellation, MILD, 8, 2, symbols=20, dtype=torch.float64)
    expected = stirred(constellation, backend="torch")(y, h, noise_var).llr
    scaled = stirred(ep.Constellation(constellation.points * 1e-3), backend="torch")
    assert dense.error(scaled(y * 50, h * 5e4, noise_var * 2500).llr, expected) < 1e-4


@torch.no_grad()
def test_certain_priors_no_noise_and_empty_batches():
    detector = stirred(QAM, backend="torch").detectors[0]
    bits, y, h, noise_var = send(None, QAM, PROAKIS_C, 150, 2, symbols=9)
    llr = detector(y, h, noise_var, (bits - 0.5) * torch.inf).llr
    assert llr.isfinite().all()
    assert torch.equal(llr > 0, bits.bool())
    assert detector(y[:0], h, noise_var).llr.shape == (0, 36)


def test_a_wrong_width_is_named():
    with pytest.raises(ValueError, match="width must be at least 1, got 0"):
        ep.build_receiver("n-ep", None, QAM, width=0)


def test_the_shipped_weights_decode_where_the_untrained_network_cannot():
    learned, qam = ep.load_receiver("n-ep-proakis-c"), ep.Constellation.qam(64)
    assert sum(detector.passes for detector in learned.detectors) == 8
    untrained = ep.build_receiver("n-ep", learned.code, qam, turbo_iterations=3)
    frames = send(learned.code, qam, PROAKIS_C, 21.5, 48)
    with torch.no_grad():
        ours, theirs = (
            (x(*frames.received).bits != frames.bits).any(-1) for x in (learned, untrained)
        )
    # McNemar's test on the frames that only one of them lost, at three standard deviations.
    won, lost = int((theirs & ~ours).sum()), int((ours & ~theirs).sum())
    assert won - lost > 3 * (won + lost) ** 0.5


@pytest.mark.parametrize("doppler", [0.0, 1e-3])
def test_the_shipped_weights_take_pilots_and_an_estimator(doppler):
    code, qam = ep.LDPCCode.regular(240), ep.Constellation.qam(64)
    pilots = ep.Pilots.default(12, qam, spacing=20)
    channel = JakesChannel(2, doppler=doppler) if doppler else RayleighChannel(2)
    frames = FrameGenerator(code, qam, channel, pilots=pilots).draw(3, 25.0)
    options = {"pilots": pilots, "estimator": {"length": 2, "doppler": doppler}}
    receiver = ep.load_receiver(
        "n-ep-proakis-c", code=code, backend="torch", early_exit=False, **options
    )
    assert torch.equal(receiver(frames.y).bits, frames.bits)
