import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchep as ep
from tests import dense
from tests.links import MILD, PROAKIS_C, error_rate, send
from torchep.presets import RECEIVER_NAMES

QAM = ep.Constellation.qam(16)


@pytest.fixture(scope="module")
def code():
    return ep.LDPCCode.regular(250)


@pytest.mark.parametrize(
    ("name", "inner_iterations", "outer", "options"),
    [
        ("lmmse", 0, False, {}),
        ("bep", 3, False, {}),
        ("ksep", 3, False, {}),
        ("fep", 3, False, {"rows": dense.window(4, 6)}),
        ("bp-ep", 0, True, {"negative_variance": "absolute"}),
        ("d-bep", 1, True, {}),
        ("d-ksep", 1, True, {}),
        ("d-fep", 1, True, {"rows": dense.window(4, 6)}),
        ("s-ep", 1, True, {"damping": 0.7}),
        ("s-ep2", 2, True, {"damping": 0.5, "variance_floor": 1e-2}),
    ],
)
def test_named_receivers_follow_the_algorithm_to_the_letter(name, inner_iterations, outer, options):
    code, qam = ep.LDPCCode.regular(64), ep.Constellation.qam(64)
    frames = send(code, qam, MILD, 7, 1, dtype=torch.float64)
    receiver = ep.build_receiver(
        name, code, qam, turbo_iterations=3, decoder_iterations=1, early_exit=False
    )
    history = receiver(*frames.received, trace=True).history

    given = frames.y[0].numpy(), dense.channel_matrix(MILD.numpy(), 11), frames.noise_var
    prior, previous, orders = np.zeros(66), None, [range(11)[::-1], range(11)] * 4
    for t, got in enumerate(history):
        settings = {"damping": min(np.exp(t / 1.5) / 10, 0.7), "inner_iterations": inner_iterations}
        if name.startswith("s-ep"):
            settings["serial"] = orders[t * inner_iterations :][:inner_iterations]
        mean, var, llr = dense.one_round(
            *given, qam.points.numpy(), prior, previous, **settings | options
        )
        clipped = llr[:64].clip(-5, 5)
        extrinsic = dense.sum_product(code.parity_check.toarray(), clipped, 1)
        assert dense.error(got.detector_llr[0], llr) < 1e-6
        assert dense.error(got.llr[0], clipped + extrinsic) < 1e-6
        prior, previous = np.append(extrinsic, [-np.inf] * 2), (mean, var) if outer else None
    assert len(history) == 4


@pytest.mark.parametrize("name", RECEIVER_NAMES)
@torch.no_grad()
def test_backends_agree_and_decode(name, code):
    frames = send(code, QAM, MILD, 6.5, 20, dtype=torch.float64)
    slow, fast = (
        ep.build_receiver(
            name, code, QAM, turbo_iterations=2, decoder_iterations=10, backend=backend
        )(*frames.received)
        for backend in ("torch", "numba")
    )
    assert dense.error(fast.llr, slow.llr) < 1e-6
    assert torch.equal(fast.round_bits, slow.round_bits)
    assert torch.equal(fast.rounds, slow.rounds)
    assert fast.converged.sum() >= 10
    assert torch.equal(fast.bits[fast.converged], frames.bits[fast.converged])


def test_a_decoded_frame_leaves_with_the_result_of_its_round(code):
    frames = send(code, QAM, PROAKIS_C, 15, 60)
    early, full = (
        ep.build_receiver("d-bep", code, QAM, early_exit=flag)(*frames.received, trace=True)
        for flag in (True, False)
    )
    assert len(early.rounds.unique()) > 2
    assert (full.rounds == 6).all()
    assert (full.round_passes == torch.arange(2, 14, 2)).all()
    assert torch.equal(early.passes, 2 * early.rounds)
    for frame, rounds in enumerate(early.rounds.tolist()):
        assert torch.equal(early.llr[frame], full.history[rounds - 1].llr[frame])
        kept = torch.arange(6).clamp(max=rounds - 1)
        assert torch.equal(early.round_bits[frame], full.round_bits[frame, kept])


