import csv
import json
import math
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchep as ep
from torchep.channels import FixedChannel, RayleighChannel
from torchep.simulation import FrameGenerator, load_results, run_sweep
from torchep.simulation.folder import hold_folder
from torchep.simulation.results import save_results
from torchep.simulation.schedule import Stop, upcoming_batches
from torchep.simulation.tally import Tally

CODE, QAM = ep.LDPCCode.regular(128), ep.Constellation.qam(16)
AWGN = FixedChannel.from_name("awgn")
FIXTURE = Path(__file__).parents[1] / "data" / "results-v1.json"


def link(code=CODE, constellation=QAM, channel=None, **options):
    return FrameGenerator(code, constellation, channel or RayleighChannel(3), **options)


def receiver(name="d-bep", **options):
    return ep.build_receiver(name, CODE, QAM, **{"turbo_iterations": 1, **options})


def counts(results):
    return {key: replace(tally, seconds=0) for key, tally in results.tallies.items()}


def test_a_sweep_counts_what_the_receivers_do_to_the_same_frames():
    generator = link()
    results = run_sweep(generator, ["lmmse", receiver()], [5, 3], frames=70, batch_size=32)
    assert [(p.receiver, p.ebn0_db) for p in results.curve("lmmse")] == [("lmmse", 3), ("lmmse", 5)]
    frames = generator.draw(70, 5)
    for name, last in ("lmmse", 5), ("d-bep", 1):
        for point in results.rounds(name, 5):
            # A shorter receiver, so that the record of each round is checked too.
            result = receiver(name, turbo_iterations=point.turbo_iteration)(
                frames.y, frames.h, frames.noise_var
            )
            wrong = result.bits != frames.bits
            assert point.bit_errors == wrong.sum() > 0
            assert point.frame_errors == wrong.any(1).sum()
            assert point.ber.value == point.bit_errors / (70 * 64)
            assert point.fer.value == point.frame_errors / 70
            assert point.passes == pytest.approx(result.passes.double().mean().item())
        assert point.turbo_iteration == last


@pytest.mark.parametrize(
    ("constellation", "ebn0_db", "theory"),
    [
        (ep.Constellation.pam(2), 4, stats.norm.sf(math.sqrt(2 * 10**0.4))),
        (QAM, 8, 0.75 * stats.norm.sf(math.sqrt(0.8 * 10**0.8))),
    ],
)
def test_uncoded_error_rates_match_theory(constellation, ebn0_db, theory):
    generator = link(None, constellation, AWGN, symbols=501)
    (point,) = run_sweep(generator, "lmmse", ebn0_db, frames=2000).points()
    assert point.ber.value == pytest.approx(theory, rel=0.03)  # over three standard errors
    assert (
        0.5 < (point.ber.high - point.ber.low) / theory * math.sqrt(point.bit_errors) / 3.92 < 1.5
    )


@pytest.mark.parametrize(("shared", "step"), [(1, 256), (100, 300)])
def test_an_error_stop_falls_on_the_first_check_past_it_whatever_the_batch(shared, step):
    generator = link(frames_per_channel=shared)
    runs = [
        run_sweep(generator, [receiver()], 5, frame_errors=400, batch_size=size)
        for size in (100, 4096)
    ]
    assert counts(runs[0]) == counts(runs[1])
    (point,) = runs[0].curve("d-bep")
    assert point.frames % step == 0
    (earlier,) = run_sweep(generator, [receiver()], 5, frames=point.frames - step).curve("d-bep")
    assert earlier.frame_errors < 400 <= point.frame_errors


def test_a_point_stops_on_seconds_or_on_frames_whichever_is_first():
    assert run_sweep(link(), [receiver()], 5, seconds=1e-9).curve("d-bep")[0].frames == 16
    assert run_sweep(link(), [receiver()], 5, seconds=1e9, frames=40).curve("d-bep")[0].frames == 40
    assert (
        run_sweep(link(), [receiver()], 40, frame_errors=1, frames=9).curve("d-bep")[0].frames == 9
    )


