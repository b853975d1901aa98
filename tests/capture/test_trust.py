"""What is wrong is not trusted, and what is said of the errors is true."""

import numpy as np
import pytest
import torch

from benchmarks.captures import record
from benchmarks.decoding import STREAM, decode, points
from benchmarks.impairments import Link
from benchmarks.recordings import ECHOES
from benchmarks.tracking import ECHO, GRID, grid_run, promised_errors
from torchep import Constellation, LDPCCode, Transmitter, build_receiver

pytestmark = pytest.mark.filterwarnings("error")

QPSK = Constellation.qam(4)


def turned_by(angle, at):
    return lambda time: angle * (time > at)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
def test_a_slow_carrier_offset_in_much_noise_is_followed(seed):
    random = np.random.default_rng(seed)
    sent = random.choice(points("qpsk"), 8000)
    samples = record(sent, np.array([1, 0.3j, 0.1]), 7, random).samples
    outcome = decode(samples * np.exp(4e-4j * np.pi * np.arange(len(samples))), sent, 128, "qpsk")
    assert outcome.wrong.mean() < 0.05
    assert outcome.trusted.all()
    assert outcome.plan.predicted_error_rate == pytest.approx(outcome.wrong.mean(), rel=0.25)


@pytest.mark.slow
def test_no_run_of_a_grid_past_the_limits_trusts_a_stretch_that_is_mostly_wrong():
    runs = map(grid_run, range(0, len(GRID), 5))
    outcomes = {name: outcome for name, outcome in runs if outcome is not None}
    assert sum(outcome.wrong.mean() > 0.3 for outcome in outcomes.values()) >= 5
    assert [name for name, outcome in outcomes.items() if outcome.worst_stretch > 0.5] == []


@pytest.mark.slow
def test_slips_in_strong_phase_noise_are_not_trusted():
    seeds = 30, 38, 39, 92, 101, 118, 125, 156, 243, 255, 403, 422
    outcomes = dict(map(grid_run, seeds))
    # The test needs slips. Only seed 38 has none.
    assert sum(outcome.wrong.mean() > 0.1 for outcome in outcomes.values()) >= 11
    assert [name for name, outcome in outcomes.items() if outcome.worst_stretch >= 0.5] == []


@pytest.mark.parametrize("fault", ["phase", "gap", "dropped samples", "another signal"])
def test_nothing_is_trusted_after_a_possible_slip(fault):
    random = np.random.default_rng(0)
    sent = random.choice(points("qpsk"), 1500)
    faults = {
        "phase": {"phase": turned_by(1.1, 700)},
        "gap": {"gain_db": lambda time: -60.0 * (np.abs(time - 800) < 100)},
    }
    link = Link(20, 4, offset=2e-3, **faults.get(fault, {}))
    samples, cut = link.record(sent, random), int(link.start(700))
    if fault == "dropped samples":
        samples = np.delete(samples, np.arange(cut, cut + 102))
    elif fault == "another signal":
        samples[cut:] = Link(20, 4, lead=0.8).record(np.tile(sent, 2), random)[: len(samples) - cut]
    outcome = decode(samples, sent, 64, "qpsk", samples_per_symbol=4, knows_length=False)
    assert outcome.trusted[:550].all()
    assert not outcome.trusted[700 - 64 :].any()
    assert "cannot be excluded" in outcome.warnings or "does not fit" in outcome.warnings
    assert outcome.plan.predicted_error_rate is None


@pytest.mark.parametrize("angle", [1.1, np.pi / 2])
def test_pilots_that_recur_undo_a_slip_even_one_that_leaves_no_trace(angle):
    random = np.random.default_rng(0)
    frames = random.choice(points("qpsk"), (8, 400))
    frames[:, :32] = frames[0, :32]
    sent, link = frames.ravel(), Link(20, offset=2e-3, phase=turned_by(angle, 1800.5))
    outcome = decode(link.record(sent, random), sent, 32, "qpsk", samples_per_symbol=2)
    assert not outcome.wrong[outcome.trusted].any()
    assert outcome.trusted[:1500].all()
    assert outcome.trusted[2000:].all()
    assert "slipped 1 times" in outcome.warnings


