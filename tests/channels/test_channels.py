import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from torchep.channels import CHANNEL_NAMES, FixedChannel, JakesChannel, RayleighChannel
from torchep.channels.base import convolve
from torchep.channels.randomness import RandomRows


def draw(channel, count, samples=1):
    return channel.draw(RandomRows(("test",), 0, count), samples)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("proakis-a", [0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0, 0.21, 0.03, 0.07]),
        ("proakis-b", [0.407, 0.815, 0.407]),
        ("proakis-c", [0.227, 0.460, 0.688, 0.460, 0.227]),
        ("epr4", np.polymul([1, -1], np.polymul([1, 1], [1, 1])) / 2),
        ("porat-friedlander", np.array([2 - 0.4j, 1.5 + 1.8j, 1, 1.2 - 1.3j, 0.8 + 1.6j]) / 4.1207),
    ],
)
def test_named_channels_have_the_textbook_taps(name, printed):
    np.testing.assert_allclose(FixedChannel.from_name(name).taps, printed, atol=2.5e-3)


@pytest.mark.parametrize("name", CHANNEL_NAMES)
def test_named_channels_have_unit_energy(name):
    channel = FixedChannel.from_name(name)
    assert channel.taps.abs().square().sum().item() == pytest.approx(1, abs=1e-14)
    assert channel.is_complex == channel.taps.is_complex() == (name == "porat-friedlander")


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_given_taps_are_scaled_to_unit_energy_unless_told_otherwise(scale):
    np.testing.assert_allclose(FixedChannel([3 * scale, 4j * scale]).taps, [0.6, 0.8j])
    assert FixedChannel(torch.tensor([3.0, 4.0]), normalize=False).taps.tolist() == [3, 4]


def test_branches_keep_their_relative_strength():
    taps = FixedChannel([[3, 0], [0, 1]], branches=2).taps
    np.testing.assert_allclose(taps, np.array([[3, 0], [0, 1]]) / 5**0.5)
    assert FixedChannel([1, 0], branches=3).taps.tolist() == [[1, 0]] * 3


def test_rayleigh_taps_are_independent_circular_gaussians_with_the_profile():
    taps = draw(RayleighChannel(profile_db=[10, 7, 0], branches=2, normalize=False), 20_000)
    powers = np.tile(np.array([10, 10**0.7, 1]) / (11 + 10**0.7), 2)
    white = taps.reshape(-1, 6) / np.sqrt(powers)
    np.testing.assert_allclose(white.T @ white.conj() / len(white), np.eye(6), atol=0.03)
    np.testing.assert_allclose(white.T @ white / len(white), 0, atol=0.04)
    assert stats.kstest(np.abs(white.ravel()) ** 2, "expon").pvalue > 1e-3


def test_each_rayleigh_realisation_has_unit_norm():
    taps = draw(RayleighChannel(7, branches=2), 5000)
    np.testing.assert_allclose(np.linalg.norm(taps, axis=-1), 1)
    # A uniform direction in seven complex dimensions puts a Beta(1, 6) share on each tap.
    assert stats.kstest(np.abs(taps[:, 0, 0, 0]) ** 2, "beta", (1, 6)).pvalue > 1e-3


def test_jakes_taps_have_the_bessel_correlation_and_a_rayleigh_envelope():
    taps = draw(JakesChannel(2, doppler=0.01, normalize=False), 4000, 150)[:, 0] * 2**0.5
    for start in (0, 37):
        correlation = np.mean(taps[:, start:] * taps[:, start, None].conj(), axis=(0, 2))
        expected = special.j0(2 * np.pi * 0.01 * np.arange(150 - start))
        np.testing.assert_allclose(correlation, expected, atol=0.05)
    assert abs(np.mean(taps[..., 0] * taps[..., 1].conj())) < 0.04
    assert stats.kstest(np.abs(taps[:, 149].ravel()) ** 2, "expon").pvalue > 1e-3


def test_jakes_frames_have_unit_mean_energy_and_stand_still_without_doppler():
    moving = draw(JakesChannel(3, doppler=0.02), 8, 101)
    np.testing.assert_allclose((np.abs(moving) ** 2).sum(-1).mean(-1), 1)
    still = draw(JakesChannel(3, doppler=0), 8, 101)
    np.testing.assert_allclose(still, np.broadcast_to(still[:, :, :1], still.shape))


@given(st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_convolution_equals_its_definition(symbols, length, varying):
    random = RandomRows(("convolution",), 0, 2)
    x, samples = random.normal(symbols, is_complex=True), symbols + length - 1
    taps = random.normal(3, samples if varying else 1, length, is_complex=True)
    expected = np.zeros((2, 3, samples), complex)
    for n, delay in np.ndindex(samples, length):
        if 0 <= n - delay < symbols:
            expected[..., n] += taps[:, :, n * varying, delay] * x[:, None, n - delay]
    np.testing.assert_allclose(convolve(taps, x), expected, atol=1e-12)


@given(st.integers(0, 200), st.integers(0, 100))
def test_a_random_row_does_not_depend_on_the_rows_drawn_with_it(first, count):
    whole, part = RandomRows(("key", 1), 0, 300), RandomRows(("key", 1), first, count)
    for read in (
        lambda r: r.normal(2, 3, is_complex=True),
        lambda r: r.bits(45),
        RandomRows.uniform,
    ):
        np.testing.assert_array_equal(read(part), read(whole)[first : first + count])


def test_random_rows_never_repeat():
    tables = [RandomRows(key, 0, 200) for key in [(1, 23), (12, 3), ("1", 23), (1 + 2**32, 23)]]
    values = np.concatenate([table.uniform(4) for table in tables for _ in range(2)])
    assert len(np.unique(values)) == values.size


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FixedChannel([0, 0]), "must not all be zero"),
        (lambda: FixedChannel([]), "taps must number 1 to"),
        (lambda: FixedChannel(np.ones(1025)), "got 1,025"),
        (lambda: FixedChannel([1, np.nan]), "taps must be finite"),
        (lambda: FixedChannel(["a"]), "taps must be numbers"),
        (lambda: FixedChannel([[1, 2], [3]], branches=2), "rows of equal length"),
        (lambda: FixedChannel([[1, 2], [3, 4]]), "with branches=None"),
        (lambda: FixedChannel.from_name("proakis_c"), "did you mean 'proakis-c'"),
        (lambda: RayleighChannel(), "length must be an integer"),
        (lambda: RayleighChannel(10**9), "length must be at most"),
        (lambda: RayleighChannel(3, profile_db=[0, 0]), "length=3 values, got 2"),
        (lambda: RayleighChannel(3, branches=0), "branches must be at least 1"),
        (lambda: JakesChannel(3, doppler=100), "doppler must be between 0 and 0.5"),
    ],
)
def test_bad_channels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
