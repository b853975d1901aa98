import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats

import torchep as ep
from torchep.channels import FixedChannel, RayleighChannel
from torchep.simulation import (
    Estimate,
    FrameGenerator,
    Point,
    ebn0_at_ber,
    gaussian_limit_db,
    run_sweep,
)
from torchep.simulation.exit_chart import decoder_transfer, detector_transfer, measure_trajectory
from torchep.simulation.plots import plot_ber, plot_exit_chart
from torchep.simulation.published import published_curves
from torchep.simulation.tally import ErrorCount

CODE = ep.LDPCCode.regular(1024)
BPSK, QPSK = ep.Constellation.pam(2), ep.Constellation.qam(4)
AWGN, PROAKIS_C = FixedChannel.from_name("awgn"), FixedChannel.from_name("proakis-c")


def curve(*rows):
    return [Point("r", x, 0, 1, 1, 1, Estimate(*ber), Estimate(*ber), 1, 1) for x, *ber in rows]


def test_a_crossing_is_interpolated_in_log_ber_and_so_are_its_bounds():
    points = curve(*((x, 10.0**-x, 10.0**-x / 2, 10.0**-x * 2) for x in (3, 1, 2, 4)))
    shift = math.log10(2)
    assert ebn0_at_ber(points, 10**-2.1) == pytest.approx((2.1, 2.1 - shift, 2.1 + shift))
    assert ebn0_at_ber(points, 0.09).low == -math.inf
    assert ebn0_at_ber(points, 1.1e-4).high == math.inf
    assert ebn0_at_ber(points, 0.5) is ebn0_at_ber(points, 1e-5) is ebn0_at_ber([], 0.1) is None
    with pytest.raises(ValueError, match="ber must be positive"):
        ebn0_at_ber(points, 0)


def test_a_point_without_errors_is_not_taken_for_a_zero():
    assert ebn0_at_ber(curve((1, 0.1, 0.09, 0.11), (2, 0, 0, 1e-3)), 1e-2) is None


def test_the_interval_of_a_crossing_covers_the_true_one():
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        hardness, burst = random.random(2000), random.geometric(1 / 100, 2000)
        rates = [
            (x, *ErrorCount().add((hardness < 10 ** (-x / 2)) * burst, 0, 1).rate(2000, 1, 1000))
            for x in range(6)
        ]
        crossing = ebn0_at_ber(curve(*rates), 0.1 * 10 ** (-2.4 / 2))
        covered.append(crossing.low <= 2.4 <= crossing.high)
    assert 0.92 <= np.mean(covered) <= 0.995


@pytest.mark.parametrize(
    ("constellation", "limit"), [(BPSK, 1), (QPSK, 1), (ep.Constellation.qam(64), 7 / 3)]
)
def test_the_limit_without_interference_is_shannons(constellation, limit):
    generator = FrameGenerator(CODE, constellation, AWGN)
    assert gaussian_limit_db(generator) == pytest.approx(10 * math.log10(limit), abs=1e-9)


@pytest.mark.parametrize("constellation", [ep.Constellation.pam(4), ep.Constellation.qam(16)])
@pytest.mark.parametrize("taps", [[[1, 2, 1], [1, 0, 0]], [[1, 0.9j, 0], [0.5, 1j, -1]]])
def test_at_the_limit_a_long_frame_carries_the_rate(constellation, taps):
    channel, symbols = FixedChannel(taps, branches=2), 300
    generator = FrameGenerator(CODE, constellation, channel, branch_noise_db=[0, 6])
    noise_var = generator.draw(1, gaussian_limit_db(generator)).noise_var[0].numpy()
    whitened = channel.taps.numpy() / np.sqrt(noise_var)[:, None]
    matrix = np.vstack([linalg.convolution_matrix(row, symbols) for row in whitened])
    if generator.is_complex and not constellation.is_complex:
        matrix = np.vstack([matrix.real, matrix.imag]) * math.sqrt(2)
    nats = np.linalg.slogdet(np.eye(symbols) + matrix.conj().T @ matrix)[1]
    bits = nats / math.log(2) / symbols / (1 if constellation.is_complex else 2)
    assert bits == pytest.approx(constellation.bits_per_symbol / 2, rel=2e-3)


def test_a_random_channel_has_no_limit():
    with pytest.raises(ValueError, match="needs a fixed channel"):
        gaussian_limit_db(FrameGenerator(CODE, BPSK, RayleighChannel(2)))


def bpsk_information(noise_var):
    def loss(y):
        return stats.norm.pdf(y, 1, math.sqrt(noise_var)) * np.logaddexp(0, -2 * y / noise_var)

    return 1 - integrate.quad(loss, -15, 15)[0] / math.log(2)


