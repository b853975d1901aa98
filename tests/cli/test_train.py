import io
import shutil
import signal
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from rich.console import Console

import torchep as ep
from tests.training import SMALL, hyperparameters, scalars, stored_weights
from torchep.cli import main, train
from torchep.cli.config import read_config
from torchep.cli.parser import Parser
from torchep.simulation import load_results
from torchep.unfolding import UnfoldingModule

CHECKPOINT_1 = Path(__file__).parents[1] / "data" / "checkpoint-v1.ckpt"
RECIPES = sorted((Path(__file__).parents[2] / "configs").glob("unfold-*.yaml"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Train a little, and return the folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)

    def run(*flags, out="run", status=0):
        assert main([*SMALL, *flags, "--out", out]) == status
        return Path(out)

    return run


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "$HOME [a].b"
    assert main([*SMALL, "--test-frames", "30", "--out", str(folder)]) == 0
    return folder


def test_a_run_leaves_a_receiver_a_log_a_sweep_and_its_configuration(finished, tmp_path):
    receiver = ep.load_receiver(finished, backend="numba")
    assert (receiver.settings["floor_mode"], receiver.settings["variance_floor"]) == ("add", 1e-3)
    logged = scalars(finished / "tensorboard")
    assert [step for step, _ in logged["validation/ber"]] == [2, 4, 5]
    for name, rounds in receiver.learned_values().items():
        for t, (value,) in rounds.items():
            assert logged[f"{name}/round_{t}"][-1] == (5, pytest.approx(value))
    row, metrics = hyperparameters(finished / "tensorboard")
    assert (row["steps"], row["ebn0"], row["trainable"]) == (5, "6, 10", "damping, variance_floor")
    assert "validation/ber" in metrics
    assert (finished / "evaluation" / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert str(finished.parent).encode() not in (finished / "receiver.pt").read_bytes()

    again = tmp_path / "again"
    flags = "--config", str(finished / "config.yaml"), "--test-frames", "0", "--out", str(again)
    assert main(["train", *flags]) == 0
    assert stored_weights(again) == stored_weights(finished)


def test_the_final_sweep_is_the_one_that_simulate_makes_of_the_papers_values(finished, run):
    flags = [*SMALL[1:7], "--turbo-iterations", "1", "--ebn0", *(str(x / 2) for x in range(12, 21))]
    receivers = "--receiver", "d-bep", str(finished)
    assert main(["simulate", *flags, *receivers, "--frames", "30", "--out", "sweep"]) == 0
    theirs, ours = (
        [(point.ebn0_db, point.bit_errors) for point in load_results(folder).points()]
        for folder in ("sweep", finished / "evaluation")
    )
    assert ours == theirs
    assert ours[:18] != ours[18:]
    # Another length than it was trained on.
    assert main(["simulate", *flags, *receivers, "--code", "256", "--frames", "8"]) == 0


def test_a_finished_run_is_kept_and_its_sweep_can_grow(finished, run, capsys):
    shutil.copytree(finished, "run")
    Path("run/last.ckpt").unlink()
    written = Path("run/receiver.pt").stat().st_mtime_ns
    run("--test-frames", "40", "--progress", "false")
    assert "has finished" in capsys.readouterr().err
    assert Path("run/receiver.pt").stat().st_mtime_ns == written
    assert {point.frames for point in load_results("run/evaluation").points()} == {40}


@pytest.mark.parametrize(
    "change",
    [
        *("--seed 1", "--steps 6", "--learning-rate 0.1", "--channel proakis-c", "--code 96"),
        *("--trainable damping", "--ebn0 6 11", "--trainer.gradient_clip_val 2"),
    ],
)
def test_a_run_with_other_settings_is_refused_by_name(finished, run, capsys, change):
    before = {path: path.read_bytes() for path in finished.rglob("*") if path.is_file()}
    run(*change.split(), out=str(finished), status=1)
    key = change.split()[0][2:].replace("-", "_").split(".")[-1]
    error = capsys.readouterr().err
    assert "cannot continue this run" in error
    assert key in error
    assert {path: path.read_bytes() for path in before} == before


def unfinished(finished, checkpoint):
    shutil.copytree(finished, "run", ignore=shutil.ignore_patterns("receiver.pt", "evaluation"))
    Path("run/last.ckpt").write_bytes(checkpoint)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_and_its_record_resume(finished, run, capsys, version):
    unfinished(finished, CHECKPOINT_1.with_name(f"checkpoint-v{version}.ckpt").read_bytes())
    shutil.copy(CHECKPOINT_1.with_name("training-v1.json"), "run/training.json")
    assert stored_weights(run()) == pytest.approx(stored_weights(finished), abs=1e-4)
    assert "from step 2" in capsys.readouterr().err


def test_a_resumed_log_follows_one_from_a_clock_that_ran_ahead(finished, run):
    unfinished(finished, CHECKPOINT_1.read_bytes())
    (log,) = Path("run/tensorboard").glob("events.*")
    log.rename(log.with_name("events.out.tfevents.9999999999.elsewhere"))
    logged = scalars(run() / "tensorboard")
    assert [step for step, _ in logged["train/loss"]] == [1, 2, 3, 4, 5]


def test_a_run_that_died_after_its_last_checkpoint_takes_no_further_step(finished, run):
    unfinished(finished, (finished / "last.ckpt").read_bytes())
    assert stored_weights(run()) == stored_weights(finished)


def test_bad_checkpoints_are_named_and_never_unpickled(finished, run, capsys):
    class Touch:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    unfinished(finished, CHECKPOINT_1.read_bytes()[:-100])
    stored = torch.load(CHECKPOINT_1, weights_only=True)
    for contents, message in [
        (None, "truncated or damaged"),
        (stored | {"version": 99}, "format version 99"),
        (stored | {"callbacks": Touch()}, "could run code"),
        ({key: stored[key] for key in ("format", "version")}, "'global_step' is missing"),
    ]:
        if contents:
            torch.save(contents, "run/last.ckpt")
        run(status=1)
        error = capsys.readouterr().err
        assert "last.ckpt" in error
        assert message in error
    assert not Path("ran").exists()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_gives_its_status_and_no_receiver(finished, run, monkeypatch, number, status):
    def interrupt(module, *_):
        if module.global_step == 2:
            signal.raise_signal(number)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(UnfoldingModule, "on_train_batch_start", interrupt)
        run(status=status)
    signal.signal(signal.SIGINT, handler)
    assert not Path("run/receiver.pt").exists()
    assert stored_weights(run()) == stored_weights(finished)


def test_a_start_that_saved_nothing_does_not_bind_the_folder(finished, run):
    run("--learning-rate", "0.5", "--trainer.val_check_interval", "99", status=1)
    assert Path("run/training.json").exists()
    assert stored_weights(run()) == stored_weights(finished)


def test_folders_that_belong_to_others_are_left_alone(run, capsys, monkeypatch):
    Path("mine").mkdir()
    Path("mine/receiver.pt").write_text("precious")
    run(out="mine", status=1)
    assert "no training run wrote" in capsys.readouterr().err
    assert Path("mine/receiver.pt").read_text() == "precious"
    monkeypatch.setattr("torchep.files.run_folder._LOCK_SECONDS", 0)
    with FileLock("busy/.lock"):
        run(out="busy", status=1)
    assert "another training run is running" in capsys.readouterr().err


@pytest.mark.slow
def test_it_runs_without_a_file_a_folder_or_a_range(run):
    brief = "--steps 1 --validation-frames 4 --test-frames 0 --code none --symbols 4000"
    link = "--modulation bpsk --channel awgn --batch-size 1"
    assert main(["train", *brief.split(), *link.split()]) == 0
    # Uncoded BPSK has a BER of 2% at 3.24 dB.
    assert read_config("runs/train-1/config.yaml")["ebn0"] == [1.5, 5.5]
    assert ep.load_receiver("runs/train-1").code is None


def test_a_trained_receiver_learns_on_from_where_it_was(finished, run):
    folder = run("--receiver", str(finished), "--trainable", "llr_scale", "--steps", "1")
    logged, before = scalars(folder / "tensorboard"), ep.load_receiver(finished).learned_values()
    assert logged["damping/round_1"][0] == (0, pytest.approx(before["damping"][1][0]))
    assert logged["detector_llr_scale/round_0"][0] == (0, 1.0)
    earlier = scalars(finished / "tensorboard")["validation/ber"][-1][1]
    assert logged["validation/ber_untrained"] == [(1, earlier)]


@pytest.mark.parametrize(
    "flags",
    [
        "--receiver d-ksep --channel rayleigh --doppler 0.001 --branches 2 --ebn0 0",
        "--code 128 --proxy-code 64 --interleave true --estimation-error-db -25 --loss all",
        "--trainer.accumulate_grad_batches 2 --trainer.logger false",
        "--trainable all --trainer.enable_checkpointing false",
        pytest.param("--trainer.precision 64", marks=pytest.mark.slow),
        pytest.param("--receiver s-ep2 --trainable all", marks=pytest.mark.slow),
    ],
)
def test_other_links_and_trainers_train(run, flags):
    folder = run(*flags.split(), "--trainer.max_steps", "1", "--test-frames", "2")
    stored = torch.load(folder / "receiver.pt", weights_only=True)
    assert stored["metadata"]["training"]["steps_taken"] == 1
    # Adam's first step moves a weight by the learning rate.
    assert stored["weights"]["detectors.0.damping.0.offset"].abs() == pytest.approx(0.06, rel=1e-2)
    assert (folder / "last.ckpt").exists() == ("checkpointing" not in flags)
    assert (folder / "tensorboard").exists() == ("logger" not in flags)


def test_several_processes_need_a_named_folder(run, capsys):
    assert main([*SMALL, "--trainer.devices", "2"]) == 1
    assert "out must be given" in capsys.readouterr().err


def test_shared_values_move_together(run):
    values = ep.load_receiver(run("--shared", "variance_floor", "--steps", "2")).learned_values()
    assert values["inner_variance_floor"][0] == values["inner_variance_floor"][1] != [1e-3]


def test_a_terminal_gets_a_bar(run, monkeypatch):
    screen = io.StringIO()
    terminal = Console(file=screen, force_terminal=True, width=100, color_system=None)
    monkeypatch.setattr("torchep.unfolding.progress.Console", lambda **_: terminal)
    run("--steps", "2")
    assert all(text in screen.getvalue() for text in ("loss 0.", "2/2", "validation BER"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--trainable dampnig", "did you mean 'damping'"),
        ("--receiver lmmse", "values that this receiver has"),
        ("--trainable damping --initial-floor 0.1", "initial_floor needs"),
        ("--receiver {name:\td-bep,\ttrainable:\tall}", "trainable follows from"),
        ("--steps 0", "steps must be at least 1"),
        ("--ebn0 9 5", "a lower and a higher"),
        ("--ebn0 5 7 9", "a lower and a higher"),
        ("--test-frames -1", "test_frames must be at least 0"),
        ("--test-ebn0 1000", "between -200 and 200"),
        ("--code none --proxy-code 64", "proxy_code must be"),
        ("--trainer.devics 2", "did you mean 'devices'"),
        ("--trainer.devices 0", "trainer: "),
        ("--trainer.accelerator abacus", "trainer: "),
        ("--trainer.accumulate_grad_batches two", "accumulate_grad_batches"),
        ("--trainer.precision 16-mixed", "trainer.precision must be"),
        ("--trainer.callbacks [EarlyStopping]", "monitor"),
        ("--trainer.profiler {class_path:\tcollections.Counter}", "a Trainer of your own"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, capsys, flags, message):
    folder = run(*(word.replace("\t", " ") for word in flags.split(" ")), status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not folder.exists()


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_each_recipe_holds_only_options_of_the_command(recipe):
    parser = Parser()
    train.add_options(parser)
    assert parser.parse_path(recipe).receiver == read_config(recipe)["receiver"]