def coded(link, frames, code, name="d-bep"):
    random = np.random.default_rng(0)
    bits = random.integers(0, 2, (frames, code.k))
    data = Transmitter(code, QPSK)(bits, dtype=torch.float64).numpy()
    sent = np.append(random.choice(points("qpsk"), 128), data)
    receiver = build_receiver(name, code, QPSK, turbo_iterations=2, **STREAM)
    samples = link.record(sent, random)
    return decode(samples, sent, 128, "qpsk", samples_per_symbol=2, receiver=receiver)


def test_frames_that_decode_undo_a_slip():
    link = Link(12, offset=2e-3, phase=turned_by(1.3, 128 + 5.5 * 256))
    outcome = coded(link, 12, LDPCCode.regular(512))
    assert not outcome.wrong[outcome.trusted].any()
    assert outcome.result.converged[7:].all()
    assert outcome.result.converged[:5].all()


def test_frames_carry_the_tracker_where_decisions_alone_would_not():
    link = Link(3.5, offset=5e-3, clock_ppm=200, linewidth=3e-5, paths=ECHO)
    outcome = coded(link, 24, LDPCCode.regular(512))
    assert not outcome.wrong[outcome.trusted].any()
    assert outcome.trusted.mean() > 0.9


def frames_with_echoes(seed, snr_db, count, junk=0):
    random, code, qam = np.random.default_rng(seed), LDPCCode.regular(4096), Constellation.qam(16)
    data = Transmitter(code, qam)(random.integers(0, 2, (count, code.k)), dtype=torch.float64)
    sent = np.append(random.choice(points("16qam"), 256), data.numpy())
    sent = np.append(sent, random.choice(points("16qam"), 1024 * junk))
    samples = record(sent, ECHOES, snr_db, random, samples_per_symbol=2, lead=333).samples
    receiver = build_receiver("d-bep", code, qam, **STREAM)
    return decode(samples, sent, 256, "16qam", samples_per_symbol=2, receiver=receiver)


@pytest.mark.slow
def test_a_first_frame_that_fails_does_not_throw_the_tracker_off():
    # Here a third of the decisions are wrong. About 3 recordings in 100 lose the lock.
    decoded = [frames_with_echoes(seed, 7.8, 16).result.converged.sum() for seed in range(32)]
    assert sum(count < 12 for count in decoded) <= 3


@pytest.mark.slow
def test_echoes_are_not_taken_for_a_wrong_carrier_once_the_pilots_are_found():
    said = frames_with_echoes(0, 12, 2, junk=6).warnings
    assert "none after frame 1" in said
    assert "suggests carrier" not in said


def test_llrs_and_the_predicted_error_rate_are_calibrated():
    random = np.random.default_rng(0)
    sent, link = random.choice(points("16qam"), 20_000), Link(14.5, offset=0.01, paths=ECHO)
    outcome = decode(link.record(sent, random), sent, 128, "16qam", samples_per_symbol=2)
    wrong, promised = promised_errors(outcome, sent, "16qam")
    assert wrong.sum() > 200
    assert (np.abs(wrong - promised) < 0.1 * promised + 3 * np.sqrt(promised)).all()
    assert outcome.plan.predicted_error_rate == pytest.approx(outcome.wrong.mean(), rel=0.2)


def test_the_prediction_is_withheld_for_noise_that_is_not_gaussian():
    random = np.random.default_rng(0)
    sent = random.choice(points("qpsk"), 3000)
    samples = Link(20, offset=2e-3).record(sent, random)
    samples[400:] += 5 * (random.random(len(samples) - 400) < 3e-3)
    outcome = decode(samples, sent, 64, "qpsk", samples_per_symbol=2)
    assert outcome.wrong.any()
    assert outcome.plan.predicted_error_rate is None