def test_a_detector_with_certain_priors_reaches_the_channel_without_interference():
    detector = ep.EPDetector(ep.BlockEqualizer(), BPSK)
    flat, dispersive = (
        detector_transfer(detector, FrameGenerator(CODE, BPSK, channel), 2, prior=[0, 0.5, 1])
        for channel in (AWGN, PROAKIS_C)
    )
    capacity = bpsk_information(10**-0.2)
    assert flat.extrinsic == pytest.approx([capacity] * 3, abs=0.007)
    assert dispersive.extrinsic[2] == pytest.approx(capacity, abs=0.007)
    assert np.diff(dispersive.extrinsic).min() > 0.08


@pytest.mark.parametrize("scale", [0.3, 1, 4])
def test_priors_carry_the_stated_information_at_any_scale(scale):
    def echo(y, h, noise_var, prior_llr, previous):
        llr = torch.zeros(len(y), 1026) if prior_llr is None else scale * prior_llr
        return SimpleNamespace(llr=llr, state=None)

    generator = FrameGenerator(
        CODE, ep.Constellation.qam(64), AWGN, interleaver=ep.Interleaver(1024)
    )
    transfer = detector_transfer(echo, generator, 0, prior=[0, 0.2, 0.6, 0.95], frames=130)
    assert transfer.extrinsic == pytest.approx(transfer.prior, abs=0.007)


def test_the_decoders_curve_rises_at_the_threshold_of_the_regular_code():
    # Density evolution puts it at a noise deviation of 0.88, where BPSK carries 0.58 bit.
    threshold, generator = bpsk_information(0.88**2), FrameGenerator(CODE, BPSK, AWGN)
    prior = [0, threshold - 0.08, threshold + 0.08]
    none, below, above = decoder_transfer(ep.LDPCDecoder(CODE), generator, prior=prior).extrinsic
    assert none < 1e-3 < below < 0.3
    assert above > 0.95


def test_a_trajectory_walks_between_the_curves(tmp_path):
    interleaver = ep.Interleaver(1024)
    generator = FrameGenerator(CODE, BPSK, PROAKIS_C, interleaver=interleaver)
    receiver = ep.build_receiver("lmmse", CODE, BPSK, turbo_iterations=2, interleaver=interleaver)
    walk = measure_trajectory(receiver, generator, 7)
    assert receiver.early_exit
    detector = detector_transfer(receiver.detectors[0], generator, 7, prior=[0, *walk.decoder[:2]])
    decoder = decoder_transfer(receiver.decoder, generator, prior=walk.detector)
    assert walk.detector[0] < walk.detector[1] < walk.detector[2]
    assert walk.detector == pytest.approx(detector.extrinsic, abs=0.02)
    assert walk.decoder[0] == pytest.approx(decoder.extrinsic[0], abs=0.02)
    figure = plot_exit_chart({"a": detector}, decoder, tmp_path / "e.pdf", trajectories={"a": walk})
    swapped, _, stairs = (line.get_xydata().tolist() for line in figure.axes[0].lines)
    assert swapped[0] == [decoder.extrinsic[0], decoder.prior[0]]
    assert stairs[1:3] == [[walk.decoder[0], y] for y in walk.detector[:2]]


def test_a_plot_shows_bounds_the_limit_published_points_and_labels_as_typed(tmp_path):
    labels = {r"_a $\frac$": "lmmse", "b": "d-bep"}
    generator = FrameGenerator(CODE, BPSK, PROAKIS_C)
    results = run_sweep(generator, labels, [2, 9.5, 30], frames=16)
    figure = plot_ber(results, tmp_path / "ber.png", published="random-64qam", title=r"$\no$")
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    limit = f"Gaussian-input limit, {gaussian_limit_db(generator):.1f} dB"
    assert texts == [*labels, "published", "no errors: upper bound", limit]
    drawn = {tuple(xy) for line in figure.axes[0].lines for xy in line.get_xydata()}
    assert {(9, 0.103), (30, results.curve("b")[-1].ber.high), (results.limit_db, 0)} <= drawn
    assert not any(y == 0 for x, y in drawn if x != results.limit_db)
    first, second = figure.legends[0].get_lines()[:2]
    assert first.get_marker() != second.get_marker()
    assert first.get_linestyle() != second.get_linestyle()
    with pytest.raises(ValueError, match="file type"):
        plot_ber(results, tmp_path / "ber.doc")


def test_a_published_proakis_c_point_is_met_within_0_15_db():
    code, qam = ep.LDPCCode.regular(4096), ep.Constellation.qam(64)
    receiver = ep.build_receiver(
        "d-bep",
        code,
        qam,
        turbo_iterations=3,
        prior_variance_scale=2,
        llr_clip=3,
        decoder_iterations=20,
    )
    results = run_sweep(
        FrameGenerator(code, qam, PROAKIS_C), [receiver], [22.85, 23.15], frames=768
    )
    before, after = (point.ber.value for point in results.curve("d-bep"))
    assert before > dict(published_curves("proakis-c-64qam")["d-bep", 3])[23] > after
