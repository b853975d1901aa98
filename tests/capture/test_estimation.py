import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import max_len_seq, resample
from torchep.capture.pilots import scale_pilots

from benchmarks.captures import record, response
from torchep.capture import FitWarning, estimate_channel, known_channel
from torchep.capture.channel import window
from torchep.modulation.constellation import Constellation

pytestmark = pytest.mark.filterwarnings("error")

PAM, QAM = Constellation.pam(4), Constellation.qam(16)
ECHOES = [(0.37, 1), (1.3, 0.5j), (3.6, -0.3)]
TAPS = np.array([0.2, -0.5, 1.0, 0.4, -0.3, 0.15])


def link(constellation=QAM, taps=TAPS, snr_db=20, count=1500, seed=0, **options):
    random = np.random.default_rng(seed)
    sent = random.choice(constellation.points.numpy(), count)
    return sent, record(sent, taps, snr_db, random, **options).samples


def noise_of(channel, samples, sent):
    """What the receiver's model leaves unexplained of the samples after the pilots."""
    first, stop = len(channel.pilots), len(sent)
    signal = np.stack([np.convolve(sent, taps)[first:stop] for taps in channel.white.taps], 1)
    return channel.white.read(samples, first, stop) - signal


@given(
    st.sampled_from([PAM, QAM]),
    st.integers(1, 3),
    st.integers(0, 3000),
    st.sampled_from([1e-20, -1e-3, 1, 3e4, -1e20]),
    st.floats(-100, 100),
)
def test_delay_offset_taps_and_noise_on_any_scale(constellation, step, lead, gain, offset):
    sent, samples = link(constellation, samples_per_symbol=step, lead=lead)
    channel = estimate_channel(
        gain * (samples + offset), 7 * sent[:600], constellation, samples_per_symbol=step
    )
    noise_var = np.sum(TAPS**2) / 100
    error = 4 * np.sqrt(noise_var / 600)
    assert channel.delay == lead + 2
    assert abs(channel.offset / gain - offset) < error
    taps = window(channel.taps / gain, channel.precursors - 2, channel.precursors + 4)
    assert np.abs(taps - TAPS).max() < error
    assert channel.noise_var / gain**2 == pytest.approx(noise_var, rel=4 * np.sqrt(2 / 600))
    assert channel.snr_db == pytest.approx(20 - 10 * np.log10(step), abs=1)
    assert np.array_equal(channel.pilots, sent[:600])


@pytest.mark.parametrize("constellation", [PAM, QAM])
@pytest.mark.parametrize("kind", ["low-pass", "high-pass", "tone", "held"])
def test_the_receiver_sees_white_noise_of_unit_variance(constellation, kind):
    colour = {"low-pass": 0.9, "high-pass": -0.7}.get(kind, 0)
    taps = response("rrc", 4, ECHOES)
    sent, samples = link(constellation, taps, count=6000, samples_per_symbol=4, colour=colour)
    if kind == "tone":
        samples = samples + np.exp(0.3j * np.arange(len(samples)))
    elif kind == "held":
        samples = samples[::2].repeat(2)
    channel = estimate_channel(samples, sent[:2000], constellation, samples_per_symbol=4)
    noise = noise_of(channel, samples, sent)
    lagged = np.hstack([noise[lag : len(noise) - 5 + lag] for lag in range(5)])
    covariance = lagged.conj().T @ lagged / len(lagged)
    # Four standard errors of a variance from 2,000 real samples are 0.13.
    assert np.abs(covariance - np.eye(len(covariance))).max() < 0.16


def test_few_pilots_do_not_make_the_model_overconfident():
    powers = []
    for seed in range(30):
        sent, samples = link(seed=seed, count=600)
        channel = estimate_channel(samples, sent[:100], QAM)
        powers.append(np.mean(np.abs(noise_of(channel, samples, sent)) ** 2))
    assert 0.9 < np.mean(powers) < 1.15


