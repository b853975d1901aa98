import csv
import html
import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from tensorboard.plugin_util import markdown_to_safe_html

from tests.training import SMALL, events, hyperparameters, scalars
from torchep.cli import main
from torchep.comparison.gains import difference
from torchep.simulation import Estimate

SWEEP = ["simulate", *SMALL[1:7], "--turbo-iterations", "1", "--progress", "false"]
POINTS = ["--ebn0", "-1.5", "6", "8.5", "14", "40"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)
        flags = "--receiver", "lmmse", "d-bep", "--frames", "200"
        assert main([*SWEEP, *POINTS, *flags, "--out", str(folder / "a")]) == 0
        assert main([*SMALL, "--test-frames", "200", "--out", str(folder / "b")]) == 0
    return folder


@pytest.fixture
def compare(runs, tmp_path, monkeypatch):
    """Compare in a folder that has the sweep `a` and the training run `b`; return the index."""
    shutil.copytree(runs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)

    def compare(*flags, status=0):
        assert main(["compare", "--out", "view", *flags]) == status
        return status or json.loads(Path("view/comparison.json").read_text())

    return compare


def text_of(run, tag):
    """What the browser shows, and the elements that it is made of."""
    source = events(run).Tensors(f"{tag}/text_summary")[0].tensor_proto.string_val[0]
    page = markdown_to_safe_html(source)
    return html.unescape(re.sub(r"<[^>]*>", "", page)), set(re.findall(r"<(\w+)", page))


def test_the_charts_hold_the_rows_of_results_csv(compare):
    compare("a", "b", "--ber", "0.05")
    names = {"lmmse (a)", "d-bep (a)", "d-bep untrained (b)", "d-bep learned (b)"}
    assert {path.name for path in Path("view").iterdir() if path.is_dir()} == names
    for table, label, run in [
        ("a/results.csv", "lmmse", "lmmse (a)"),
        ("b/evaluation/results.csv", "d-bep learned", "d-bep learned (b)"),
    ]:
        expected = {}
        for row in csv.DictReader(Path(table).read_text().splitlines()):
            if row["receiver"] != label or row["bit_errors"] == "0":
                continue
            level, t = float(row["ebn0_db"]), int(row["turbo_iteration"])
            ber, fer = (pytest.approx(math.log10(float(row[x])), abs=1e-6) for x in ("ber", "fer"))
            cost = round(1000 * float(row["passes"]))
            charts = {
                f"against_round/log10_ber at {level:g} dB": (t, ber),
                f"against_passes/log10_ber at {level:g} dB": (cost, ber),
            }
            if t == 1:
                charts["against_ebn0/log10_ber"] = (1000 * level, ber)
                charts["against_ebn0/log10_fer"] = (1000 * level, fer)
            for tag, pair in charts.items():
                expected.setdefault(tag, []).append(pair)
        logged = scalars(Path("view", run))
        assert {tag: logged[tag] for tag in logged if tag.startswith("against")} == expected


def test_a_point_without_errors_is_a_bound_in_the_table_and_absent_from_the_charts(compare):
    compare("a")
    steps = [step for step, _ in scalars("view/d-bep")["against_ebn0/log10_ber"]]
    assert steps[:3] == [-1500, 6000, 8500]
    assert 40_000 not in steps
    assert "<1.83e-2" in text_of("view/d-bep", "points")[0]  # 1 − 0.025^(1/200)


def test_training_curves_overlay_under_one_tag(compare):
    compare("b")
    source = scalars("b/tensorboard")
    learned, untrained = scalars("view/d-bep learned"), scalars("view/d-bep untrained")
    assert untrained["validation/ber"] == source["validation/ber_untrained"]
    for tag in ("validation/ber", "train/loss", "damping/round_1"):
        assert learned[tag] == source[tag]
    assert "train/loss" not in untrained
    row, metrics = hyperparameters("view/d-bep learned")
    assert (row["variant"], row["floor_mode"]) == ("d-bep learned", "add")
    assert metrics == ["summary/ebn0_db", "summary/gain_db"]


def test_a_second_receive_branch_gains_three_decibels(compare, capsys):
    link = "--receiver lmmse --modulation bpsk --code none --channel awgn --frames 300"
    points = [str(level / 2) for level in range(1, 11)]
    for out, flags in {"one": [], "two": ["--branches", "2"]}.items():
        assert main(["simulate", *link.split(), *flags, "--ebn0", *points, "--out", out]) == 0
    capsys.readouterr()
    one, two = compare("one", "two")["variants"]
    needed = 10 * math.log10(norm.isf(0.01) ** 2 / 2)
    assert one["ebn0_db"]["value"] == pytest.approx(needed, abs=0.07)
    assert two["gain_db"]["value"] == pytest.approx(10 * math.log10(2), abs=0.1)
    assert scalars("view/lmmse (two)")["summary/gain_db"] == [
        (0, pytest.approx(two["gain_db"]["value"]))
    ]
    out, err = capsys.readouterr()
    assert re.search(rf"lmmse \(two\).*\+{two['gain_db']['value']:.2f} ", out)
    assert "one and two differ in channel" in err
    index = compare("one", "two", "--reference", "lmmse (two)")
    assert index["variants"][0]["gain_db"]["value"] == -two["gain_db"]["value"]


