import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from scipy.io import loadmat, savemat

from benchmarks.captures import record, response, write_sigmf
from torchep import Constellation, Interleaver, LDPCCode, Transmitter, build_receiver, save_receiver
from torchep.cli import main

PAM, QAM = Constellation.pam(4), Constellation.qam(16)
PULSE = response("gaussian", 2, [(0.3, -1), (1.4, 0.4)])
ECHOES = response("rrc", 2, [(0.37, 1), (1.3, 0.5j), (3.6, -0.3)])
BASIC = "received.npy --pilots known.npy --modulation 4pam --samples-per-symbol 2"
FIXTURE = Path(__file__).parents[1] / "data" / "equalized-1.npz"


@pytest.fixture(autouse=True)
def sent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    symbols = random.choice(PAM.points.numpy(), 4000)
    capture = record(symbols, PULSE, 15, random, samples_per_symbol=2, lead=77, colour=0.7)
    np.save("received.npy", (300 * capture.samples + 2000).astype(np.int16))
    np.save("known.npy", (symbols[:800] * np.sqrt(5)).round().astype(int))
    np.save("sent.npy", symbols * 10)
    return symbols


def run(arguments, status=0):
    assert main(["equalize", *shlex.split(arguments)]) == status


def read(path):
    with np.load(path, allow_pickle=False) as archive:
        return {**archive, "report": json.loads(archive["report"].item())}


def test_from_a_scope_file_to_symbols(sent, capsys):
    run(f"{BASIC} --out decided.npz --truth sent.npy --plot '$x_$.png'")
    result, printed = read("decided.npz"), capsys.readouterr()
    wrong = result["symbols"][:4000] != sent
    rate = result["report"]["error_rates"]["symbol error rate"]
    assert not wrong[:800].any()
    assert 10 < wrong.sum() < 120
    assert (rate["errors"], rate["total"]) == (wrong.sum(), 3200)
    assert rate["low"] < rate["rate"] == pytest.approx(wrong[800:].mean())
    assert rate["low"] < result["report"]["predicted_symbol_error_rate"] < rate["high"]
    labels = PAM.decide(result["symbols"][:4000]) ^ PAM.decide(sent)
    bit_errors = result["report"]["error_rates"]["bit error rate"]["errors"]
    assert bit_errors == np.bitwise_count(labels.numpy()).sum()
    assert np.array_equal(PAM.map(result["llr"] > 0, dtype=torch.float64), result["symbols"])
    assert result["report"]["offset"][0] == pytest.approx(2000, abs=20)
    assert f"({wrong.sum()} of 3,200" in printed.out
    assert printed.err == ""
    assert Path("$x_$.png").read_bytes().startswith(b"\x89PNG")


def test_the_saved_configuration_repeats_the_run_and_nothing_is_overwritten(capsys):
    run(f"{BASIC} --overwrite true")
    first = Path("received.equalized.npz").read_bytes()
    config = yaml.safe_load(Path("received.equalized.config.yaml").read_text())
    assert (config["receiver"], config["inner_iterations"]) == ("s-ep", 4)
    run("--config received.equalized.config.yaml --receiver lmmse", 1)
    assert "received.equalized.npz exists" in capsys.readouterr().err
    assert Path("received.equalized.npz").read_bytes() == first
    run("--config received.equalized.config.yaml --out again.npz")
    assert np.array_equal(read("again.npz")["llr"], read("received.equalized.npz")["llr"])
    run(f"{BASIC} --receiver lmmse --overwrite true")
    assert read("received.equalized.npz")["report"]["receiver"] == "lmmse"


@pytest.mark.slow
def test_a_coded_sigmf_recording_decodes_within_half_a_decibel():
    """On the same frames and noise, against the receiver that is given the channel."""
    code, random = LDPCCode.regular(1024), np.random.default_rng(0)
    bits = random.integers(0, 2, (100, code.k))
    frames = Transmitter(code, QAM, interleaver=Interleaver(1024))(bits, dtype=torch.float64)
    sent = np.append(random.choice(QAM.points.numpy(), 512), frames)
    savemat("link.mat", {"pilots": sent[:512], "taps": ECHOES, "bits": bits.T, "sent": sent})
    common = (
        "capture.sigmf-meta --modulation 16qam --samples-per-symbol 2 --code 1024 "
        "--interleave true --truth-bits link.mat:bits --overwrite true --out result.npz"
    )

    def failures(snr_db, known):
        random = np.random.default_rng(1)
        capture = record(sent, ECHOES, snr_db, random, samples_per_symbol=2, lead=40)
        write_sigmf(Path("capture"), capture.samples[(40 + 2 * 512) * known :])
        taps = f"--taps link.mat:taps --noise-var {capture.noise_var}"
        run(f"{common} {taps if known else '--pilots link.mat:pilots --truth link.mat:sent'}")
        result = read("result.npz")
        wrong, rates = result["bits"] != bits, result["report"]["error_rates"]
        assert not wrong[result["converged"]].any()
        assert rates["bit error rate"]["errors"] == wrong.sum()
        assert rates["frame error rate"]["errors"] == wrong.any(1).sum()
        assert "did not decode" in result["report"]["warnings"][-1]
        return wrong.any(1).sum()

    assert 0 < failures(7.6, known=False) < failures(7.1, known=True) < 100


