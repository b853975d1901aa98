import json

import pytest

import torchep as ep
from torchep.simulation import load_results
from train import equalizers, proakis_c, random_channels

pytestmark = pytest.mark.slow

BRIEF = "--frames 2 --steps 1 --batch-size 1 --proxy-code 64 --validation-frames 1 --test-ebn0 20"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One folder for all, as by default: studies that share a recipe share its run."""
    return tmp_path_factory.mktemp("studies")


@pytest.mark.parametrize(
    ("study", "view", "variants"),
    [
        (equalizers, "equalizers", 6),
        (proakis_c, "proakis-c", 4),
        (random_channels, "random-channels", 2),
    ],
)
def test_a_study_leaves_its_variants_ready_to_compare(out, monkeypatch, study, view, variants):
    monkeypatch.setattr("torchep.simulation.plots.plot_ber", lambda *_, **__: None)
    shipped = ep.load_receiver("d-bep-proakis-c").learned_values()
    study.main([*BRIEF.split(), "--out", str(out)])
    assert len(json.loads((out / view / "comparison.json").read_text())["variants"]) == variants
    assert len(list((out / view).glob("*/events.out.tfevents.*"))) == variants
    assert ep.load_receiver("d-bep-proakis-c").learned_values() == shipped
    if study is proakis_c:
        folders = "damping-grid", "block/evaluation", "proakis-c-sweep"
        assert len({load_results(out / folder).link["seed"] for folder in folders}) == 3
