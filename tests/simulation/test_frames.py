from dataclasses import fields

import numpy as np
import pytest
import torch
from scipy import stats

import torchep as ep
from torchep.channels import FixedChannel, JakesChannel, RayleighChannel
from torchep.simulation import FrameGenerator
from torchep.simulation.options import link_options, make_channel, make_code, make_constellation

CODE = ep.LDPCCode.regular(128)
QAM, PAM = ep.Constellation.qam(64), ep.Constellation.pam(4)
PROAKIS_B = FixedChannel.from_name("proakis-b")


def noise_of(frames):
    rows = zip(frames.true_h.numpy(), frames.symbols.numpy(), strict=True)
    clean = [np.apply_along_axis(np.convolve, -1, taps, symbols) for taps, symbols in rows]
    return frames.y.numpy() - np.array(clean)


@pytest.mark.parametrize(
    ("constellation", "channel", "is_complex"),
    [
        (PAM, PROAKIS_B, False),
        (PAM, RayleighChannel(3), True),
        (QAM, PROAKIS_B, True),
        (ep.Constellation([-30, -10, 10, 30]), PROAKIS_B, False),
    ],
)
def test_noise_is_white_gaussian_with_the_variance_that_ebn0_sets(
    constellation, channel, is_complex
):
    frames = FrameGenerator(CODE, constellation, channel).draw(2000, 7.0)
    assert frames.y.is_complex() == frames.h.is_complex() == is_complex
    energy = np.mean(np.abs(constellation.points.numpy()) ** 2)
    n0 = energy / (0.5 * constellation.bits_per_symbol * 10**0.7)
    np.testing.assert_allclose(frames.noise_var, n0 if is_complex else n0 / 2, rtol=1e-6)
    noise = noise_of(frames)
    parts = noise.view(np.float32) / np.sqrt(n0 / 2)  # N0/2 in each real dimension
    assert parts.var() == pytest.approx(1, abs=0.02)
    assert stats.kstest(parts.ravel(), "norm").pvalue > 1e-3
    assert abs(np.mean(parts[:, 1:] * parts[:, :-1])) < 0.015
    assert abs(np.mean(parts[1:] * parts[:-1])) < 0.015


def test_frames_carry_random_codewords_interleaved_and_padded():
    interleaver = ep.Interleaver(128)
    frames = FrameGenerator(CODE, QAM, PROAKIS_B, interleaver=interleaver).draw(1000, 10)
    assert not (CODE.parity_check @ frames.word.numpy().T.astype(int) % 2).any()
    assert torch.equal(frames.word[:, :64], frames.bits)
    assert (frames.bits.float().mean(0) - 0.5).abs().max() < 0.07
    assert len(frames.bits.unique(dim=0)) == 1000
    labels = (frames.symbols[..., None] - QAM.points).abs().argmin(-1)
    sent = (labels[..., None] >> torch.arange(5, -1, -1) & 1).flatten(1)
    assert torch.equal(sent[:, :128], frames.word[:, interleaver.order].long())
    assert not sent[:, 128:].any()


@pytest.mark.parametrize("channel", [RayleighChannel(5), JakesChannel(3, doppler=0.01, branches=2)])
def test_a_frame_is_the_same_in_any_batch(channel):
    generator = FrameGenerator(CODE, QAM, channel, frames_per_channel=7, estimation_error_db=-20)
    whole = generator.draw(200, (5, 15))
    for first, count in [(0, 1), (3, 61), (64, 64), (131, 69), (10, 0)]:
        part = generator.draw(count, (5, 15), first=first)
        for field in fields(part):
            expected = getattr(whole, field.name)[first : first + count]
            assert torch.equal(getattr(part, field.name), expected), field.name


def test_frames_do_not_depend_on_the_number_of_threads(monkeypatch):
    generator = FrameGenerator(CODE, QAM, RayleighChannel(5))
    alone = generator.draw(300, 10, first=5)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(generator.draw(300, 10, first=5).y, alone.y)


def test_seeds_and_streams_give_other_frames_and_leave_global_generators_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    streams = [(), ("train", 0, 1), ("train", 1, 0), ("validate", 0, 1)]
    batches = [
        FrameGenerator(CODE, QAM, RayleighChannel(3), seed=seed).draw(2, 10, stream=stream)
        for seed in (0, 1, 2**32)
        for stream in streams
    ]
    for values in ([b.bits for b in batches], [b.h for b in batches], map(noise_of, batches)):
        rows = np.concatenate(list(values))
        assert len(np.unique(rows.round(3), axis=0)) == 24
    assert torch.equal(torch.get_rng_state(), before[0])
    np.testing.assert_array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002


def test_consecutive_frames_share_a_channel_and_nothing_else():
    frames = FrameGenerator(CODE, QAM, RayleighChannel(3), frames_per_channel=4).draw(
        12, 10, first=2
    )
    _, counts = torch.view_as_real(frames.h).unique_consecutive(dim=0, return_counts=True)
    assert counts.tolist() == [2, 4, 4, 2]
    assert len(frames.bits.unique(dim=0)) == 12


