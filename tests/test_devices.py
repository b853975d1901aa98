"""The tensor backend on a simulated accelerator."""

import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pytest
import torch

import torchep as ep
from benchmarks.simulated_device import Traffic, simulated_device
from tests.links import MILD, send

QAM = ep.Constellation.qam(16)


def check_results_and_waits(code, frames, device):
    for name in "d-bep", "d-fep", "d-ksep", "s-ep2", "bcjr":
        options = {"turbo_iterations": 2, "decoder_iterations": 20, "backend": "torch"}
        receiver = ep.build_receiver(name, code, QAM, **options)
        expected = receiver(*frames)
        assert expected.rounds.min() < expected.rounds.max() == 3, name
        moved = deepcopy(receiver)
        with Traffic() as traffic:
            moved, given = moved.to(device), [x.to(device) for x in frames]
            traffic.waits.clear()
            result = moved(*given)
            assert traffic.waits.total() <= 3 * (1 + 1), (name, traffic.waits)
            torch.testing.assert_close(result.llr.cpu(), expected.llr, rtol=1e-3, atol=1e-3)


def check_late_errors(code, frames, device):
    receiver, y = ep.build_receiver("d-bep", deepcopy(code), deepcopy(QAM)), frames[0].clone()
    y[2, 5] = torch.nan
    with Traffic():
        given = [x.to(device) for x in (y, *frames[1:])]
        for module in receiver.to(device), receiver.detectors[0]:
            with pytest.raises(ValueError, match=r"y must be finite, got .*nan.* index \[2, 5\]"):
                module(*given)


def check_no_float64(code, frames, device):
    def build(name, **options):
        return deepcopy(ep.build_receiver(name, code, QAM, turbo_iterations=1, **options))

    y, h, noise_var = *frames[:2], frames[2].item()
    expected = build("fd-ep", decoder_iterations=5)(y, h, noise_var).llr
    with Traffic(float64=False):
        given = y.to(device), h.numpy().astype(complex), noise_var
        found = build("fd-ep", decoder_iterations=5).to(device)(*given).llr
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-3)
        for name in "d-bep", "d-ksep", "d-fep", "s-ep", "n-ep", "m-bcjr", "bcjr":
            with pytest.raises(ValueError, match=r"has no float64.*on the CPU"):
                build(name).to(device)(*given)
        for unmoved in build("d-bep"), build("d-bep").detectors[0]:
            with pytest.raises(ValueError, match=r"has no float64.*on the CPU"):
                unmoved(*given)


@pytest.mark.slow
def test_on_a_simulated_device():
    # In a process of its own, since PyTorch cannot forget a device.
    command = [sys.executable, "-m", "tests.test_devices"]
    subprocess.run(command, check=True, timeout=300, cwd=Path(__file__).parents[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["d-bep", "d-fep", "d-ksep"])
def test_launches_stay_few(name):
    from benchmarks.accelerator import launches

    assert launches(name) <= 5000


if __name__ == "__main__":
    code = ep.LDPCCode.regular(96)
    y, h, noise_var = send(code, QAM, MILD, 5, 16).received
    for check in check_results_and_waits, check_late_errors, check_no_float64:
        with torch.no_grad():
            check(code, (y, h, torch.tensor(noise_var)), simulated_device())