@pytest.mark.parametrize("echo", [-90, 120])
def test_the_length_follows_a_far_echo_or_is_given(echo):
    taps = np.zeros(abs(echo) + 1)
    taps[[0, -1]] = (1, 0.4) if echo > 0 else (0.4, 1)
    sent, samples = link(taps=taps)
    channel = estimate_channel(samples, sent[:1200], QAM)
    assert abs(echo) < channel.length < abs(echo) + 12
    assert channel.taps[channel.precursors + echo] == pytest.approx(0.4, abs=0.02)
    given = estimate_channel(samples, sent[:1200], QAM, length=abs(echo) + 1, whitening_order=2)
    assert (given.length, given.whitening_order) == (abs(echo) + 1, 2)
    assert np.abs(given.taps - taps).max() < 0.02


def test_swapped_i_and_q_are_undone():
    sent, samples = link()
    channel = estimate_channel(samples.imag + 1j * samples.real, sent[:500], QAM)
    assert channel.conjugated
    assert channel.snr_db == pytest.approx(20, abs=1)


def test_loud_junk_silence_repeats_and_a_late_trigger():
    sent, samples = link()
    junk = 1e3 * link(seed=1, count=300_000)[1]
    looped = np.concatenate([np.zeros(999), junk, 0.8 * samples, samples, samples, junk[:999]])
    assert estimate_channel(looped, sent[:500], QAM).delay == 999 + len(junk) + 2
    assert estimate_channel(samples[150:], sent[:500], QAM).delay == 2 - 150


def test_pilots_that_repeat():
    pilots = np.tile(1.0 - 2 * max_len_seq(6)[0], 8)
    random, bpsk = np.random.default_rng(0), Constellation.pam(2)
    sent = np.concatenate([pilots, random.choice([-1.0, 1.0], 500)])
    samples = record(sent, TAPS, 20, random, lead=400).samples
    channel = estimate_channel(samples, pilots, bpsk)
    assert channel.delay == 402
    assert np.mean(noise_of(channel, samples, sent) ** 2) < 1.3
    with pytest.raises(ValueError, match="must not repeat"):
        estimate_channel(samples, np.tile([1, -1], 100), bpsk)


@pytest.mark.parametrize("count", [32, 100, 1000])
@pytest.mark.parametrize("constellation", [PAM, QAM])
def test_absent_pilots_are_an_error(constellation, count):
    for seed in range(8):
        step, colour = 1 + seed % 2, 0.9 * (seed > 3)
        _, samples = link(constellation, seed=seed, samples_per_symbol=step, colour=colour)
        others = link(constellation, seed=seed + 100)[0][:count]
        with pytest.raises(ValueError, match="pilots were not found in the recording; check"):
            estimate_channel(samples, others, constellation, samples_per_symbol=step)


def test_the_error_names_a_likely_cause():
    sent, samples = link(samples_per_symbol=2)
    with pytest.raises(ValueError, match="do appear with samples_per_symbol=2"):
        estimate_channel(samples, sent[:1000], QAM)
    turned = samples * np.exp(0.2j * np.arange(len(samples)))
    with pytest.raises(ValueError, match="there with a carrier offset"):
        estimate_channel(turned, sent[:1000], QAM, samples_per_symbol=2, track=False)
    for constant in (np.zeros(3000), np.ones(3000), samples[:100]):
        with pytest.raises(ValueError, match="not found"):
            estimate_channel(constant + 0j, sent[:1000], QAM)


@pytest.mark.parametrize("kept", [0.3, 0.5, 0.95])
def test_pilots_that_are_only_partly_there_warn(kept):
    sent, samples = link()
    pilots = np.where(np.arange(1000) < kept * 1000, sent[:1000], link(seed=1)[0][:1000])
    with pytest.warns(FitWarning, match="partly in the recording|not quite the pilots"):
        estimate_channel(samples, pilots, QAM)


