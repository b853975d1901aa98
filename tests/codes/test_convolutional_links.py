"""A convolutional code and the list detector, through each part that takes a code."""

import shlex

import numpy as np
import pytest
import torch

import torchep as ep
from tests.links import PROAKIS_C, send
from torchep.cli import main
from torchep.simulation import load_results
from torchep.simulation.exit_chart import decoder_transfer, detector_transfer
from torchep.simulation.options import make_frames

LINK = "--modulation 4pam --channel proakis-c --code conv:7,5,length=512"
PAM = ep.Constellation.pam(4)
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments):
    assert main(shlex.split(arguments)) == 0


def test_a_sweep_interleaves_unless_told_not_to(tmp_path):
    (tmp_path / "a.yaml").write_text("code: {name: conv, generators: [7, 5], length: 512}")
    rest = "--receiver m-bcjr --ebn0 12 --frames 64"
    run(f"simulate --config a.yaml --modulation 4pam --channel proakis-c {rest} --out a")
    run(f"simulate {LINK} {rest} --interleave true --out b")
    run(f"simulate {LINK} {rest} --interleave false --out c")
    default, on, off = (load_results(x).curve("m-bcjr")[0].bit_errors for x in "abc")
    assert default == on < off / 5


def test_training_moves_the_temper_and_stores_the_code():
    run(
        f"train {LINK} --proxy-code conv:7,5,length=64 --receiver '{{name: m-bcjr, survivors: 4}}' "
        "--turbo-iterations 1 --ebn0 10 12 --steps 2 --batch-size 4 --validation-frames 4 "
        "--test-frames 4 --out run"
    )
    receiver = ep.load_receiver("run")
    assert (receiver.code.generators, receiver.code.k, receiver.interleaver.length) == (
        (7, 5),
        254,
        512,
    )
    learned = receiver.learned_values()
    assert learned.keys() == {"temper", "prior_scale"}
    assert learned["temper"][0][0] != pytest.approx(0.65, abs=1e-4)


def test_a_stored_receiver_brings_its_punctured_recursive_code():
    code = ep.ConvolutionalCode((0o13, 0o15), 61, 0o13, "truncated", [[1, 1], [1, 0]])
    interleaver = ep.Interleaver(code.transmitted_length, seed=3)
    receiver = ep.build_receiver("cascade", code, PAM, interleaver=interleaver, survivors=8)
    ep.save_receiver(receiver, "a.pt")
    received = send(code, PAM, PROAKIS_C, 14, 8, interleaver=interleaver).received
    assert torch.equal(ep.load_receiver("a.pt")(*received).llr, receiver(*received).llr)


def test_exit_charts():
    frames = make_frames({"modulation": "4pam", "channel": "proakis-c", "code": "conv:7,5"})
    curve = decoder_transfer(frames.code.build_decoder(), frames, frames=8)
    # The area under a MAP decoder's curve is one less the rate; exactly so for erasures.
    area = np.trapezoid([*curve.extrinsic, 1], [*curve.prior, 1])
    assert area == pytest.approx(1 - frames.code.rate, abs=0.01)
    exact, listed = (
        detector_transfer(receiver.detectors[0], frames, 12.0, prior=(0, 0.5, 0.9), frames=2)
        for receiver in (ep.build_receiver(name, frames.code, PAM) for name in ("bcjr", "m-bcjr"))
    )
    assert listed.extrinsic == pytest.approx(exact.extrinsic, abs=0.01)


def test_equalize_decodes_a_recording():
    code = ep.ConvolutionalCode((0o171, 0o133), 300, puncturing=[1, 1, 0, 1, 1, 0])
    taps = torch.tensor([0.8, 0.6], dtype=torch.float64)
    frames = send(code, PAM, taps, 14, 1, interleaver=ep.Interleaver(code.transmitted_length))
    np.save("y.npy", frames.y[0].numpy())
    np.save("h.npy", taps.numpy())
    run(
        f"equalize y.npy --taps h.npy --noise-var {frames.noise_var} --modulation 4pam "
        "--code conv:171,133,rate=3/4,k=300 --receiver cascade --out found.npz"
    )
    with np.load("found.npz") as found:
        assert np.array_equal(found["bits"], frames.bits.numpy())
        assert found["converged"].all()
