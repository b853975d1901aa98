import numpy as np
import pytest
import torch
from scipy.linalg import convolution_matrix
from scipy.signal import resample

from benchmarks.captures import channels_at_60_ghz, record, response
from torchep import Constellation, Interleaver, LDPCCode, Transmitter, build_receiver
from torchep.capture import FitWarning, equalize, estimate_channel, known_channel, read_signal
from torchep.capture.channel import window
from torchep.presets import RECEIVER_NAMES

pytestmark = pytest.mark.filterwarnings("error")

PAM, QAM = Constellation.pam(4), Constellation.qam(16)
ECHOES = response("rrc", 2, [(0.37, 1), (1.3, 0.5j), (3.6, -0.3)])
PROAKIS_C = np.array([1, 2, 3, 2, 1]) / np.sqrt(19)


def receiver(constellation, name="s-ep", code=None, **options):
    if name == "s-ep":
        options |= {"inner_iterations": 4, "damping": 0.2}
    return build_receiver(name, code, constellation, branches=True, time_varying=True, **options)


def link(constellation, taps, snr_db, count, seed=0, **options):
    random = np.random.default_rng(seed)
    sent = random.choice(constellation.points.numpy(), count)
    return sent, record(sent, taps, snr_db, random, **options)


def coded_link(code, constellation, taps, snr_db, frames, interleaver=None, **options):
    random = np.random.default_rng(0)
    bits = random.integers(0, 2, (frames, code.k))
    transmitter = Transmitter(code, constellation, interleaver=interleaver)
    data = transmitter(bits, dtype=torch.float64).numpy().ravel()
    sent = np.concatenate([random.choice(constellation.points.numpy(), 500), data])
    return bits, sent, record(sent, taps, snr_db, random, **options)


def test_segments_equal_one_dense_solve_of_the_whole_stream():
    """The capture stops mid-stream, so its last symbols are seen only in part."""
    taps, bpsk, count = np.array([0.3, -0.2, 1.0, 0.5, 0.3, -0.4]), Constellation.pam(2), 2200
    _, capture = link(bpsk, taps, 14, count, samples_per_symbol=2, lead=5)
    samples = capture.samples[: 5 + 2 * count - 40]
    channel = known_channel(taps, capture.noise_var, samples_per_symbol=2, start=5)
    result = equalize(samples, channel, receiver(bpsk, "lmmse"))

    matrix = convolution_matrix(taps, 2 * count)[: len(samples) - 5, ::2] / capture.noise_var**0.5
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(count))
    mean = covariance @ matrix.T @ samples[5:] / capture.noise_var**0.5
    expected = -2 * mean / covariance.diagonal()
    assert len(result.symbols) == count - 21
    assert np.allclose(result.llr, expected[: count - 21], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("trail", [0, 3000])
@pytest.mark.parametrize("snr_db", [50, 80, 300])
@pytest.mark.parametrize("constellation", [PAM, Constellation.qam(64)])
def test_no_error_at_any_seam_or_end_on_a_spectral_null(constellation, snr_db, trail):
    sent, capture = link(constellation, PROAKIS_C, snr_db + 10, 4000, lead=33, trail=trail)
    channel = estimate_channel(capture.samples, sent[:300], constellation)
    result = equalize(capture.samples, channel, receiver(constellation))
    assert np.array_equal(result.symbols[:4000], sent)
    assert result.trusted.sum() == 4000
    assert len(result.symbols) == 4000


@pytest.mark.parametrize(
    ("name", "step", "taps", "snr_db", "colour"),
    [
        ("bpsk", 1, np.array([0.407, 0.815, 0.407]), 10, 0),
        ("bpsk", 2, response("rrc", 2, [(0.37, 1j), (1.3, 0.8)]), 3, 0),
        ("4pam", 2, response("gaussian", 2, [(0.3, -1), (1.4, 0.4)]), 14, 0.7),
        ("8pam", 4, response("rectangle", 4, [(0.2, 1), (2.5, 0.5)]), 16, -0.5),
        ("8psk", 1, response("rrc", 1, [(0.3, 1), (1.2, 0.5j)]), 9, 0.8),
        ("64qam", 8, response("rrc", 8, [(0.1, 1), (9.3, 0.4j)]), 21, 0),
    ],
)
def test_estimation_loses_under_half_a_decibel(name, step, taps, snr_db, colour):
    """The receiver that knows the taps and the noise colour gets the same noise, 0.5 dB louder."""
    constellation = Constellation.from_name(name)
    options = {"samples_per_symbol": step, "lead": 123, "colour": colour}
    sent, capture = link(constellation, taps, snr_db, 12_000, **options)
    channel = estimate_channel(capture.samples, sent[:2000], constellation, samples_per_symbol=step)
    estimated = equalize(capture.samples, channel, receiver(constellation), symbols=12_000)
    _, louder = link(constellation, taps, snr_db - 0.5, 12_000, **options)
    channel = known_channel(louder.white_taps, louder.noise_var, samples_per_symbol=step, start=123)
    known = equalize(louder.white_samples, channel, receiver(constellation), symbols=12_000)
    errors = [np.sum((each.symbols != sent)[2000:]) for each in (estimated, known)]
    assert 50 < errors[0] < errors[1]


def test_noise_with_a_singular_covariance_loses_under_half_a_decibel():
    """No finite filter whitens such noise exactly. These filters removed no signal."""

    def errors(snr_db, filtered):
        sent, capture = link(QAM, ECHOES, snr_db, 12_000, samples_per_symbol=2)
        samples = filtered(capture.samples)
        channel = estimate_channel(samples, sent[:2000], QAM, samples_per_symbol=2)
        return np.sum(equalize(samples, channel, receiver(QAM), symbols=12_000).symbols != sent)

    def brick_wall(samples):
        return np.fft.ifft(np.fft.fft(samples) * (np.abs(np.fft.fftfreq(len(samples))) < 0.34))

    def matched(samples):
        return np.convolve(samples, response("rrc", 2, [(0, 1)]))

    assert 50 < max(errors(16, brick_wall), errors(16, matched)) < errors(15.5, np.copy)


@pytest.mark.slow
def test_llrs_are_calibrated():
    """The linear equalizer adds no overconfidence of its own, so this tests the model."""
    sent, capture = link(QAM, ECHOES, 17.5, 20_000, samples_per_symbol=2, colour=0.5)
    channel = estimate_channel(capture.samples, sent[:2000], QAM, samples_per_symbol=2)
    result = equalize(capture.samples, channel, receiver(QAM, "lmmse"), symbols=20_000)
    bits = (QAM.decide(sent).numpy()[:, None] >> np.arange(4)[::-1] & 1).ravel()
    wrong = (result.llr > 0) != bits
    promised = np.exp(-np.logaddexp(0, np.abs(result.llr))).sum()
    assert wrong.sum() > 500
    assert wrong.sum() == pytest.approx(promised, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RECEIVER_NAMES if name != "fd-ep"])
