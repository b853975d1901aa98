import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep as ep
from tests import dense
from tests.links import MILD, error_rate, send

FAMILIES = [f"{2**width}{family}" for family in ("pam", "psk", "qam") for width in range(1, 11)]


@pytest.mark.parametrize("name", FAMILIES)
def test_built_in_points_have_unit_energy_and_gray_labels(name):
    points = ep.Constellation.from_name(name).points.numpy()
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1, abs=1e-12)
    distances = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    pairs = np.argwhere(distances < distances.min() * 1.001)
    differing = np.bitwise_count(pairs[:, 0] ^ pairs[:, 1])
    if name in ("32qam", "128qam", "512qam"):
        energy = {"32qam": 20, "128qam": 82, "512qam": 330}[name]
        assert distances.min() == pytest.approx(2 / energy**0.5)
        assert differing.mean() < 1.25
    else:
        assert (differing == 1).all()


def test_conventions():
    for name in ("bpsk", "2psk", "2qam", "PAM-2"):
        assert ep.Constellation.from_name(name).points.tolist() == [1, -1]
    assert ep.Constellation.psk(4).points.tolist() == [1, 1j, -1j, -1]
    assert (ep.Constellation.pam(4).points * 5**0.5).round().tolist() == [1, 3, -1, -3]
    rectangle = ep.Constellation.qam(8).points
    assert (len(rectangle.real.unique()), len(rectangle.imag.unique())) == (4, 2)
    assert ep.Constellation([[5], [7], [0], [2]]).map([0, 1, 1, 0]).tolist() == [7, 0]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(
    name=st.sampled_from(["bpsk", "8pam", "8psk", "8qam", "32qam", "64qam", "1024qam"]),
    exponent=st.floats(-12, 3),
    seed=st.integers(0, 2**32),
)
def test_demapping_is_exact_at_any_noise(backend, name, exponent, seed):
    rng, constellation = np.random.default_rng(seed), ep.Constellation.from_name(name)
    mean = dense.noise(rng, 37, constellation.is_complex)
    var = 10**exponent * rng.uniform(1, 9, 37)
    llr = constellation.demap(mean, var, backend=backend)
    assert dense.error(llr, dense.demap(constellation.points.numpy(), mean, var)) < 1e-9


@pytest.mark.parametrize("name", ["4pam", "16psk", "128qam", "256qam"])
def test_decisions_undo_mapping(name, backend):
    constellation = ep.Constellation.from_name(name)
    bits = torch.tensor(dense.labels(constellation.points)).flatten()
    symbols = constellation.map(bits)
    assert torch.equal(constellation.decide(symbols), torch.arange(constellation.size))
    assert torch.equal(constellation.demap(symbols, 1e-12, backend=backend) > 0, bits.bool())


@pytest.mark.parametrize(
    ("name", "ebn0_db", "expected"),
    # Closed forms: Q(√(2·Eb/N0)) for BPSK, and ¾Q(d) + ½Q(3d) with d = √(0.8·Eb/N0) for 16-QAM.
    [("bpsk", 4, 1.2501e-2), ("16qam", 8, 9.2472e-3), ("4pam", 8, 9.2472e-3)],
)
def test_uncoded_error_rate_on_a_flat_channel(name, ebn0_db, expected):
    constellation = ep.Constellation.from_name(name)
    frames = send(None, constellation, torch.ones(1), ebn0_db, 256, symbols=1000)
    measured = error_rate(
        ep.build_receiver("lmmse", None, constellation)(*frames.received).bits, frames.bits
    )
    assert abs(measured - expected) < 4 * (expected / frames.bits.numel()) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "h"),
    [("4pam", MILD.real), ("16qam", MILD), ("4pam", MILD), ("bpsk", torch.tensor([0.6 + 0.8j]))],
)
def test_llrs_are_calibrated(name, h):
    constellation = ep.Constellation.from_name(name)
    frames = send(None, constellation, h, 2, 200, symbols=1000)
    llr = ep.build_receiver("lmmse", None, constellation)(*frames.received).llr
    confidence = llr.abs().sigmoid()
    near = (confidence - 0.9).abs() < 0.02
    right = ((llr > 0) == frames.bits)[near].double()
    assert len(right) > 5000
    assert abs(right.mean() - confidence[near].mean()) < 4 * (0.09 / len(right)) ** 0.5


@pytest.mark.parametrize("learned", [False, True])
def test_changing_precision_keeps_the_imaginary_part(learned):
    points = ep.Constellation.psk(8).points
    constellation = ep.Constellation(torch.nn.Parameter(points.clone()) if learned else points)
    assert len(list(constellation.parameters())) == learned
    for dtype in (torch.float32, torch.float64):
        converted = constellation.to(dtype).points
        assert converted.dtype == dtype.to_complex()
        torch.testing.assert_close(converted.cfloat(), points.cfloat())


def test_points_that_require_a_gradient_follow_their_optimiser():
    points = ep.Constellation.qam(4).points.cfloat().requires_grad_()
    constellation, optimiser = ep.Constellation(points), torch.optim.SGD([points], lr=0.5)
    for _ in range(2):
        optimiser.zero_grad()
        constellation.energy.backward()
        optimiser.step()
    assert constellation.energy.item() == pytest.approx(0.75**4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ep.Constellation.qam(48), "size must be a power of two, got 48"),
        (lambda: ep.Constellation.pam(2**40), "size must be at most 4,096"),
        (lambda: ep.Constellation.from_name("64qan"), "modulation must be .* got '64qan'"),
        (lambda: ep.Constellation([1, -1, 1, 2]), "points must all differ"),
        (lambda: ep.Constellation([1, float("nan")]), "points must be finite"),
        (lambda: ep.Constellation([[1, 2], [3, 4]]), "points must be a vector"),
        (lambda: ep.Constellation.qam(4).map([0, 1, 1]), r"bits must have shape \[..., N·2\]"),
        (lambda: ep.Constellation.qam(4).map([0, 2]), "bits must be 0 or 1, got 2"),
        (lambda: ep.Constellation.qam(4).map(np.uint8([0, 2])), "bits must be 0 or 1, got 2"),
        (lambda: ep.Constellation.qam(4).demap([1j], 0), "var must be positive"),
        (lambda: ep.Constellation.qam(4).demap([1j], [1, 1]), "var must broadcast"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