def test_the_interval_of_a_difference_covers_it():
    draws = np.random.default_rng(0).normal([5.0, 4.0], [0.3, 0.4], (4000, 2))
    gains = [
        difference(Estimate(a, a - 0.588, a + 0.588), Estimate(b, b - 0.784, b + 0.784))
        for a, b in draws
    ]
    assert np.mean([gain.low <= 1 <= gain.high for gain in gains]) == pytest.approx(0.95, abs=0.012)
    assert difference(Estimate(5, 5, math.inf), Estimate(4, 4, 4.5)) == (1, 0.5, math.inf)


def test_a_curve_that_does_not_cross_gets_no_gain(compare, capsys):
    index = compare("a", "--ber", "1e-9")
    assert [(x["ebn0_db"], x["gain_db"]) for x in index["variants"]] == [(None, None)] * 2
    assert capsys.readouterr().out.count("no crossing") == 2


def test_labels_stay_text_and_inside_the_folder(compare, capsys):
    labels = ["../up", "a/b", "a_b", "A_B", "..", "config.yaml", "é" * 200]
    labels += ["[red]x[/red] | *y* <b>z</b> `w` &amp;", "![i](x.png)"]
    entries = [json.dumps({"name": "lmmse", "label": label}) for label in labels]
    assert main([*SWEEP, "--receiver", *entries, "--frames", "4", "--ebn0", "0", "--out", "c"]) == 0
    capsys.readouterr()
    index = compare("c")
    assert labels[-2] in capsys.readouterr().out
    folders = [path.parent for path in Path().rglob("events.out*") if path.parts[0] != "b"]
    assert {folder.parent for folder in folders} == {Path("view")}
    assert len({folder.name.lower() for folder in folders}) == len(labels)
    shown, elements = text_of(Path("view", index["variants"][0]["run"]), "gains")
    assert all(label in shown for label in labels)
    assert elements <= {"table", "thead", "tbody", "tr", "th", "td", "p", "code"}


def test_runs_with_one_name_are_told_apart_and_a_repeated_run_counts_once(compare):
    shutil.copytree("a", "other/a")
    names = [variant["name"] for variant in compare("a", "other/a", "./a/")["variants"]]
    assert len(names) == len(set(names)) == 4


def test_an_unfinished_training_run_shows_its_curves(compare, capsys):
    shutil.rmtree("b/evaluation")
    (log,) = Path("b/tensorboard").glob("events.*")
    log.write_bytes(log.read_bytes()[:-10])
    index = compare("b", "a", "--ber", "0.05")
    assert "b has no final sweep" in capsys.readouterr().err
    crossing = [variant["name"] for variant in index["variants"] if variant["ebn0_db"]]
    assert index["reference"] == crossing[0] != index["variants"][0]["name"]
    assert len(scalars("view/d-bep learned (b)")["train/loss"]) == 5


def test_a_view_is_replaced_whole_and_nothing_else_is(compare, capsys):
    compare("a", "b")
    Path("view/lmmse (a)/notes.txt").write_text("mine")
    compare("a")
    assert {path.parent.name for path in Path("view").rglob("events.*")} == {"lmmse", "d-bep"}
    assert Path("view/lmmse (a)/notes.txt").exists()
    assert main(["compare", "--config", "view/config.yaml"]) == 0
    assert len(list(Path("view").rglob("events.*"))) == 2
    config = Path("a/config.yaml").read_text()
    compare("a", "--out", "a", status=1)
    assert "not empty and no comparison" in capsys.readouterr().err
    assert Path("a/config.yaml").read_text() == config


def test_a_view_of_format_1_is_still_known_and_replaced(compare):
    stored = Path(__file__).parents[1] / "data" / "comparison-v1.json"
    Path("view/d-bep learned").mkdir(parents=True)
    Path("view/d-bep learned/events.out.tfevents.1").touch()
    shutil.copy(stored, "view/comparison.json")
    assert compare("a").keys() == json.loads(stored.read_text()).keys()
    assert not Path("view/d-bep learned").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "at least one folder"),
        ("absent", "absent: expected the folder of a run"),
        ("b/tensorboard", "not a run"),
        ("a --ber 2", "ber must be between"),
        ("a --reference d-pep", "did you mean 'd-bep'"),
        ("newer", "format version 2"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(compare, capsys, flags, message):
    Path("newer").mkdir()
    Path("newer/training.json").write_text('{"format": "torchep-training", "version": 2}')
    compare(*flags.split(), status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("view").exists()
