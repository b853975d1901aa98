"""What the first release stored still works."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.released import LINK, learner, lineup
from torchep.simulation import run_sweep

DATA = Path(__file__).parent / "data"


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