def test_every_receiver_decodes_frames_back_to_back(name):
    code, taps, psk = LDPCCode.regular(200), np.array([0.4, 1, 0.6j]), Constellation.psk(8)
    interleaver = Interleaver(200)  # 200 bits leave one bit of padding in the last symbol
    bits, sent, capture = coded_link(code, psk, taps, 13, 20, interleaver, lead=50, trail=500)
    channel = estimate_channel(capture.samples, sent[:500], psk, length=3)
    result = equalize(capture.samples, channel, receiver(psk, name, code, interleaver=interleaver))
    assert np.array_equal(result.bits, bits)
    assert np.array_equal(result.symbols, sent)
    assert result.converged.all()
    assert result.trusted.all()
    assert np.array_equal(psk.map(result.llr > 0, dtype=torch.float64), sent)


def test_turbo_rounds_work_inside_a_stream_and_failed_frames_are_flagged():
    code = LDPCCode(LDPCCode.regular(1024).parity_check, punctured=range(0, 64, 2))
    bits, sent, capture = coded_link(code, QAM, PROAKIS_C + 0j, 23, 20)
    channel = estimate_channel(capture.samples, sent[:500], QAM)
    with pytest.warns(FitWarning, match="frames"):
        one_round = equalize(
            capture.samples, channel, receiver(QAM, "d-bep", code, turbo_iterations=0)
        )
    damaged = capture.samples.copy()
    damaged[500 + 5 * 248 + 60 : 500 + 6 * 248 - 60] = 0
    with pytest.warns(FitWarning, match="of 20 frames did not decode"):
        turbo = equalize(damaged, channel, receiver(QAM, "d-bep", code))
    assert one_round.converged.sum() + 5 < turbo.converged.sum()
    assert not turbo.converged[5]
    assert np.array_equal(turbo.bits[turbo.converged], bits[turbo.converged])
    assert np.array_equal(turbo.trusted[500:], turbo.converged.repeat(248))
    with pytest.warns(FitWarning, match="none of the 20 frames decoded"):
        equalize(capture.samples, channel, receiver(QAM, "lmmse", LDPCCode.regular(992)))


@pytest.mark.parametrize("fault", ["carrier", "clock", "junk"])
def test_a_fixed_model_that_stops_fitting_after_the_pilots_warns(fault):
    sent, capture = link(QAM, ECHOES, 22, 20_000, samples_per_symbol=2)
    samples = capture.samples
    if fault == "carrier":
        samples = samples * np.exp(2e-5j * np.arange(len(samples)))
    elif fault == "clock":
        samples = resample(samples, len(samples) + 1)
    else:
        samples[30_000:] = link(QAM, ECHOES, -5, 20_000, 1)[1].samples[: len(samples) - 30_000]
    channel = estimate_channel(samples, sent[:500], QAM, samples_per_symbol=2, track=False)
    with pytest.warns(FitWarning, match="does not fit .* symbols, first near symbol"):
        result = equalize(samples, channel, receiver(QAM), symbols=20_000)
    wrong = result.symbols != sent
    assert wrong.mean() > 0.1
    assert result.trusted[:1500].all()
    assert wrong[result.trusted].mean() < 0.01


