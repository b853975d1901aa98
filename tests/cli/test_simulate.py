import csv
from pathlib import Path

import numpy as np
import pytest

import torchep as ep
from torchep.cli import main, simulate
from torchep.cli.config import read_config
from torchep.simulation import load_results

SMALL = ["--modulation", "16qam", "--code", "128", "--frames", "16", "--ebn0", "4"]
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a small sweep without drawing it, and return its results."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)

    def run(*flags, out="run"):
        assert main(["simulate", *SMALL, *flags, "--out", out]) == 0
        return load_results(out)

    return run


def test_the_documented_form_writes_a_table_a_plot_and_its_configuration(tmp_path, capsys):
    flags = "--receiver lmmse d-bep --modulation 64qam --channel proakis-c --ebn0 22 40 --frames 16"
    assert main(["simulate", *flags.split(), "--seed", "1", "--out", str(tmp_path)]) == 0
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert len(rows) == 2 * 2 * 6
    required = "receiver ebn0_db turbo_iteration frames bit_errors frame_errors ber fer"
    assert list(rows[0])[:8] == required.split()
    assert float(rows[5]["ber"]) > 0.15 > float(rows[17]["ber"])
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "ber.pdf").read_bytes().startswith(b"%PDF")
    assert read_config(tmp_path / "config.yaml")["channel"] == ["proakis-c"]
    assert "<2.06e-1" in capsys.readouterr().out  # no error in 16 frames: 1 − 0.025^(1/16)


def test_one_name_can_appear_with_several_options(run, capsys):
    results = run(
        *("--turbo-iterations", "2", "--receiver", "d-bep", "{name: d-bep, turbo_iterations: 1}"),
        "{name: d-bep, label: '[/bold] :smile:', ebn0: 5}",
    )
    curves = {label: results.curve(label) for label in results.receivers}
    assert {label: (p.turbo_iteration, p.ebn0_db) for label, (p,) in curves.items()} == {
        "d-bep": (2, 4),
        "d-bep (turbo_iterations=1)": (1, 4),
        "[/bold] :smile:": (2, 5),
    }
    assert "[/bold] :smile:" in capsys.readouterr().out


def test_a_trained_receiver_runs_from_its_file_or_folder_on_another_code(run, tmp_path, capsys):
    code, qam = ep.LDPCCode.regular(256), ep.Constellation.qam(16)
    trained = ep.build_receiver("d-bep", code, qam, turbo_iterations=1, damping=0.9)
    ep.save_receiver(trained, tmp_path / "study" / "receiver.pt")
    same = "{name: d-bep, label: same, turbo_iterations: 1, damping: 0.9}"
    results = run("--receiver", "study", "study/receiver.pt", same)
    assert len({results.tallies[label, 4].rounds for label in results.receivers}) == 1
    assert main(["simulate", *SMALL, "--receiver", "study", "--modulation", "16psk"]) == 1
    assert "another constellation" in capsys.readouterr().err


def test_files_taps_and_richer_channels_reach_the_sweep(run, tmp_path):
    (tmp_path / "taps.csv").write_text("I;Q\n3,0;0,0\n0,0;4,0\n")
    np.save(tmp_path / "points.npy", [-3.0, -1.0, 3.0, 1.0])
    flags = [
        "--receiver",
        "d-bep",
        "--modulation",
        "points.npy",
        "--code",
        "none",
        "--symbols",
        "50",
    ]
    from_file = run(*flags, "--channel", "taps.csv", out="a")
    assert from_file.link == run(*flags, "--channel", "3", "4j", out="b").link
    assert (from_file.link["message_length"], len(from_file.points())) == (100, 1)
    rich = "--doppler 1e-3 --profile-db 0 -3 --branches 2 --branch-noise-db 0 3 --interleave true"
    results = run(
        *rich.split(), "--estimation-error-db", "-30", "--ebn0", "20", "--backend", "torch"
    )
    assert results.link["channel"]["model"] == "jakes"
    assert results.curve("d-ksep")[0].bit_errors == 0


def test_runs_are_continued_or_refused_but_never_replaced(run, tmp_path, capsys):
    run()
    assert run("--frames", "24").curve("lmmse")[0].frames == 24
    assert "Continuing run" in capsys.readouterr().err
    assert main(["simulate", *SMALL, "--seed", "2", "--out", "run"]) == 1
    assert "seed is 2, but was 0" in capsys.readouterr().err
    assert read_config(tmp_path / "run" / "config.yaml")["seed"] == 0
    assert main(["simulate", *SMALL]) == main(["simulate", *SMALL]) == 0
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == [
        "simulate-1",
        "simulate-2",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--receiver", "dbep"], "did you mean 'd-bep'"),
        (["--receiver", "gone.pt"], "gone.pt"),
        (["--receiver", "{name: bep, dampin: 1}"], "did you mean 'damping'"),
        (["--receiver", "{name: bep, damping: high}"], "damping"),
        (["--receiver", "{name: bep, early_exit: maybe}"], "early_exit"),
        (["--receiver", "{name: bep, branches: true}"], "cannot be set for one receiver"),
        (["--receiver", "{name: bep, trainable: 3}"], "trainable"),
        (["--receiver", "bep", "bep"], "two receivers"),
        (["--channel", "proakis"], "did you mean 'proakis-"),
        (["--channel", "1", "x"], "got 'x'"),
        (["--channel", "0", "0"], "must not all be zero"),
        (["--channel", "gone.csv"], "gone.csv: No such file"),
        (["--channel", "epr4", "--doppler", "0.1"], "doppler goes with"),
        (["--modulation", "63qam"], "power of two"),
        (["--code", "1000000000"], "must be at most"),
        (["--code", "ldpc"], "code must be a length"),
        (["--code", "none", "--symbols", "1e12"], "symbols must be at most"),
        (["--code", "none", "--symbols", "1e7", "--doppler", "0.1"], "the limit is"),
        (["--published", "figure"], "published must be one of"),
        (["--ebn0", ".inf"], "finite"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_no_run(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *SMALL, *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", [CONFIGS / "demo.yaml", *sorted(CONFIGS.glob("paper-*.yaml"))])
def test_the_shipped_configurations_build(path, monkeypatch, tmp_path):
    asked = []
    monkeypatch.setattr("torchep.simulation.sweep.run_sweep", lambda *a, **_: asked.append(a))
    monkeypatch.setattr(simulate, "_present", lambda *_: None)
    assert main(["simulate", "--config", str(path), "--out", str(tmp_path)]) == 0
    ((generator, receivers, points),) = asked
    assert generator.message_length == 2048
    assert len(receivers) == len(points) == len(read_config(path)["receiver"])
