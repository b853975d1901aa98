import numpy as np
import pytest

from benchmarks.decoding import points, uncoded_receiver
from benchmarks.impairments import Link
from torchep import Constellation
from torchep.capture import FitWarning, equalize, find_bursts

pytestmark = pytest.mark.filterwarnings("error")

QPSK, LINK = Constellation.qam(4), Link(22, 4, offset=0.02, clock_ppm=100)


def bursts(count, pilots, gaps):
    """Bursts of 100 symbols, each with a gain of its own; the samples; where the bursts begin."""
    random = np.random.default_rng(0)
    sent = random.choice(points("qpsk"), (count, 100))
    sent[:, :pilots] = sent[0, :pilots]
    gaps = random.integers(0, gaps + 1, count)
    gains = np.exp(random.uniform(-0.4, 0.4, count) + 2j * np.pi * random.random(count))
    parts = [np.pad(x * gain, (gap, 0)) for x, gain, gap in zip(sent, gains, gaps, strict=True)]
    starts = LINK.start(np.cumsum(gaps + 100) - 100)
    return sent, LINK.record(np.concatenate(parts), random), starts


@pytest.mark.slow
@pytest.mark.parametrize(("pilots", "gaps"), [(13, 0), (26, 300)])
def test_every_burst_is_found_and_they_are_read_as_a_batch(pilots, gaps):
    sent, samples, starts = bursts(6, pilots, gaps)
    channels = find_bursts(samples, sent[0, :pilots], QPSK, symbols=100, samples_per_symbol=4)
    assert np.allclose([each.delay for each in channels], starts, atol=2)
    receiver, batches = uncoded_receiver("qpsk"), []
    with receiver.detectors[0].register_forward_pre_hook(lambda _, x: batches.append(len(x[0]))):
        result = equalize(samples, channels, receiver)
    assert np.array_equal(result.symbols.reshape(6, 100), sent)
    assert result.trusted.all()
    assert 6 in batches


@pytest.mark.parametrize("kept", [22, 70])
def test_a_file_that_ends_inside_a_burst(kept):
    sent, samples, starts = bursts(3, 26, 50)
    samples = samples[: int(starts[-1] + 4 * kept)]
    channels = find_bursts(samples, sent[0, :26], QPSK, symbols=100, samples_per_symbol=4)
    with pytest.warns(FitWarning, match="the recording ends .* symbols too early"):
        result = equalize(samples, channels, uncoded_receiver("qpsk"))
    assert np.array_equal(result.symbols[result.trusted], sent.ravel()[result.trusted])
    assert result.trusted[: 200 + kept - 2].all()
    assert not result.trusted[200 + max(kept + 1, 26) :].any()


def test_other_traffic_is_no_burst():
    sent, samples, _ = bursts(6, 26, 50)
    with pytest.raises(ValueError, match="pilots were not found"):
        find_bursts(samples, sent[0, 26:52][::-1], QPSK, symbols=100, samples_per_symbol=4)