@given(st.lists(st.integers(0, 60), min_size=1, max_size=3), st.integers(1, 50), st.integers(1, 20))
def test_batches_give_each_receiver_its_missing_frames_once(done, frames, size):
    tallies = {(str(label), 0.0): Tally(count) for label, count in enumerate(done)}
    wanted = {0.0: [label for label, _ in tallies]}
    batches = list(upcoming_batches(wanted, tallies, Stop(frames, None, None), size))
    for (label, _), tally in tallies.items():
        spans = [range(b.first, b.first + b.size) for b in batches if label in b.labels]
        assert [frame for span in spans for frame in span] == list(range(tally.frames, frames))
    assert all(0 < batch.size <= size for batch in batches)


def test_an_extended_run_equals_one_that_asked_for_everything_at_once(tmp_path):
    generator, both = link(frames_per_channel=7), [receiver(), receiver("lmmse")]
    run_sweep(generator, both[:1], [0.1 + 0.2], frames=30, out=tmp_path)
    run_sweep(generator, both[1:], [5], frames=300, frame_errors=10, out=tmp_path)
    limits = {"frames": 700, "frame_errors": 200}
    run_sweep(generator, both, [0.3, 5], **limits, batch_size=64, out=tmp_path)
    stored = load_results(tmp_path)
    assert counts(stored) == counts(run_sweep(generator, both, [0.3, 5], **limits))
    assert [launch["frames"] for launch in stored.launches] == [30, 300, 700]
    assert stored.launches[0]["versions"]["torch"] == torch.__version__
    assert run_sweep(generator, both[:1], [5], frames=1, out=tmp_path).tallies == stored.tallies


def test_ctrl_c_keeps_what_was_counted(tmp_path):
    def interrupt(*_):
        if next(calls) == 3:
            raise KeyboardInterrupt

    calls, stopped = iter(range(100)), receiver()
    stopped.register_forward_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_sweep(link(), [stopped], 5, frames=100, batch_size=16, out=tmp_path)
    assert load_results(tmp_path).curve("d-bep")[0].frames == 32
    resumed = run_sweep(link(), [receiver()], 5, frames=100, out=tmp_path)
    assert counts(resumed) == counts(run_sweep(link(), [receiver()], 5, frames=100))


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("seed", {"seed": 1}),
        ("modulation", {"constellation": ep.Constellation.psk(16)}),
        ("code", {"code": ep.LDPCCode.regular(128, seed=1)}),
        ("channel", {"channel": RayleighChannel(profile_db=[0, 0, -1])}),
        ("interleave", {"interleaver": ep.Interleaver(128)}),
        ("frames_per_channel", {"frames_per_channel": 2}),
        ("estimation_error_db", {"estimation_error_db": -30}),
    ],
)
def test_resuming_with_another_link_is_refused_by_key(tmp_path, key, change):
    run_sweep(link(), "lmmse", 5, frames=1, out=tmp_path)
    before = (tmp_path / "results.json").read_bytes()
    with pytest.raises(ValueError, match=f"cannot continue this run: {key} is"):
        run_sweep(link(**change), "lmmse", 5, frames=2, out=tmp_path)
    assert (tmp_path / "results.json").read_bytes() == before


def assembled(damping=0.1, clip=5.0):
    detector = ep.EPDetector(ep.BlockEqualizer(), QAM, damping=damping)
    return ep.TurboReceiver([detector], ep.LDPCDecoder(CODE), llr_clip=clip)


def trained(shift=0.0):
    result = receiver(trainable=["damping"])
    next(result.parameters()).data += shift
    return result


@pytest.mark.parametrize(
    ("key", "build", "change"),
    [
        ("name", receiver, {"name": "bep"}),
        ("turbo_iterations", receiver, {"turbo_iterations": 2}),
        ("decoder_iterations", receiver, {"decoder_iterations": 20}),
        ("early_exit", receiver, {"early_exit": False}),
        ("llr_clip", receiver, {"llr_clip": math.inf}),
        ("weights", trained, {"shift": 1e-3}),
        ("modules", assembled, {"damping": 0.2}),
        ("modules", assembled, {"clip": 4.0}),
    ],
)
def test_resuming_with_another_receiver_is_refused_by_key(tmp_path, key, build, change):
    for frames in (1, 2):
        run_sweep(link(), {"mine": build()}, 5, frames=frames, out=tmp_path)
    with pytest.raises(ValueError, match=f"receiver 'mine': {key} is"):
        run_sweep(link(), {"mine": build(**change)}, 5, frames=3, out=tmp_path)


