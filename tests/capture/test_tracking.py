"""Recordings with the faults of real ones decode without an error, a warning or a doubt."""

import pickle

import numpy as np
import pytest

from benchmarks.decoding import decode, points, uncoded_receiver
from benchmarks.impairments import Link
from benchmarks.tracking import nonlinear_errors, run_measured
from torchep import Constellation
from torchep.capture import equalize, estimate_channel, read_signal

pytestmark = pytest.mark.filterwarnings("error")

ECHOES = ((0, 1), (1.3, 0.4j), (2.6, -0.2))
BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])


def draw(modulation, count=1500, seed=0):
    random = np.random.default_rng(seed)
    return random.choice(points(modulation), count), random


def rates(link):
    if not link.carrier:
        return {"samples_per_symbol": link.samples_per_symbol}
    return {"sample_rate": link.samples_per_symbol, "symbol_rate": 1, "carrier": link.carrier}


def faultless(samples, sent, pilots, modulation, **options):
    outcome = decode(samples, sent, pilots, modulation, **options)
    assert len(outcome.wrong) == len(sent) - pilots
    assert not outcome.wrong.any()
    assert outcome.trusted.all()
    assert outcome.warnings == ""
    return outcome


def from_bytes(values, modulation, count):
    width = Constellation.from_name(modulation).bits_per_symbol
    bits = np.unpackbits(np.array(values, np.uint8))[: count * width].reshape(count, width)
    return points(modulation)[bits @ (1 << np.arange(width)[::-1])]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modulation", "link"),
    [
        ("16qam", Link(23, 2.5, offset=0.05, clock_ppm=5000, paths=ECHOES)),
        ("qpsk", Link(16, 3.879, offset=-0.05, clock_ppm=-5000)),
        ("qpsk", Link(20, 1.25, roll_off=0.2, offset=0.01, clock_ppm=100)),
        ("qpsk", Link(20, 4, carrier=0.8, is_real=True, offset=0.01, clock_ppm=100)),
        ("16qam", Link(23, 10.7, carrier=-3, offset=0.02, clock_ppm=-100)),
        ("qpsk", Link(18, 10, "rectangle", offset=1e-3, clock_ppm=200)),
        ("4pam", Link(28, 3.7, "rectangle", is_real=True, clock_ppm=-900)),
    ],
)
def test_any_rate_carrier_and_pulse_and_the_offsets_that_are_reported(modulation, link):
    sent, random = draw(modulation)
    outcome = faultless(link.record(sent, random), sent, 64, modulation, **rates(link))
    offsets = outcome.plan.findings.offsets
    assert np.median(offsets["carrier_offset"]) == pytest.approx(link.offset, abs=3e-4)
    # A sharp edge shows its time only to within a sample.
    one_sample = 1e6 / (link.samples_per_symbol * len(sent)) * (link.shape == "rectangle")
    assert np.mean(offsets["clock_ppm"]) == pytest.approx(link.clock_ppm, abs=40 + one_sample)
    assert abs(outcome.channel.delay - link.start()) < 0.6 * link.samples_per_symbol


def test_a_thousand_samples_a_symbol_on_a_real_carrier():
    link, (sent, random) = Link(20, 1000, carrier=20, is_real=True, offset=0.01), draw("qpsk", 120)
    faultless(link.record(sent, random), sent, 32, "qpsk", **rates(link))


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_a_barker_code_of_13_symbols_is_enough(modulation):
    link, (sent, random) = Link(17, 4, offset=-0.045, clock_ppm=3000), draw(modulation, 600)
    sent[:13] = BARKER * points(modulation)[0]
    faultless(link.record(sent, random), sent, 13, modulation, **rates(link))


@pytest.mark.parametrize("carrier", [0, 2])
def test_a_conjugated_recording_with_offsets_and_dc(carrier):
    link, (sent, random) = Link(23, 8, offset=0.02, clock_ppm=100, carrier=carrier), draw("16qam")
    samples = link.record(sent, random).conj() + 1 - 1j
    assert faultless(samples, sent, 64, "16qam", **rates(link)).channel.conjugated


