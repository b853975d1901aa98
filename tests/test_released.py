"""What each version of each format stored still works."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchep as ep
from tests.released import LINK, UNKNOWN_LINK, learner, lineup, second_lineup
from torchep.simulation import load_results, run_sweep

DATA = Path(__file__).parent / "data"


@pytest.mark.slow
def test_a_half_finished_sweep_of_every_kind_of_receiver_goes_on(tmp_path):
    shutil.copy(DATA / "results-v1-every-receiver.json", tmp_path / "results.json")
    resumed = run_sweep(LINK, lineup(), 3, frames=9, out=tmp_path).tallies
    fresh = run_sweep(LINK, lineup(), 3, frames=9).tallies
    assert any(tally.frame_errors for tally in fresh.values())
    for key, tally in fresh.items():
        assert replace(resumed[key], seconds=0) == replace(tally, seconds=0)


@pytest.mark.parametrize("label", ["by hand", "d-fep", "trained"])
def test_it_still_refuses_another_receiver_under_the_same_label(tmp_path, label):
    shutil.copy(DATA / "results-v1-every-receiver.json", tmp_path / "results.json")
    receivers = lineup()
    receivers["by hand"].keep_best = True
    receivers["d-fep"].settings["window_after"] = 5
    receivers["trained"] = learner()
    with pytest.raises(ValueError, match=f"cannot continue this run: receiver '{label}'"):
        run_sweep(LINK, {label: receivers[label]}, 3, frames=9, out=tmp_path)


def test_a_state_dict_of_offsets_alone_loads_strictly():
    receiver, state = learner(), torch.load(DATA / "state-dict-v1.pt", weights_only=True)
    receiver.load_state_dict(state)
    assert receiver.learned_values() == lineup()["trained"].learned_values()
    assert not any(key.endswith("initial") for key in state)


def test_a_half_finished_sweep_of_format_2_goes_on(tmp_path):
    shutil.copy(DATA / "results-v2.json", tmp_path / "results.json")
    (point,) = load_results(tmp_path).curve("estimating")
    stored = json.loads((DATA / "results-v2.json").read_text())
    assert (stored["version"], point.frames) == (2, 4)
    assert point.tap_error_db < 0
    resumed = run_sweep(UNKNOWN_LINK, second_lineup(), 3, frames=9, out=tmp_path).tallies
    for key, tally in run_sweep(UNKNOWN_LINK, second_lineup(), 3, frames=9).tallies.items():
        assert (resumed[key].frames, resumed[key].frame_errors) == (9, tally.frame_errors)
        assert resumed[key].groups == tally.groups


def test_a_receiver_of_format_2_keeps_its_link_and_gives_the_output_that_it_recorded():
    stored = torch.load(DATA / "receiver-v2.pt", weights_only=True)
    receiver = ep.load_receiver(DATA / "receiver-v2.pt", backend="torch")
    assert stored["version"] == 2
    assert receiver.learned_values() == stored["learned_values"]
    assert (receiver.keep_best, receiver.estimator.length, receiver.pilots.spacing) == (True, 3, 16)
    assert receiver.constellation.learned is not None
    recorded = {key: torch.tensor(x) for key, x in stored["metadata"].items()}
    y = torch.view_as_complex(recorded["y"])
    llr = receiver(y, recorded["h"], recorded["noise_var"]).llr
    torch.testing.assert_close(llr, recorded["llr"], atol=1e-3, rtol=1e-3)
    assert torch.equal(receiver(y).bits, recorded["bits"].byte())