def write_tiny_coded_recording():
    code = LDPCCode.regular(32)
    bits = (np.arange(48).reshape(3, 16) ** 2 % 7 < 2).astype(np.uint8)
    symbols = Transmitter(code, PAM)(bits, dtype=torch.float64).numpy().ravel()
    np.savetxt("tiny.csv", np.convolve(symbols, [1, 0.5]) + 0.1 * np.sin(np.arange(49) ** 2))
    Path("taps.txt").write_text("1 0.5")
    return "tiny.csv --taps taps.txt --noise-var 0.01 --modulation 4pam --code 32", bits


def test_the_output_keeps_the_format_of_version_1():
    arguments, bits = write_tiny_coded_recording()
    run(f"{arguments} --out new.npz")
    old, new = read(FIXTURE), read("new.npz")
    assert (new["format"], new["version"]) == (old["format"], old["version"])
    assert np.array_equal(old["bits"], bits)
    for name in old.keys() - {"report", "llr"}:
        assert new[name].dtype == old[name].dtype
        assert np.array_equal(new[name], old[name]), name
    assert new["llr"].dtype == old["llr"].dtype
    assert np.array_equal(new["llr"] > 0, old["llr"] > 0)
    assert old["report"].keys() <= new["report"].keys()


def test_trained_receivers_custom_points_and_bcjr(capsys):
    arguments, bits = write_tiny_coded_recording()
    trained = build_receiver("d-bep", LDPCCode.regular(96), PAM, trainable=["damping"])
    save_receiver(trained, "receiver.pt")
    run(f"{arguments} --receiver receiver.pt --out a.npz")
    assert np.array_equal(read("a.npz")["bits"], bits)
    uncoded = arguments.removesuffix("--code 32")
    run(f"{uncoded} --receiver receiver.pt --out b.npz")
    assert "only the first round" in capsys.readouterr().err
    np.savetxt("points.csv", PAM.points.numpy())
    run(f"{uncoded} --receiver bcjr --modulation points.csv --out c.npz --plot c.svg")
    for name in ("b.npz", "c.npz"):
        assert np.array_equal(read(name)["symbols"], read("a.npz")["symbols"])
        assert read(name)["bits"].size == 0


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("", 2, "name the recording"),
        ("received.npy --modulation 4pam", 2, "either --pilots, or --taps"),
        ("received.npy --pilots known.npy", 2, "give --modulation"),
        ("received.npy --modulation 4pam --taps known.npy", 2, "needs --noise-var"),
        (f"{BASIC} --noise-var 0", 2, "--noise-var goes with --taps"),
        (f"{BASIC} --truth-bits known.npy", 2, "goes with --code"),
        (f"{BASIC} --out decided.csv", 2, "must end in .npz"),
        (f"{BASIC} --plot picture.doc", 2, "must end in .png"),
        (f"{BASIC} --truth other.npz:x --out other.npz --overwrite true", 2, "is an input"),
        (f"{BASIC} --samples-per-symbol 2.5", 1, "do appear with samples_per_symbol=2"),
        (f"{BASIC} --samples-per-symbol 1", 1, "do appear with samples_per_symbol=2"),
        (f"{BASIC} --pilots other.npz", 1, "pilots were not found"),
        (f"{BASIC} --pilots missing.npy", 1, "missing.npy: No such file"),
        (f"{BASIC} --pilot-count 900", 1, "pilot_count must be at most 800"),
        (f"{BASIC} --modulation 16qam", 1, "samples must be complex"),
        (f"{BASIC} --receiver d-bop", 1, "did you mean 'd-bep'"),
        (f"{BASIC} --truth known.npy", 1, "go on past them"),
        (f"{BASIC} --truth other.npz", 1, "truth must start with the pilots"),
        (f"{BASIC} --code 96 --truth-bits sent.npy", 1, "whole messages of 48 bits"),
        (f"{BASIC} --code 100 --truth-bits sent.npy", 1, "bits must be 0 or 1"),
        (f"{BASIC} --receiver bcjr --channel-length 20", 1, "states"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_no_file(sent, capsys, arguments, status, message):
    np.savez("other.npz", x=sent[::-1][:900])
    before = set(Path().iterdir())
    run(arguments, status)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert set(Path().iterdir()) == before


def test_the_optical_capture_with_default_options(public_data):
    path = public_data / "signals" / "pon_50GBd_PAM4.mat"
    run(
        f"'{path}:rxSamples' --pilots '{path}:txSymbols' --pilot-count 4096 --modulation 4pam "
        "--samples-per-symbol 2 --out pon.npz"
    )
    result, sent = read("pon.npz"), loadmat(path)["txSymbols"].ravel()
    assert np.mean(np.abs(result["symbols"] - sent)[4096:] > 0.1) <= 0.02
    assert result["report"]["warnings"] == []
