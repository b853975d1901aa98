"""Receivers with estimators in sweeps, files, training and comparisons."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchep as ep
from tests.training import SMALL, scalars
from torchep.channels import JakesChannel, RayleighChannel
from torchep.cli import main
from torchep.recipes import registry
from torchep.recipes.registry import recipes
from torchep.simulation import FrameGenerator, load_results, run_sweep

CODE, QAM = ep.LDPCCode.regular(128), ep.Constellation.qam(16)
PILOTS = ep.Pilots.default(16, QAM)
LINK = FrameGenerator(CODE, QAM, RayleighChannel(3), pilots=PILOTS)


class Shrinking(ep.ChannelEstimator):
    def __init__(self):
        super().__init__(3, backend="torch")
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, *given):
        estimate = super().forward(*given)
        return estimate._replace(h=estimate.h * self.gain)


def build(name="d-bep", **options):
    small = {"turbo_iterations": 1, "pilots": PILOTS, "backend": "torch"}
    return ep.build_receiver(name, CODE, QAM, **small | options)


def test_a_sweep_tells_an_estimator_nothing_and_reports_its_error(tmp_path):
    lineup = {"told": build(), "loop": build(estimator={"length": 3})}
    for frames in 5, 12:
        results = run_sweep(LINK, lineup, 8, frames=frames, out=tmp_path)
    sent = LINK.draw(12, 8)
    result = lineup["loop"](sent.y)
    (told,), (loop,) = (load_results(tmp_path).curve(label) for label in lineup)
    assert loop.bit_errors == (result.bits != sent.bits).sum()
    expected = (result.h - sent.true_h).abs().square().sum() / sent.true_h.abs().square().sum()
    assert loop.tap_error_db == pytest.approx(10 * np.log10(expected.item()), abs=1e-3)
    assert told.tap_error_db is None
    rows = list(csv.DictReader((tmp_path / "results.csv").open()))
    assert [row["tap_error_db"] and float(row["tap_error_db"]) for row in rows] == [
        point.tap_error_db or "" for point in results.points()
    ]
    for other in build(), build(estimator={"length": 4}):
        with pytest.raises(ValueError, match="receiver 'loop': estimator is"):
            run_sweep(LINK, {"loop": other}, 8, frames=13, out=tmp_path)
    with pytest.raises(ValueError, match="must have the pilots of the frames"):
        run_sweep(LINK, build(pilots=None), 8)


def test_a_file_keeps_pilots_and_estimator_unless_told_otherwise(tmp_path):
    pilots = ep.Pilots.default(8, QAM, spacing=16)
    estimator = ep.ChannelEstimator(2, doppler=1e-3, backend="torch")
    receiver = build(pilots=pilots, estimator=estimator, trainable=["estimator_step", "damping"])
    for parameter in receiver.parameters():
        parameter.data.fill_(-0.5)
    sent = FrameGenerator(CODE, QAM, JakesChannel(2, doppler=1e-3), pilots=pilots).draw(3, 9)
    ep.save_receiver(receiver, path := tmp_path / "mine.pt")
    loaded = ep.load_receiver(path, backend="torch")
    assert loaded.pilots == pilots
    assert torch.equal(loaded(sent.y).llr, receiver(sent.y).llr)
    bare = ep.load_receiver(path, pilots=None, estimator=None)
    assert bare.learned_values() == {"damping": receiver.learned_values()["damping"]}
    assert ep.load_receiver(path, estimator={"length": 3}).estimator.length == 3


def test_a_users_estimator_is_stored_through_a_recipe(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(recipes()))
    with pytest.raises(ValueError, match=r'register_receiver\("mine", estimator=Shrinking\)'):
        ep.save_receiver(build(estimator=Shrinking()), tmp_path / "mine.pt")

    @ep.register_receiver("mine", estimator=Shrinking)
    def mine(constellation, rounds):
        equalizer = ep.BlockEqualizer(backend="torch")
        return [ep.EPDetector(equalizer, constellation) for _ in range(rounds)]

    receiver, y = build("mine"), LINK.draw(2, 9).y
    receiver.estimator.gain.data.fill_(0.9)
    ep.save_receiver(receiver, tmp_path / "mine.pt")
    assert torch.equal(ep.load_receiver(tmp_path / "mine.pt", backend="torch")(y).h, receiver(y).h)
    assert build("mine").estimator.gain == 1
    assert build("mine", estimator=None).settings["estimator"] is None


@pytest.mark.slow
def test_the_command_line_trains_sweeps_and_shows_the_three_kinds_of_knowledge(tmp_path):
    link = [*SMALL[1:7], "--preamble", "16"]
    loop, alone = (
        {"name": "d-bep", "estimator": {"length": 3, "reestimate": x}} for x in (True, False)
    )
    train, sweep, view = (str(tmp_path / name) for name in ("train", "sweep", "view"))
    flags = ["--receiver", json.dumps(loop), "--test-frames", "4", "--out", train]
    assert main([*SMALL, *link, *flags]) == 0
    logged = scalars(Path(train, "tensorboard"))
    assert -30 < logged["validation/tap_error_db/round_1"][-1][1] < -10
    assert logged["estimator_step/round_0_step_0"][-1][1] != 1
    entries = [
        "d-bep",
        json.dumps(alone | {"label": "pilots"}),
        json.dumps(loop | {"label": "loop"}),
    ]
    flags = ["--ebn0", "12", "--frames", "64", "--out", sweep]
    assert main(["simulate", *link, "--receiver", *entries, train, *flags]) == 0
    assert main(["compare", sweep, "--out", view]) == 0
    fixed, improved = (
        scalars(Path(view, label))["against_round/tap_error_db at 12 dB"]
        for label in ("pilots", "loop")
    )
    assert len({value for _, value in fixed}) == 1
    assert improved[-1][1] < fixed[-1][1] - 1
