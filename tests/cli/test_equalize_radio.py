"""`torchep equalize` on what radios and sound cards write, and with every kind of receiver."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import wavfile

import torchep as ep
from benchmarks.captures import write_sigmf
from benchmarks.decoding import points
from benchmarks.impairments import Link
from torchep.cli import main
from torchep.codes.naming import make_code

DATA, QPSK = Path(__file__).parents[1] / "data", ep.Constellation.qam(4)
KNOWN = "--pilots sent.npy --pilot-count 64 --modulation qpsk --out out.npz --overwrite true"
PLUGIN = """
import torchep as ep

def detectors(constellation, rounds, **layout):
    return [ep.SerialEPDetector(constellation, **layout) for _ in range(rounds)]

@ep.register_receiver("streaming")
def streaming(constellation, rounds, *, branches, time_varying):
    return detectors(constellation, rounds, branches=branches, time_varying=time_varying)

@ep.register_receiver("framed")
def framed(constellation, rounds):
    return detectors(constellation, rounds)
"""


@pytest.fixture(autouse=True)
def sent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    symbols = np.random.default_rng(0).choice(points("qpsk"), 600)
    np.save("sent.npy", symbols)
    return symbols


def record(symbols, samples_per_symbol=2, **options):
    link = Link(20, samples_per_symbol, offset=0.01, clock_ppm=300, **options)
    return link.record(symbols, np.random.default_rng(1))


def run(arguments):
    assert main(["equalize", *shlex.split(f"{KNOWN} {arguments}")]) == 0
    return read("out.npz")


def read(path):
    with np.load(path, allow_pickle=False) as archive:
        return {**archive, "report": json.loads(archive["report"].item())}


@pytest.mark.parametrize("kind", ["mono", "iq", "sigmf", "time column", "antennas"])
def test_the_file_gives_its_own_rate_and_antennas(sent, kind):
    samples, more = record(sent, 8000 / 1500), ""
    passband = record(sent, 8000 / 1500, carrier=2000 / 1500, is_real=True)
    if kind == "mono":
        wavfile.write(name := "x.wav", 8000, (5000 * passband).astype(np.int16))
        more = "--carrier 2000"
    elif kind == "iq":
        wavfile.write(name := "x.wav", 8000, samples.view(float).reshape(-1, 2).astype(np.float32))
    elif kind == "sigmf":
        meta = json.loads((name := write_sigmf(Path("x"), samples)).read_text())
        meta["global"]["core:sample_rate"] = 8000
        name.write_text(json.dumps(meta))
    elif kind == "time column":
        table = np.column_stack([np.arange(len(passband)) / 8000, passband])
        np.savetxt(name := "x.csv", table, delimiter=",", header="time,volts", comments="")
        more = "--carrier 2000"
    else:
        np.save(name := "x.npy", np.stack([samples, 0.5j * np.roll(samples, 1)], 1))
        more = "--branches 2 --sample-rate 8000"
    result = run(f"{name} --symbol-rate 1500 {more}")
    assert np.array_equal(result["symbols"], sent)
    assert result["trusted"].all()
    assert result["report"]["carrier_offset"] == pytest.approx(0.01, abs=1e-4)
    assert result["report"]["clock_ppm"] == pytest.approx(300, abs=60)


def test_offsets_are_shown_and_no_errors_have_a_narrow_interval(capsys):
    sent = np.random.default_rng(0).choice(points("qpsk"), 5064)
    np.save("sent.npy", sent)
    np.save("x.npy", record(sent))
    report = run("x.npy --samples-per-symbol 2 --truth sent.npy --plot x.svg")["report"]
    rate = report["error_rates"]["symbol error rate"]
    assert (rate["errors"], rate["total"]) == (0, 5000)
    assert 3 / 5000 < rate["high"] < 0.01
    assert len(report["offsets"]["symbol"]) == len(report["offsets"]["gain_db"]) > 50
    assert "0.01 cycles a symbol" in capsys.readouterr().out
    assert "Clock offset (ppm)" in Path("x.svg").read_text()


def write_bursts():
    sent = np.tile(np.load("sent.npy")[:80], (2, 1))
    sent[1, 64:] *= 1j
    np.save("x.npy", record(np.pad(sent, [(0, 0), (0, 50)]).ravel()))
    np.save("truth.npy", sent.ravel())
    return "x.npy --samples-per-symbol 2 --bursts true --symbols 80 --truth truth.npy", sent


def test_bursts_keep_the_format_of_version_2():
    arguments, sent = write_bursts()
    old, new = read(DATA / "equalized-2.npz"), run(f"{arguments} --plot x.png")
    assert old["version"] == 2
    assert np.array_equal(old["symbols"], sent.ravel())
    assert np.allclose(old["burst_starts"], [80.6, 340.5], atol=1)
    assert old.keys() == new.keys()
    for name in old.keys() - {"report", "llr", "taps"}:
        assert new[name].dtype == old[name].dtype
        assert np.array_equal(new[name], old[name]), name
    assert old["report"].keys() <= new["report"].keys()
    assert new["report"]["error_rates"]["symbol error rate"]["total"] == 32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "receiver"),
    [("conv:7,5,k=126", "m-bcjr"), ("ra:256", "cascade"), ("256", "n-ep --llr-clip 4")],
)
def test_codes_and_receivers_by_name(sent, code, receiver):
    built = make_code(int(code) if code.isdigit() else code)
    interleaver = ep.Interleaver(built.transmitted_length) if "conv" in code else None
    bits = np.random.default_rng(0).integers(0, 2, (3, built.k))
    frames = ep.Transmitter(built, QPSK, interleaver=interleaver)(bits, dtype=torch.float64)
    np.save("x.npy", record(np.append(sent[:64], frames)))
    result = run(f"x.npy --samples-per-symbol 2 --code {code} --receiver {receiver}")
    assert np.array_equal(result["bits"], bits)
    assert result["trusted"].all()


def test_a_registered_receiver_serves_if_it_takes_branches_and_varying_taps(sent, capsys):
    Path("recipes_for_streams.py").write_text(PLUGIN)
    np.save("x.npy", record(sent))
    common = "x.npy --samples-per-symbol 2 --plugin recipes_for_streams.py --receiver"
    assert np.array_equal(run(f"{common} streaming")["symbols"], sent)
    for name, lack in (("framed", "'branches'"), ("fd-ep", "'time_varying'")):
        assert main(["equalize", *shlex.split(f"{KNOWN} {common} {name}")]) == 1
        assert f"its recipe has no argument {lack}" in capsys.readouterr().err
