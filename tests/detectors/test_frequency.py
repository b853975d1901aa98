import numpy as np
import pytest
import torch
from scipy.fft import next_fast_len
from scipy.linalg import circulant

import torchep as ep
from tests import dense
from tests.detectors.test_detectors import assert_equal
from tests.links import MILD, send
from torchep.channels import RayleighChannel
from torchep.detectors.frequency import FrequencyEPDetector
from torchep.simulation import FrameGenerator


def dense_rounds(y, h, noise_var, points, llrs, damping, floor):
    """Each round's extrinsics and LLRs, by a dense solve of the circular model for each symbol."""
    symbols, size = y.shape[1] - h.shape[1] + 1, next_fast_len(y.shape[1])
    matrix = np.concatenate([circulant(np.pad(taps, (0, size - len(taps)))) for taps in h])
    y, noise_var = np.pad(y, ((0, 0), (0, size - y.shape[1]))).ravel(), noise_var.repeat(size)
    if np.iscomplexobj(y) and not np.iscomplexobj(points):
        y, matrix = np.concatenate([y.real, y.imag]), np.concatenate([matrix.real, matrix.imag])
        noise_var = np.tile(noise_var, 2) / 2

    def pooled(log_weights):
        mean, var = dense.moments(points, log_weights)
        return np.pad(mean, (0, size - symbols)), max(var.sum() / size, floor)

    def refined(site, mean, var, damping):
        m, v = pooled(prior + dense.log_likelihood(points, mean[:symbols], var[:symbols]))
        matched = 1 / v - 1 / var, m / v - mean / var
        new = [damping * a + (1 - damping) * b for a, b in zip(matched, site, strict=True)]
        return new if (new[0] > 0).all() else site

    extrinsic = None
    for llr in llrs:
        prior = dense.log_prior(points, llr)
        mean, var = pooled(prior)
        site = np.full(size, 1 / var), mean / var
        if extrinsic is not None:
            site = refined(site, *extrinsic, 1)
        for value in damping:
            site = refined(site, *dense.extrinsic(y, matrix, noise_var, *site), value)
        extrinsic = dense.extrinsic(y, matrix, noise_var, *site)
        mean, var = (x[:symbols] for x in extrinsic)
        yield mean, var, dense.demap(points, mean, var)


@pytest.mark.parametrize(
    ("name", "taps", "symbols", "is_complex", "floor"),
    [
        ("16qam", (1, 4), 20, True, 1e-8),
        ("8psk", (2, 3), 11, True, 0.05),
        ("4pam", (1, 5), 13, False, 1e-8),
        ("4pam", (2, 2), 9, True, 1e-8),
        ("qpsk", (1, 9), 2, True, 1e-3),
        ("16qam", (1, 1), 8, True, 1e-8),
    ],
)
def test_rounds_equal_the_dense_circular_model(name, taps, symbols, is_complex, floor):
    constellation, rng = ep.Constellation.from_name(name), np.random.default_rng(0)
    points, h = constellation.points.numpy(), dense.noise(rng, taps, is_complex) / taps[1] ** 0.5
    noise_var, sent = np.array([0.1, 0.3])[: len(h)], rng.choice(points, symbols)
    y = np.stack([np.convolve(sent, branch) for branch in h])
    y = y + noise_var[:, None] ** 0.5 * dense.noise(rng, y.shape, is_complex)
    llrs = 2 * rng.standard_normal((3, symbols * constellation.bits_per_symbol))
    detector = FrequencyEPDetector(
        constellation,
        inner_iterations=2,
        damping=[0.7, 0.4],
        variance_floor=floor,
        branches=True,
        backend="torch",
    )
    state, rounds = None, dense_rounds(y, h, noise_var, points, llrs, [0.7, 0.4], floor)
    for llr, expected in zip(llrs, rounds, strict=True):
        result = detector(y, h, noise_var, llr, state)
        assert_equal(result, expected)
        state = result.state


def test_a_frame_whose_variance_would_be_negative_keeps_its_sites():
    y = send(None, ep.Constellation.qam(4), MILD, 6, 2, symbols=14).y
    detector = FrequencyEPDetector(ep.Constellation.qam(4), backend="torch")
    # Sharp extrinsics midway between the points leave a posterior that is wider than they are.
    previous = ep.Gaussian(torch.tensor([[0.0], [0.7 + 0.7j]]), 0.01)
    with_outer, without = detector(y, MILD, 0.1, None, previous).llr, detector(y, MILD, 0.1).llr
    assert torch.equal(with_outer[0], without[0])
    assert dense.error(with_outer[1], without[1]) > 0.1


@pytest.mark.parametrize("ebn0_db", [10, 60, 120])
def test_single_precision_is_enough(ebn0_db):
    qam = ep.Constellation.qam(16)
    _, y, h, noise_var = send(None, qam, MILD, ebn0_db, 2, symbols=50, dtype=torch.float64)
    detector = FrequencyEPDetector(qam, backend="torch")
    single, double = (detector(x, h, noise_var).extrinsic for x in (y.to(torch.complex64), y))
    assert single.var.dtype == torch.float32
    assert dense.error(single.mean, double.mean) < 1e-5
    assert dense.ratio_error(single.var, double.var) < 1e-4


def test_the_recipe_decodes_a_long_channel_and_learns():
    code, qam = ep.LDPCCode.regular(256), ep.Constellation.qam(16)
    frames = FrameGenerator(code, qam, RayleighChannel(100)).draw(4, 9.0)
    options = {"trainable": "all", "floor_mode": "add", "variance_floor": 1e-3, "backend": "torch"}
    receiver = ep.build_receiver(
        "fd-ep", code, qam, turbo_iterations=1, decoder_iterations=8, early_exit=False, **options
    )
    result = receiver(frames.y, frames.h, frames.noise_var)
    assert torch.equal(result.bits, frames.bits)
    result.llr.square().mean().backward()
    assert all(parameter.grad != 0 for parameter in receiver.detectors.parameters())


def test_varying_taps_are_refused():
    with pytest.raises(ValueError, match="fd-ep cannot take taps that vary within a frame"):
        ep.build_receiver("fd-ep", None, ep.Constellation.qam(4), time_varying=True)