def test_antennas_cancel_stronger_users():
    sent, random = draw("qpsk", 1000)
    links = [Link(300, offset=offset) for offset in (2e-3, 0, -0.01)]
    users = [sent, 3 * draw("qpsk", 1000, 1)[0], 3 * draw("qpsk", 1000, 2)[0]]
    waves = np.stack([link.record(x, random) for link, x in zip(links, users, strict=True)], 1)
    samples = waves @ np.exp(1j * np.outer([0.3, 1.6, -1.5], np.arange(6)))
    samples += 0.1 * random.normal(size=(len(samples), 12)).view(complex)
    for layout in (samples, samples.T):
        outcome = faultless(layout, sent, 300, "qpsk", samples_per_symbol=2, branches=6)
        assert outcome.channel.taps.shape[1] == 6


@pytest.mark.parametrize(
    "before",
    [np.zeros(2000), 2 * np.exp(0.3j * np.arange(2000)), np.full(2000, points("qpsk")[0])],
    ids=["silence", "tone", "constant symbols"],
)
def test_what_comes_before_the_preamble_and_silence_after_the_end(before):
    link, (sent, random) = Link(20, 4, offset=1e-3, trail=500), draw("qpsk", 800)
    samples = link.record(np.append(before, sent), random)
    outcome = faultless(samples, sent, 32, "qpsk", knows_length=False, **rates(link))
    assert abs(outcome.channel.delay - link.start(2000)) < 2
    assert len(outcome.result.symbols) == 800


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("modulation", "link"),
    [
        ("qpsk", Link(22, 4, offset=2e-3, clock_ppm=50, linewidth=1e-5)),
        ("16qam", Link(25, 2, offset=1e-4, clock_ppm=20, paths=ECHOES)),
    ],
)
def test_an_image_has_runs_of_one_byte_and_a_mean(modulation, link, seed):
    """Such runs can be tones, in which a delay looks like a phase; their mean looks like DC."""
    sent, random = draw(modulation, 5000, seed)
    shades = np.where(random.random(400) < 0.3, random.integers(0, 256, 400), 255)
    image = (shades * (random.random(400) < 0.75)).repeat(random.integers(1, 60, 400))
    sent[128:] = from_bytes(image, modulation, len(sent) - 128)
    faultless(link.record(sent, random), sent, 128, modulation, **rates(link))


@pytest.mark.slow
@pytest.mark.parametrize("byte", [0x00, 0x1E, 0x33])
def test_one_repeated_byte(byte):
    link, (sent, random) = Link(20, 4, offset=3e-3, clock_ppm=30), draw("qpsk", 2500)
    sent[64:] = from_bytes([byte] * 2500, "qpsk", len(sent) - 64)
    faultless(link.record(sent, random), sent, 64, "qpsk", **rates(link))


@pytest.mark.slow
@pytest.mark.parametrize(("step_at", "limit"), [(100, 0.6), (700, 0.8), (700, 0.45)])
def test_clipping_and_then_a_gain_step_of_9_db(step_at, limit):
    link = Link(30, 4, offset=2e-3, gain_db=lambda time: -9.0 * (time > step_at))
    sent, random = draw("qpsk")
    samples = link.record(sent, random).view(float).clip(-limit, limit).view(complex)
    faultless(samples, sent, 64, "qpsk", **rates(link))


def test_a_phase_that_wanders_20_degrees_about_its_trend():
    link = Link(24, offset=5e-3, phase=lambda time: np.radians(20) * np.sin(time / 100))
    sent, random = draw("16qam")
    outcome = faultless(link.record(sent, random), sent, 64, "16qam", **rates(link))
    symbols, phases = (
        np.array(outcome.plan.findings.offsets[k]) for k in ("symbol", "phase_degrees")
    )
    assert np.ptp(phases - 360 * link.offset * symbols - 20 * np.sin(symbols / 100)) < 6


def test_a_carrier_that_drifts_by_a_tenth_while_the_gain_falls_7_db():
    link = Link(
        22,
        5,
        offset=0.04,
        phase=lambda time: np.pi * 0.004 * time**2 / 1500,
        gain_db=lambda time: -7 * time / 1500,
    )
    sent, random = draw("qpsk")
    outcome = faultless(link.record(sent, random), sent, 32, "qpsk", **rates(link))
    offsets = outcome.plan.findings.offsets
    assert offsets["carrier_offset"][-2] == pytest.approx(0.044, abs=5e-4)
    assert offsets["gain_db"][-1] == pytest.approx(-7, abs=0.7)