@pytest.mark.parametrize("constellation", [PAM, QAM])
@pytest.mark.parametrize("cycles", [3e-5, -4e-4])
def test_a_carrier_offset_is_named_with_its_size(constellation, cycles):
    sent, samples = link(constellation, TAPS + 0j)
    turned = samples * np.exp(2j * np.pi * cycles * np.arange(len(samples)))
    with pytest.warns(FitWarning, match="carrier offset of about") as caught:
        estimate_channel(turned, sent[:1000], constellation, track=False)
    named = float(str(caught[0].message).split("about ")[1].split()[0])
    assert named == pytest.approx(cycles, rel=0.2)
    tracked = estimate_channel(turned, sent[:1000], constellation)
    assert tracked.carrier_offset == pytest.approx(cycles, abs=1e-5)


def test_a_clock_offset_warns_unless_it_is_tracked():
    sent, samples = link(QAM, response("rrc", 2, ECHOES), count=5000, samples_per_symbol=2)
    stretched = resample(samples, len(samples) + 1)  # 100 parts in a million
    with pytest.warns(FitWarning, match="clock offset"):
        estimate_channel(stretched, sent[:2000], QAM, samples_per_symbol=2, track=False)
    tracked = estimate_channel(stretched, sent[:2000], QAM, samples_per_symbol=2)
    assert tracked.clock_offset == pytest.approx(-1e-4, abs=1e-5)


@pytest.mark.parametrize("name", ["bpsk", "8pam", "8psk", "32qam", "1024qam"])
@pytest.mark.parametrize("scale", [1e-9, 1, 123.4])
def test_a_few_rounded_pilots_find_their_scale(name, scale):
    constellation = Constellation.from_name(name)
    sent = link(constellation, count=40)[0]
    assert np.array_equal(scale_pilots(sent.round(3) * scale, constellation), sent)


def test_pilots_from_another_constellation_are_taken_at_the_power_of_the_data():
    qpsk = link(Constellation.qam(4), count=100)[0]
    with pytest.warns(FitWarning, match="several scales"):
        assert np.allclose(scale_pilots(5 * qpsk, QAM), qpsk)
    corners = qpsk * np.sqrt(1.8)
    assert np.allclose(scale_pilots(corners, QAM), corners)
    chirp = np.exp(1j * np.pi * np.arange(100) ** 2 / 100)
    with pytest.warns(FitWarning, match="not the constellation's"):
        assert np.allclose(scale_pilots(3 * chirp, QAM), chirp)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": np.ones((2, 900))}, "samples must be a vector"),
        ({"samples": np.full(900, np.nan)}, "samples must be finite"),
        ({"constellation": QAM}, "samples must be complex"),
        ({"pilots": np.arange(400) % 4}, "bits or labels"),
        ({"pilots": np.zeros(400)}, "not all be zero"),
        ({"pilots": -np.ones(400), "constellation": Constellation.pam(2)}, "must vary"),
        ({"pilots": np.ones(8)}, "pilots must be at least 13"),
        ({"pilots": link(PAM)[0][:20], "track": False}, "pilots must be at least 32"),
        ({"pilots": link()[0]}, "pilots must be real"),
        ({"samples_per_symbol": 0.5}, "samples_per_symbol must be from 1 to 1,000"),
        ({"length": 300}, "needs at least 674 pilots"),
        ({"length": 5000}, "length must be at most 1,024"),
        ({"whitening_order": -1}, "whitening_order must be at least 0"),
    ],
)
def test_bad_arguments(change, message):
    sent, samples = link(PAM)
    with pytest.raises(ValueError, match=message):
        estimate_channel(
            **{"samples": samples, "pilots": sent[:400], "constellation": PAM} | change
        )


@pytest.mark.parametrize(
    ("taps", "noise_var", "message"),
    [([0, 0], 1, "not all be zero"), ([1], 0, "positive"), (np.ones(2000), 1, "at most 1,024")],
)
def test_bad_known_channels(taps, noise_var, message):
    with pytest.raises(ValueError, match=message):
        known_channel(taps, noise_var)