@pytest.mark.parametrize("track", [False, True])
def test_pilots_with_the_wrong_labelling_do_not_pass_silently(track):
    sent, capture = link(PAM, np.array([1, 0.3]), 25, 3000)
    levels = np.sort(PAM.points.numpy())
    relabelled = levels[[0, 1, 3, 2]][np.searchsorted(levels, sent[:1000])]
    channel = estimate_channel(capture.samples, relabelled, PAM, track=track)
    with pytest.warns(FitWarning, match="symbols will be wrong"):
        equalize(capture.samples, channel, receiver(PAM))


def test_eight_bit_samples_of_intensities_with_a_zero_level():
    levels = Constellation([0.0, 1, 3, 2])
    sent, capture = link(
        levels, response("gaussian", 2, [(0.3, 1)]), 25, 3000, samples_per_symbol=2
    )
    samples = (220 - 50 * capture.samples).round().astype(np.uint8)
    channel = estimate_channel(samples, sent[:500] / 3, levels, samples_per_symbol=2)
    assert np.array_equal(equalize(samples, channel, receiver(levels), symbols=3000).symbols, sent)


@pytest.mark.parametrize("count", [1, 2, 1024, 1025])
def test_short_bursts_through_known_taps(count):
    taps = np.array([0, 0.5, 1j, 0.3, 0])
    sent, capture = link(PAM, taps, 40, count)
    result = equalize(capture.samples, known_channel(taps, capture.noise_var), receiver(PAM))
    assert np.array_equal(result.symbols, sent)


def test_a_last_symbol_that_is_cut_off_is_not_trusted():
    taps = np.array([1.0, 0.5, 0.2])
    sent, capture = link(PAM, taps, 40, 100, samples_per_symbol=3)
    channel = known_channel(taps, capture.noise_var, samples_per_symbol=3)
    result = equalize(capture.samples[:298], channel, receiver(PAM))
    assert result.trusted.tolist() == [True] * 99 + [False]
    assert np.array_equal(result.symbols[:99], sent[:99])


def test_bad_arguments():
    sent, capture = link(QAM, PROAKIS_C, 40, 600)
    channel = estimate_channel(capture.samples, sent[:500], QAM)
    with pytest.raises(ValueError, match="branches=True and time_varying=True"):
        equalize(capture.samples, channel, build_receiver("lmmse", None, QAM))
    with pytest.raises(ValueError, match="no room for a frame of 128 symbols after 500 pilots"):
        equalize(capture.samples, channel, receiver(QAM, "lmmse", LDPCCode.regular(512)))
    with pytest.raises(ValueError, match="symbols must be at most"):
        equalize(capture.samples, channel, receiver(QAM), symbols=900)
    with pytest.raises(ValueError, match="samples must be complex"):
        equalize(capture.samples.real, channel, receiver(QAM))


def test_windows_beyond_either_end():
    values = np.arange(1, 4)
    assert window(values, -2, 5).tolist() == [0, 0, 1, 2, 3, 0, 0]
    assert window(values, -4, -2).tolist() == window(values, 4, 6).tolist() == [0, 0]


def test_the_optical_capture_beats_the_linear_equalizer_with_any_samples_as_pilots(public_data):
    path = public_data / "signals" / "pon_50GBd_PAM4.mat"
    samples, sent = (read_signal(path, variable=name) for name in ("rxSamples", "txSymbols"))
    channel = estimate_channel(samples, sent[16384:][:4096], PAM, samples_per_symbol=2)
    assert channel.delay == 2 * 16384
    result = equalize(samples, channel, receiver(PAM))
    assert np.mean(np.abs(result.symbols - sent[16384:])[4096:] > 0.1) <= 0.02


def test_a_measured_60_ghz_channel_decodes_in_single_precision(public_data):
    taps = channels_at_60_ghz(public_data / "signals" / "brno60ghz_CTF2.mat")[0]
    code, random = LDPCCode.regular(4096), np.random.default_rng(0)
    bits = torch.from_numpy(random.integers(0, 2, (32, code.k)))
    frames = [record(each, taps, 8.5, random) for each in Transmitter(code, QAM)(bits).numpy()]
    y = torch.from_numpy(np.stack([each.samples for each in frames])).to(torch.complex64)
    h = torch.from_numpy(taps).to(torch.complex64)
    assert h.abs().square().sum() < 1e-5
    failed = {}
    for name in ("lmmse", "d-bep"):
        result = build_receiver(name, code, QAM)(y, h, frames[0].noise_var)
        assert result.llr.dtype == torch.float32
        failed[name] = int((result.bits != bits).any(1).sum())
    # 8.5 dB lies midway between the two receivers' thresholds for a frame error rate of 0.1.
    assert failed["d-bep"] <= 3
    assert failed["lmmse"] >= 10