def test_an_echo_that_turns():
    link = Link(24, offset=2e-3, paths=((0, 1), (1.4, lambda t: 0.6 * np.exp(2e-3j * t))))
    sent, random = draw("qpsk", 2000)
    samples = link.record(sent, random)
    faultless(samples, sent, 64, "qpsk", **rates(link))


def test_8psk_at_an_error_rate_of_one_percent_loses_next_to_nothing():
    link = Link(13.5, 4, offset=3e-3, clock_ppm=40)
    sent, random = draw("8psk", 20_000)
    outcome = decode(link.record(sent, random), sent, 64, "8psk", **rates(link))
    ideal = 0.0104  # 2·Q(√(2·Es/N0)·sin(π/8))
    assert outcome.wrong.mean() == pytest.approx(ideal, abs=3 * np.sqrt(ideal / 20_000))
    assert outcome.trusted.all()


def test_a_channel_can_be_pickled_and_used_twice():
    link, (sent, random) = Link(12, 2.5, offset=0.01), draw("qpsk", 500)
    samples = link.record(sent, random)
    first = decode(samples, sent, 64, "qpsk", **rates(link))
    channel = pickle.loads(pickle.dumps(first.channel))
    again = equalize(samples, channel, uncoded_receiver("qpsk"), symbols=500)
    assert np.array_equal(again.llr, first.result.llr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"symbol_rate": 1200}, r"do appear with symbol_rate=1(500|499\.\d|500\.\d) Hz"),
        ({"carrier": 4000}, r"do appear with carrier=(29[5-9]|30[0-4])\d(\.\d)? Hz"),
        ({"carrier": None}, r"have a carrier, got real; the spectrum suggests carrier=(29|30)\d\d"),
        ({"carrier": 19_000}, "carrier must lie within half the sample_rate.* appears at 3000"),
        ({"sample_rate": None}, "symbol_rate needs sample_rate"),
        ({"symbol_rate": 1.5}, "sample_rate / symbol_rate must be from 1 to 1,000.*both are in Hz"),
        ({"samples_per_symbol": 8}, "must be sample_rate / symbol_rate = 10.6667"),
    ],
)
def test_a_wrong_rate_or_carrier_is_named_with_its_likely_value(given, message):
    sent, random = draw("qpsk")
    samples = Link(20, 16 / 1.5, carrier=2, is_real=True).record(sent, random)
    options = {"sample_rate": 16_000, "symbol_rate": 1500, "carrier": 3000} | given
    with pytest.raises(ValueError, match=message):
        estimate_channel(samples, sent[:128], Constellation.qam(4), **options)


@pytest.mark.slow
def test_nonlinear_terms_remove_a_fifth_of_the_errors_where_overlapping_symbols_are_bent():
    linear, bent = nonlinear_errors("square law and compression", 1, 10_000)
    assert 100 < bent <= 0.8 * linear


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "strength"),
    [
        ("square law", 0),
        pytest.param("amplifier, little overlap", 0, marks=pytest.mark.slow),
        pytest.param("amplifier, little overlap", 1, marks=pytest.mark.slow),
    ],
)
def test_nonlinear_terms_cost_nothing_where_they_have_little_to_cancel(kind, strength):
    linear, bent = nonlinear_errors(kind, strength, 10_000)
    assert 50 < bent <= 1.03 * linear


@pytest.mark.slow
def test_the_optical_capture_with_nonlinear_terms(public_data):
    path = public_data / "signals" / "pon_50GBd_PAM4.mat"
    samples, sent = (read_signal(path, variable=name) for name in ("rxSamples", "txSymbols"))
    sent = points("4pam")[Constellation.pam(4).decide(sent).numpy()]
    outcome = decode(samples, sent, 4096, "4pam", samples_per_symbol=2, nonlinear=True)
    assert outcome.wrong.mean() <= 0.007


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["olin_qpsk", "soundcard_pam", "10gbase_r", "sat_picsat", "gsm", "hhi"]
)
def test_a_public_recording_with_only_the_options_of_its_index(public_data, tmp_path, name):
    found = run_measured(public_data, name, tmp_path)
    assert found["errors"] / found["symbols"] <= found["baseline"] + 1e-3
    assert found["bursts_found"] >= 0.95
    assert found["trusted"] >= 0.9
