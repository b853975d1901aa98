"""Real processes, really killed."""

import os
import signal
import subprocess
import sys

import pytest
import torch

import torchep as ep
from tests import plugin
from tests.simulation.test_processes import two_processes
from tests.training import SMALL, cross_entropy, plain_training, scalars, stored_weights
from torchep.channels import FixedChannel
from torchep.cli import main
from torchep.simulation import FrameGenerator, load_results

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses SIGKILL and the device 'lo'"),
]

# Dies with its second checkpoint written but not yet in place, and steps 3 and 4 already logged.
DYING = """
import os, pathlib, signal, sys
from torchep.cli import main

replace, saves = pathlib.Path.replace, []
def replace_or_die(source, target):
    if target.suffix == ".ckpt":
        saves.append(target)
        if len(saves) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
    return replace(source, target)
pathlib.Path.replace = replace_or_die
sys.exit(main())
"""

# Lightning starts this script again for the second process. Each leaves what it saw.
WATCHED = """
import pathlib, sys, torch
from torchep.cli import main
from torchep.unfolding import UnfoldingModule

loss, seen = UnfoldingModule.loss, []
def watched(module, batch):
    seen.append(batch["y"])
    return loss(module, batch)
def leave(module):
    kept = {"y": torch.stack(seen), "weights": module.receiver.state_dict()}
    torch.save(kept, pathlib.Path(__file__).with_name(f"rank-{module.global_rank}.pt"))
UnfoldingModule.loss, UnfoldingModule.on_fit_end = watched, leave
sys.exit(main())
"""


def launch(tmp_path, script, *flags, launcher=()):
    (tmp_path / "script.py").write_text(script)
    return subprocess.run(
        [
            sys.executable,
            *launcher,
            tmp_path / "script.py",
            *SMALL,
            *flags,
            "--out",
            tmp_path / "run",
        ],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=600,
    )


def test_a_killed_run_ends_with_the_weights_and_the_log_of_an_uninterrupted_one(tmp_path, capsys):
    whole, moved = tmp_path / "whole", tmp_path / "moved"
    assert main([*SMALL, "--out", str(whole)]) == 0
    assert launch(tmp_path, DYING).returncode == -signal.SIGKILL
    (tmp_path / "run").rename(moved)
    assert not (moved / "receiver.pt").exists()
    assert scalars(moved / "tensorboard")["train/loss"][-1][0] == 4

    assert main([*SMALL, "--out", str(moved)]) == 0
    assert "from step 2" in capsys.readouterr().err
    assert stored_weights(moved) == stored_weights(whole)
    assert all(stored_weights(whole).values())
    assert scalars(moved / "tensorboard") == scalars(whole / "tensorboard")
    assert not list(moved.glob(".partial*"))


def test_two_processes_draw_different_frames_and_end_with_equal_weights(tmp_path):
    # Under this loss no gradient reaches the last clip and scale, which DDP does not forgive.
    flags = "--trainer.devices 2 --trainable all --loss detector --interleave true --test-frames 9"
    done = launch(tmp_path, WATCHED, *flags.split(), "--test-ebn0", "8")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    assert "warning" not in done.stderr.lower()
    first, second = (torch.load(tmp_path / f"rank-{rank}.pt") for rank in (0, 1))
    frames = torch.cat([first["y"], second["y"]]).flatten(0, 1)
    assert len(torch.view_as_real(frames).unique(dim=0)) == 2 * 5 * 4
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)

    # One process that averages the gradients of both ranks' batches comes to the same.
    learned = ep.load_receiver(tmp_path / "run")
    link = {"code": learned.code, "constellation": learned.constellation}
    link["interleaver"] = interleaver = learned.interleaver
    twin = ep.build_receiver(**learned.settings, **link, decoder_iterations=3, early_exit=False)
    twin.decoder.early_stop = False
    generator = FrameGenerator(**link, channel=FixedChannel.from_name("proakis-b"))
    steps = [[generator.draw(4, (6, 10), stream=("train", r, i)) for r in (0, 1)] for i in range(5)]

    def loss(result, word):
        return sum(cross_entropy(x.detector_llr, interleaver(word)) for x in result.history) / 2

    losses = plain_training(twin, steps, loss, clip=1.0)
    torch.testing.assert_close(learned.state_dict(), twin.state_dict(), rtol=0, atol=1e-4)

    logged = scalars(tmp_path / "run" / "tensorboard")
    assert [value for _, value in logged["train/loss"]] == pytest.approx(losses, rel=1e-4)
    frames = generator.draw(21, (6, 10), stream=("validation",))
    wrong = learned(frames.y, frames.h, frames.noise_var).bits != frames.bits
    assert logged["validation/ber"][-1] == (5, pytest.approx(wrong.sum().item() / (21 * 32)))
    assert load_results(tmp_path / "run" / "evaluation").curve("d-bep learned")[0].frames == 9


def test_a_plugins_receiver_and_its_points_train_alike_under_ddp_and_torchrun(tmp_path):
    flags = ["--receiver", "filter", "--trainable", "constellation"]
    flags += ["--test-frames", "9", "--test-ebn0", "8"]
    ways = {"ddp": (["--trainer.devices", "2"], ()), "torchrun": ([], two_processes())}
    seen = []
    for name, (more, launcher) in ways.items():
        (folder := tmp_path / name).mkdir()
        done = launch(
            folder, WATCHED, *flags, "--plugin", plugin.__file__, *more, launcher=launcher
        )
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("Wrote") == 1
        first, second = (torch.load(folder / f"rank-{rank}.pt") for rank in (0, 1))
        assert not torch.equal(first["y"], second["y"])
        torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
        seen.append(ep.load_receiver(folder / "run").state_dict())
    torch.testing.assert_close(*seen)
