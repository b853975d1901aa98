import json
import warnings

import numpy as np
import pytest
import torch

import torchep as ep
from torchep.channels import FixedChannel
from torchep.estimation import ChannelEstimator, EstimationWarning, Pilots
from torchep.simulation import FrameGenerator

QAM, PAM = ep.Constellation.qam(16), ep.Constellation.pam(4)


@pytest.mark.parametrize("spacing", [None, 1, 3, 50])
def test_the_layout_agrees_with_a_frame_written_out(spacing):
    pilots, lengths = Pilots([-1, -2], spacing), {}
    for data in range(1, 11):
        frame = [-1, -2]
        for k in range(data):
            frame += [k, -1, -2] if spacing and (k == data - 1 or (k + 1) % spacing == 0) else [k]
        assert pilots.insert(torch.arange(data).float()).tolist() == frame
        assert pilots.positions(data).tolist() == [frame.index(k) for k in range(data)]
        assert pilots.frame_length(data) == len(frame)
        lengths[len(frame)] = data
    assert all(pilots.data_length(n) == lengths.get(n) for n in range(max(lengths) + 1))


def test_frames_carry_the_pilots_at_the_same_noise():
    pilots, channel = Pilots([3j, 0, 2], spacing=4), FixedChannel([1, 0.5], normalize=False)
    plain, sent = (
        FrameGenerator(None, PAM, channel, symbols=6, pilots=x).draw(2, 100.0)
        for x in (None, pilots)
    )
    assert torch.equal(sent.symbols, pilots.insert(plain.symbols))
    np.testing.assert_allclose(sent.y[1], np.convolve(sent.symbols[1], [1, 0.5]), atol=1e-4)
    # Complex pilots make the noise complex, with the same density.
    torch.testing.assert_close(sent.noise_var / plain.noise_var, torch.full((2,), 2.0))


@pytest.mark.parametrize("constellation", [ep.Constellation(3 * QAM.points), PAM])
@pytest.mark.parametrize(("count", "taps", "spacing"), [(16, 7, None), (8, 3, 96), (31, 6, 256)])
def test_default_pilots_are_nearly_ideal(constellation, count, taps, spacing):
    pilots = Pilots.default(count, constellation, spacing=spacing)
    x, energy = pilots.symbols.numpy(), constellation.energy.item()
    assert pilots.is_complex == constellation.is_complex
    np.testing.assert_allclose(np.abs(x) ** 2, energy)
    rows = np.stack([np.pad(x, (lag, 0))[:count] for lag in range(taps)], 1)
    rows = rows[taps - 1 :] if spacing else rows
    gram = rows.conj().T @ rows
    assert np.trace(np.linalg.inv(gram)).real < 1.1 * (1 / gram.diagonal().real).sum()
    assert Pilots.from_settings(json.loads(json.dumps(pilots.settings))) == pilots


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((16,), "must be a vector.*Pilots.default"),
        (([[1, 2], [3, 4]],), "must be a vector"),
        (([],), "at least 1"),
        (([0, 0],), "all be zero"),
        (([1, np.nan],), "finite"),
        (([1, -1], 0), "spacing must be at least 1"),
    ],
)
def test_bad_pilots_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Pilots(*arguments)


@pytest.mark.parametrize(
    ("pilots", "length", "doppler", "kind", "message"),
    [
        (Pilots.default(7, QAM), 7, 0, ValueError, "too few .* at least 8"),
        (Pilots([1j] * 40), 3, 0, ValueError, "must vary"),
        (Pilots([1, -1] * 10, 96), 3, 1e-3, EstimationWarning, "cannot identify 3 taps"),
        (Pilots.default(16, QAM), 14, 0, EstimationWarning, "11 dB short of ideal"),
        (Pilots.default(8, QAM, spacing=96), 6, 1e-3, EstimationWarning, "that takes 11"),
        (Pilots.default(8, QAM, spacing=96), 3, 5e-3, EstimationWarning, "too far apart.* 80 "),
        (Pilots.default(16, QAM), 3, 1e-3, EstimationWarning, "give the pilots a spacing"),
    ],
)
def test_pilots_that_cannot_identify_the_taps_are_named(pilots, length, doppler, kind, message):
    with (pytest.raises if kind is ValueError else pytest.warns)(kind, match=message):
        ChannelEstimator(length, doppler=doppler).check_pilots(pilots, 1024)


def test_good_pilots_pass_in_silence():
    with warnings.catch_warnings(action="error"):
        ChannelEstimator(7).check_pilots(Pilots.default(16, QAM), 1024)
        ChannelEstimator(3, doppler=2e-3).check_pilots(Pilots.default(8, QAM, spacing=96), 1024)
        ChannelEstimator(1, doppler=1e-2).check_pilots(Pilots([1], 10), 1024)