def test_a_folder_in_use_or_of_something_else_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("torchep.files.run_folder._LOCK_SECONDS", 0)
    with hold_folder(tmp_path), pytest.raises(OSError, match="another sweep is running"):
        run_sweep(link(), "lmmse", 5, frames=1, out=tmp_path)
    (tmp_path / "results.csv").write_text("precious")
    with pytest.raises(OSError, match="that no sweep wrote"):
        run_sweep(link(), "lmmse", 5, frames=1, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "precious"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"receivers": []}, "at least one receiver"),
        ({"receivers": ["lmmse", "lmmse"]}, "two receivers are called 'lmmse'"),
        ({"receivers": {"a\nb": "lmmse"}}, "a label must be one line"),
        ({"receivers": ["dbep"]}, "did you mean 'd-bep'"),
        ({"receivers": [receiver(branches=True)]}, "branches=False"),
        ({"receivers": [receiver(interleaver=ep.Interleaver(128))]}, "the interleaver of the"),
        ({"generator": link(ep.LDPCCode.regular(128, seed=1))}, "the code of the frames"),
        ({"generator": link(constellation=ep.Constellation.psk(16))}, "another constellation"),
        ({"ebn0_db": []}, "at least one value"),
        ({"ebn0_db": [math.nan]}, "ebn0_db must be a finite number"),
        ({"ebn0_db": np.zeros(10**6)}, "at most 10,000 values"),
        ({"ebn0_db": {"other": [5]}}, "a label in ebn0_db"),
        ({"frames": 0}, "frames must be at least 1"),
        ({"seconds": -1}, "seconds must be positive"),
        ({"device": "abacus"}, "device must be"),
        ({"device": "meta"}, "device must be"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, change, message):
    arguments = {"generator": link(), "receivers": [receiver()], "ebn0_db": [5], "frames": 1}
    with pytest.raises(ValueError, match=message):
        run_sweep(**arguments | change, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_csv_marks_upper_bounds_omits_missing_points_and_holds_no_formula(tmp_path):
    lineup = {"=1+1": receiver(), 'b, "c"': receiver()}
    run_sweep(link(), lineup, {"=1+1": [0, 40], 'b, "c"': [0]}, frames=20, out=tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [(r["receiver"], float(r["ebn0_db"]), r["upper_bound_only"]) for r in rows[1::2]] == [
        ("'=1+1", 0, "0"),
        ("'=1+1", 40, "1"),
        ('b, "c"', 0, "0"),
    ]
    assert float(rows[3]["ber_high"]) == pytest.approx(1 - 0.025 ** (1 / 20), rel=1e-5)
    assert float(rows[0]["ber"]) == int(rows[0]["bit_errors"]) / (20 * 64)


def test_memory_does_not_grow_with_the_frames():
    generator, peaks = link(None, QAM, AWGN, symbols=8), []
    for frames in (256, 1024, 16_384):
        tracemalloc.start()
        run_sweep(generator, "lmmse", 0, frames=frames, batch_size=256)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 15_000  # less than a byte for each further frame


def test_format_version_1_stays_readable(tmp_path):
    results = load_results(FIXTURE)
    stored = json.loads(FIXTURE.read_text())["points"][0]
    point = results.curve(stored["receiver"])[0]
    assert point.bit_errors == stored["rounds"][-1]["bits"]["total"]
    assert (point.ebn0_db, point.frames, point.turbo_iteration) == (5, 20, 1)
    save_results(results, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(FIXTURE.read_text()) | {
        "version": 2
    }


def test_a_run_of_format_version_1_can_be_continued(tmp_path):
    """Fails if frames or the description of a link change, which would mix unlike counts."""
    (tmp_path / "results.json").write_bytes(FIXTURE.read_bytes())
    generator = link(frames_per_channel=3)
    continued = run_sweep(generator, [receiver()], 5, frames=40, out=tmp_path)
    assert counts(continued) == counts(run_sweep(generator, [receiver()], 5, frames=40))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "format version 99.*upgrade"),
        ("torchep-results", "other", "not the results of a torchep sweep"),
        ("\n]}", "", "damaged"),
        ('"total": ', '"total": -', "total must be at least 0"),
        ('"message_length"', '"other"', "'message_length' is missing"),
    ],
)
def test_damaged_and_newer_results_are_refused(tmp_path, old, new, message):
    (tmp_path / "results.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"results.json: .*{message}"):
        load_results(tmp_path)
