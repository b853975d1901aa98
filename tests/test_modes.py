"""Whole receivers under PyTorch's modes: each gives the right result or says what to do."""

import pytest
import torch
from torch.autograd import forward_ad

import torchep as ep
from tests.links import MILD, send
from torchep.channels import FixedChannel
from torchep.simulation import FrameGenerator

QAM = ep.Constellation.qam(16)


@pytest.fixture(scope="module")
def code():
    return ep.LDPCCode.regular(96)


@pytest.fixture(scope="module")
def frames(code):
    return send(code, QAM, MILD, 6, 3)


def build(code, name="d-bep", **options):
    return ep.build_receiver(name, code, QAM, turbo_iterations=1, decoder_iterations=2, **options)


@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "s-ep", "bcjr", "m-bcjr", "fd-ep"])
@pytest.mark.parametrize("points", [QAM, ep.Constellation.pam(4)], ids=["complex", "real"])
def test_autocast_changes_nothing(code, name, points):
    receiver = ep.build_receiver(
        name, code, points, turbo_iterations=1, decoder_iterations=2, backend="torch"
    )
    received = send(code, points, MILD[:2] if points.is_complex else MILD.abs(), 6, 2).received
    with torch.autocast("cpu", torch.bfloat16):
        cast = receiver(*received).llr
    assert torch.equal(cast, receiver(*received).llr)


def test_autocast_changes_nothing_with_pilots(code):
    pam, pilots = ep.Constellation.pam(4), ep.Pilots([1.0, 1, 1, -1, -1, 1, -1] * 2)
    frames = FrameGenerator(code, pam, FixedChannel([1, 0.3]), pilots=pilots).draw(2, 6.0)
    options = {"turbo_iterations": 1, "decoder_iterations": 2, "backend": "torch"}
    estimator = ep.ChannelEstimator(2, backend="torch")
    receiver = ep.build_receiver("d-bep", code, pam, pilots=pilots, estimator=estimator, **options)
    for given in [frames.y], [frames.y, frames.h, frames.noise_var]:
        with torch.autocast("cpu", torch.bfloat16):
            cast = receiver(*given).llr
        assert torch.equal(cast, receiver(*given).llr)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_keeps_its_tangent(code):
    y, h, noise_var = send(code, QAM, MILD, 6, 3, dtype=torch.float64).received
    direction, step = torch.ones_like(y), 1e-7
    plain, receiver = build(code, backend="torch"), build(code)
    ahead, behind = (plain(y + x * direction, h, noise_var).llr for x in (step, -step))
    with forward_ad.dual_level():
        dual = receiver(forward_ad.make_dual(y, direction), h, noise_var).llr
        tangent = forward_ad.unpack_dual(dual).tangent
    torch.testing.assert_close(tangent, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-5)
    _, product = torch.func.jvp(lambda y: receiver(y, h, noise_var).llr, (y,), (direction,))
    torch.testing.assert_close(product, tangent)


def test_functional_gradients(code, frames):
    receiver = build(code, trainable="damping")
    values = dict(receiver.named_parameters())

    def loss(values):
        return torch.func.functional_call(receiver, values, frames.received).llr.square().mean()

    expected = torch.autograd.grad(loss(values), list(values.values()))
    found = tuple(torch.func.grad(loss)(values).values())
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-4)


def test_vmap_says_what_to_do(code, frames):
    receiver, (y, h, noise_var) = build(code, trainable="damping"), frames.received
    stacked = {name: torch.stack([x, x + 1]) for name, x in receiver.named_parameters()}
    for function, batch in [
        (lambda y: receiver(y, h, noise_var).llr, y),
        (lambda values: torch.func.functional_call(receiver, values, frames.received).llr, stacked),
        (lambda y: QAM.demap(y, 0.1), y),
        (receiver.decoder, torch.ones(2, 96)),
    ]:
        with pytest.raises(ValueError, match=r"vmap.*pass the whole batch"):
            torch.vmap(function)(batch)


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_export_says_what_to_do(code, frames, strict):
    with pytest.raises(Exception, match="Export your own network alone"):
        torch.export.export(build(code), frames.received, strict=strict)


@pytest.mark.slow
def test_compiling_changes_nothing(code, frames):
    receiver = build(code, trainable="damping")

    def step():
        llr = receiver(*frames.received).llr
        return llr, torch.autograd.grad(llr.square().mean(), [*receiver.parameters()])

    torch.testing.assert_close(torch.compile(step, backend="aot_eager")(), step())


@pytest.mark.slow
def test_compiling_a_network_inside_changes_nothing(code, frames):
    receiver, generator = build(code, "n-ep"), torch.Generator().manual_seed(0)
    network = receiver.detectors[0].adjuster
    for weight in network.parameters():
        weight.data += 0.05 * torch.randn(weight.shape, generator=generator)

    def step():
        llr = receiver(*frames.received).llr
        return llr, torch.autograd.grad(llr.square().mean(), [*network.parameters()])

    expected = step()
    network.compile(backend="aot_eager")
    torch.testing.assert_close(step(), expected)


@pytest.mark.slow
def test_a_second_derivative_equals_the_definition(code, frames):
    found = []
    for backend in "auto", "torch":
        noise_var = torch.tensor(frames.noise_var, requires_grad=True)
        loss = build(code, backend=backend)(frames.y, frames.h, noise_var).llr.square().mean()
        (slope,) = torch.autograd.grad(loss, noise_var, create_graph=True)
        found.append(torch.autograd.grad(slope, noise_var))
    torch.testing.assert_close(*found, rtol=1e-2, atol=0)