@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "s-ep"])
def test_no_frame_depends_on_its_batch_or_on_the_threads(name, code, monkeypatch):
    receiver = ep.build_receiver(name, code, QAM)
    _, y, h, noise_var = send(code, QAM, PROAKIS_C, 15, 70)
    expected = receiver(y, h, noise_var).llr
    y[3] = 1e12 * y[3].flip(0)
    monkeypatch.setattr("torchep.intake._CPU_PART_BYTES", 1)
    monkeypatch.setattr("torchep.backend._LEAST_SHARED_TERMS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    result = receiver(y.view(7, 10, -1), h, noise_var, trace=True)
    others = torch.arange(70) != 3
    assert torch.equal(result.llr.flatten(0, 1)[others], expected[others])
    assert torch.equal(result.history[-1].llr, result.llr)
    assert result.llr.isfinite().all()
    assert not result.converged[0, 3]
    assert torch.equal(receiver(y[41], h, noise_var).llr, expected[41])
    assert receiver(y[:0], h, noise_var).round_bits.shape == (0, 6, code.k)


@pytest.mark.parametrize("name", ["lmmse", "d-bep", "d-ksep", "s-ep"])
@pytest.mark.parametrize("ebn0_db", [40, 60, 117])
def test_errors_do_not_come_back_at_high_snr(name, ebn0_db, code, backend):
    frames = send(code, QAM, PROAKIS_C, ebn0_db, 8)
    options = {"turbo_iterations": 2, "decoder_iterations": 20, "early_exit": False}
    result = ep.build_receiver(name, code, QAM, backend=backend, **options)(*frames.received)
    assert result.llr.isfinite().all()
    assert torch.equal(result.bits, frames.bits)


def test_an_interleaver_is_undone_in_both_directions(code):
    interleaver = ep.Interleaver(250, seed=4)
    frames = send(code, QAM, PROAKIS_C, 16.5, 100, interleaver=interleaver)
    receiver = ep.build_receiver("d-bep", code, QAM, interleaver=interleaver, early_exit=False)
    result = receiver(*frames.received, trace=True)
    first, second = result.history[:2]
    assert torch.equal(second.prior_llr[:, :250], interleaver(first.extrinsic))
    assert (second.prior_llr[:, 250:] < -1e4).all()
    assert result.converged.sum() > 50
    assert torch.equal(result.bits[result.converged], frames.bits[result.converged])
    with pytest.raises(ValueError, match="interleaver must have the length of the bits sent, 250"):
        ep.build_receiver("d-bep", code, QAM, interleaver=ep.Interleaver(252))


def test_standalone_ep_beats_lmmse_without_a_code():
    frames = send(None, QAM, MILD, 14, 50, symbols=300)
    lmmse, bep = (ep.build_receiver(n, None, QAM)(*frames.received) for n in ("lmmse", "bep"))
    assert bep.round_bits.shape == (50, 1, 1200)
    assert error_rate(bep.bits, frames.bits) < 0.8 * error_rate(lmmse.bits, frames.bits)


def test_a_users_detector_and_decoder_fit_the_loop(code):
    frames = send(code, QAM, PROAKIS_C, 15, 40)
    stock = ep.build_receiver("d-bep", code, QAM)

    def opaque(detector):
        def detect(y, h, noise_var, prior_llr=None, previous=None):
            assert (y.dtype, noise_var.dtype) == (torch.complex64, torch.float32)
            result = detector(y, h, noise_var, prior_llr, previous and previous["hidden"])
            return SimpleNamespace(llr=result.llr, state={"hidden": result.state})

        return detect

    def decode(llr):
        result = stock.decoder(llr)
        return SimpleNamespace(**result._asdict() | {"bits": result.bits.float()})

    own = ep.TurboReceiver([opaque(d) for d in stock.detectors], decode, code=code)
    got, expected = own(*frames.received), stock(*frames.received)
    for field in ("llr", "round_bits", "rounds", "converged"):
        assert torch.equal(getattr(got, field), getattr(expected, field))


def test_two_branches_beat_one(code):
    one = send(code, QAM, MILD, 3.5, 40)
    noise = torch.randn(one.y.shape, dtype=one.y.dtype, generator=torch.Generator().manual_seed(9))
    clean = send(code, QAM, MILD.flip(0), 200, 40)
    y = torch.stack([one.y, clean.y + noise * 0.3], 1)
    h, noise_var = torch.stack([one.h, clean.h]), torch.tensor([one.noise_var, 0.09])
    both = ep.build_receiver("d-ksep", code, QAM, branches=True)(y, h, noise_var)
    assert torch.equal(both.bits, one.bits)
    assert error_rate(ep.build_receiver("d-ksep", code, QAM)(*one.received).bits, one.bits) > 0.01


@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "s-ep", "bcjr"])
def test_everything_moves_to_another_device(name):
    code = ep.LDPCCode.regular(64)
    options = {"turbo_iterations": 1, "decoder_iterations": 1, "interleaver": ep.Interleaver(64)}
    receiver = copy.deepcopy(ep.build_receiver(name, code, QAM, trainable="all", **options))
    receiver.to("meta")
    assert all(buffer.is_meta for buffer in receiver.buffers())
    y, h = (torch.empty(2, n, dtype=torch.complex64, device="meta") for n in (17, 2))
    result = receiver(y, h, 0.1)
    assert (result.bits.device.type, result.bits.shape) == ("meta", (2, 32))


def test_a_published_point_on_proakis_c():
    code, qam = ep.LDPCCode.regular(4096), ep.Constellation.qam(64)
    options = {"prior_variance_scale": 2, "llr_clip": 3, "decoder_iterations": 20}
    frames = send(code, qam, PROAKIS_C, 23, 1000)
    result = ep.build_receiver("d-bep", code, qam, turbo_iterations=3, **options)(*frames.received)
    # The authors' curve (gapsc-us/EP4IDD) at 22, 23 and 24 dB, read 0.15 dB to either side.
    bounds = np.exp(np.interp([23.15, 22.85], [22, 23, 24], np.log([0.1177, 0.04707, 0.006219])))
    assert bounds[0] < error_rate(result.bits, frames.bits) < bounds[1]


def test_bad_input_is_named(code):
    with pytest.raises(ValueError, match=r"got 'dbep' \(did you mean 'd-bep'\?\)"):
        ep.build_receiver("dbep", code, QAM)
    with pytest.raises(ValueError, match="turbo_iterations must be at least 0, got -1"):
        ep.build_receiver("d-bep", code, QAM, turbo_iterations=-1)
    for flag in ("early_exit", "branches", "time_varying", "negate_mean", "separate_iq"):
        with pytest.raises(ValueError, match=f"{flag} must be true or false, got 'false'"):
            ep.build_receiver("d-bep", code, QAM, **{flag: "false"})
    with pytest.raises(ValueError, match="trainable must be a name or a list of names, got 3"):
        ep.build_receiver("d-bep", code, QAM, trainable=3)
    with pytest.raises(ValueError, match="llr_clip must be positive, got 0"):
        ep.build_receiver("d-bep", code, QAM, llr_clip=0)
    with pytest.raises(ValueError, match=r"y must have N \+ L − 1 = 65 samples .* \[4, 63\]"):
        ep.build_receiver("d-bep", code, QAM)(torch.ones(4, 63) * 1j, MILD, 0.1)