def test_a_range_gives_each_frame_its_own_ebn0():
    frames = FrameGenerator(None, PAM, PROAKIS_B, symbols=400).draw(1000, (4, 24))
    assert stats.kstest(frames.ebn0_db, "uniform", (4, 20)).pvalue > 1e-3
    np.testing.assert_allclose(frames.noise_var, 10 ** (-frames.ebn0_db / 10) / 4, rtol=1e-5)
    np.testing.assert_allclose(noise_of(frames).var(1), frames.noise_var, rtol=0.35)


def test_each_branch_has_its_own_noise():
    channel = RayleighChannel(3, branches=2)
    frames = FrameGenerator(CODE, QAM, channel, branch_noise_db=[0, 10]).draw(2000, 0)
    assert (frames.y.shape, frames.h.shape) == ((2000, 2, 24), (2000, 2, 3))
    np.testing.assert_allclose(frames.noise_var, [[1 / 3, 10 / 3]] * 2000, rtol=1e-6)
    noise = noise_of(frames)
    np.testing.assert_allclose(noise.var(axis=(0, 2)), [1 / 3, 10 / 3], rtol=0.02)
    assert abs(np.mean(noise[:, 0] * noise[:, 1].conj())) < 0.02


@pytest.mark.parametrize("constellation", [PAM, QAM])
def test_the_estimate_errs_by_the_stated_share_of_the_energy(constellation):
    channel = FixedChannel([3, 4], normalize=False)
    exact = FrameGenerator(CODE, constellation, channel).draw(5000, 10)
    frames = FrameGenerator(CODE, constellation, channel, estimation_error_db=-20).draw(5000, 10)
    assert torch.equal(frames.y, exact.y)
    assert torch.equal(frames.true_h, exact.h)
    assert (frames.h - exact.h).abs().square().sum(1).mean().item() == pytest.approx(0.25, rel=0.05)


def test_double_precision_gives_the_same_frames():
    single, double = (
        FrameGenerator(CODE, QAM, RayleighChannel(3), dtype=dtype).draw(4, 10)
        for dtype in (torch.float32, torch.float64)
    )
    assert (single.y.dtype, single.noise_var.dtype) == (torch.complex64, torch.float32)
    assert (double.y.dtype, double.noise_var.dtype) == (torch.complex128, torch.float64)
    np.testing.assert_allclose(single.y, double.y, atol=1e-6)
    assert single.to("meta").y.is_meta


@pytest.mark.parametrize("constellation", [PAM, QAM])
@pytest.mark.parametrize("branches", [None, 2])
@pytest.mark.parametrize("doppler", [None, 0.02])
def test_a_receiver_decodes_every_layout(constellation, branches, doppler):
    channel = make_channel("rayleigh", length=3, branches=branches, doppler=doppler)
    generator = FrameGenerator(CODE, constellation, channel, interleaver=ep.Interleaver(128))
    receiver = ep.build_receiver(
        "d-ksep", CODE, constellation, backend="torch", **link_options(generator)
    )
    frames = generator.draw(4, 35)
    assert torch.equal(receiver(frames.y, frames.h, frames.noise_var).bits, frames.bits)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"symbols": 10}, (1, 0), "a code sets its own length"),
        ({"frames_per_channel": 2}, (1, 0), "must be 1 on a fixed channel"),
        ({"branch_noise_db": [0, 3]}, (1, 0), "one value for each branch"),
        ({"dtype": torch.float16}, (1, 0), "dtype must be"),
        ({"seed": -1}, (1, 0), "seed must be at least 0"),
        ({}, (-1, 0), "count must be at least 0"),
        ({}, (1, float("nan")), "ebn0_db must be finite"),
        ({}, (1, 1000), "ebn0_db must be between"),
        ({}, (1, (9, 8)), r"\(low, high\)"),
        ({}, (1, (1, 2, 3)), r"\(low, high\)"),
    ],
)
def test_bad_arguments_are_refused(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        FrameGenerator(CODE, QAM, PROAKIS_B, **options).draw(*arguments)


def test_option_values_become_objects(tmp_path):
    np.save(tmp_path / "values.npy", [3, 4j])
    expected = [0.6, 0.8j]
    for value in (
        ["3", "4j"],
        [3, "0 + 4i"],
        tmp_path / "values.npy",
        [str(tmp_path / "values.npy")],
    ):
        np.testing.assert_allclose(make_channel(value).taps, expected)
    assert make_channel("Proakis_B").settings == PROAKIS_B.settings
    assert make_channel(["1"]).length == 1
    assert make_channel("rayleigh").length == 7
    assert make_constellation(tmp_path / "values.npy").points.tolist() == [3, 4j]
    assert make_code("None") is make_code("uncoded") is make_code(None) is None
    assert make_code("128").k == 64
    np.save(tmp_path / "code.npy", [[1, 1, 0], [0, 1, 1]])
    assert make_code(tmp_path / "code.npy").k == 1
