"""A user's own receiver, optimizer and callbacks, from the command line."""

import json
import signal
import sys
from pathlib import Path

import pytest
import torch

import torchep as ep
from tests import plugin
from tests.training import SMALL, scalars
from torchep.cli import main
from torchep.recipes import registry
from torchep.simulation import load_results
from torchep.unfolding import UnfoldingModule

MINE = ["--plugin", plugin.__file__, "--receiver", "{name: filter, width: 3}"]
SWEEP = ["simulate", *SMALL[1:7], "--turbo-iterations", "1", "--ebn0", "8", "--frames", "9"]


@pytest.fixture(autouse=True)
def fresh_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)
    built_in = {name: each for name, each in registry.recipes().items() if each.is_built_in}
    monkeypatch.setattr(registry, "_RECIPES", built_in)
    monkeypatch.setattr(sys, "path", list(sys.path))


def weights(folder):
    return torch.load(Path(folder, "receiver.pt"), weights_only=True)["weights"]


def test_a_plugins_receiver_trains_resumes_sweeps_and_compares(monkeypatch, capsys):
    def interrupt(module, *_):
        if module.global_step == 3:
            raise KeyboardInterrupt

    assert main([*SMALL, *MINE, "--test-frames", "4", "--out", "whole"]) == 0
    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(UnfoldingModule, "on_train_batch_start", interrupt)
        assert main([*SMALL, *MINE, "--out", "broken"]) == 130
    signal.signal(signal.SIGINT, handler)
    assert main([*SMALL, *MINE, "--seed", "1", "--out", "broken"]) == 1
    assert main([*SMALL, *MINE[:3], "{name: filter, width: 3, seed: 1}", "--out", "broken"]) == 1
    assert main([*SMALL, *MINE, "--out", "broken"]) == 0
    assert "from step 2" in capsys.readouterr().err
    torch.testing.assert_close(weights("broken"), weights("whole"), rtol=0, atol=0)

    trained = ep.load_receiver("whole")
    assert (trained.settings["llr_clip"], trained.settings["trainable"]) == (4, [])
    assert trained.detectors[0].network[1].weight.sub(1).abs().min() > 0
    for frames in "9", "12":  # An untrained network is the same one when the sweep goes on.
        assert main([*SWEEP, *MINE, "whole", "d-bep", "--frames", frames, "--out", "sweep"]) == 0
    assert [x["llr_clip"] for x in load_results("sweep").receivers.values()] == [4, 4, 5]

    # The runs' config.yaml name the plugin, but merely lie there.
    del registry._RECIPES["filter"]
    assert main(["compare", "sweep", "whole", "--out", "view"]) == 0
    names = [x["name"] for x in json.loads(Path("view/comparison.json").read_text())["variants"]]
    assert "filter learned (whole)" in names
    assert main([*SWEEP, "--receiver", "whole"]) == 1
    assert "--plugin" in capsys.readouterr().err
    assert main(["simulate", "--config", "sweep/config.yaml"]) == 0


def test_a_plugin_may_be_a_module_in_the_working_folder():
    Path("my_receivers.py").write_text(Path(plugin.__file__).read_text())
    assert main([*SWEEP, "--plugin", "my_receivers", *MINE[2:]]) == 0
    del sys.modules["my_receivers"]


def test_a_plugin_hides_no_module_of_its_name():
    Path("json.py").write_text(Path(plugin.__file__).read_text())
    assert main([*SWEEP, "--plugin", "json.py", *MINE[2:]]) == 0
    assert sys.modules["json"] is json


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.py", "absent.py: plugin must be a Python file"),
        ("absent", "No module named 'absent'"),
        ("broken.py", "ZeroDivisionError: division by zero (broken.py, line 2)"),
    ],
)
def test_a_plugin_that_fails_is_one_line(capsys, name, message):
    Path("broken.py").write_text("\n1 / 0\n")
    assert main([*SWEEP, "--plugin", name]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


CLASSES = """
optimizer: {class_path: torch.optim.SGD, init_args: {momentum: 0.5}}
lr_scheduler:
  class_path: torch.optim.lr_scheduler.StepLR
  init_args: {step_size: 1, gamma: 0.5}
learning_rate: 8e-1
trainer:
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: validation/ber, patience: 1, min_delta: 1}
    - class_path: ModelCheckpoint
      init_args: {monitor: validation/ber, filename: best}
    - LearningRateMonitor
"""


def test_the_optimizer_its_schedule_and_callbacks_come_from_yaml(capsys):
    Path("run.yaml").write_text(CLASSES)
    command = [*SMALL, "--config", "run.yaml", "--steps", "9", "--out", "run"]
    assert main(command) == 0
    rates = [value for _, value in scalars("run/tensorboard")["lr-SGD"]]
    assert rates == pytest.approx([0.8, 0.4, 0.2, 0.1])  # It stops at its second validation.
    (state,) = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["momentum"] == 0.5
    assert list(Path("run").rglob("best.ckpt"))
    assert main(["train", "--config", "run/config.yaml"]) == 0
    assert main([*command, "--optimizer", "AdamW"]) == 1
    assert "cannot continue this run: optimizer" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--optimizer", "torch.optim.Adamm", "optimizer: torch.optim.Adamm"),
        ("--optimizer", "{class_path: SGD, init_args: {momentun: 1}}", "momentun"),
        ("--optimizer", "{class_path: SGD, init_args: {momentum: -1}}", "Invalid momentum"),
        ("--lr-scheduler", "StepLR", "step_size"),
        ("--lr-scheduler", "[1]", "must be a class's name"),
        ("--trainer.callbacks", "[collections.Counter]", "trainer.callbacks: collections.Counter"),
    ],
)
def test_a_wrong_class_is_one_line(capsys, flag, value, message):
    assert main([*SMALL, flag, value, "--progress", "false", "--out", "run"]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_points_are_learned_stored_and_sent_in_the_final_sweep():
    flags = "--trainable constellation --learning-rate 0.05 --test-frames 9 --test-ebn0 8"
    assert main([*SMALL, *flags.split(), "--out", "run"]) == 0
    points = ep.load_receiver("run").constellation.points
    assert (points - ep.Constellation.qam(16).points).abs().max() > 0.05
    assert points.abs().square().mean() == pytest.approx(1)
    assert main([*SWEEP, "--receiver", "d-bep", "run", "--out", "sweep"]) == 0
    ours, theirs = (load_results(x).points() for x in ("run/evaluation", "sweep"))
    assert [x.bit_errors for x in ours] == [x.bit_errors for x in theirs]
    assert main([*SMALL, "--receiver", "run", "--out", "further"]) == 0
    assert not torch.equal(ep.load_receiver("further").constellation.points, points)
