"""The figures of docs/tracking.md on drift, trust and non-linearity.

    python -m benchmarks.tracking grid calibration nonlinear
    python -m benchmarks.tracking measured --data FOLDER

FOLDER holds recordings/index.json with the files that it names, and recordings/sent.npz.
"""

import argparse
import io
import json
import os
import time
from collections import Counter
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.decoding import Outcome, decode, points
from benchmarks.impairments import Link
from torchep import Constellation
from torchep.cli import main

ECHO = ((0, 1), (1, 0.3j), (2, 0.1))
CLEAR_DB = {"bpsk": 4.3, "qpsk": 8.2, "8psk": 13.5, "16qam": 15.7}  # 1% of errors in white noise
# The modulation, the SNR above that, the linewidth and the carrier offset.
GRID = list(product(CLEAR_DB, (-4, -2, 0, 4, 10), (0, 1e-4, 1e-3, 1e-2), (2e-4, 0.05)))
# The modulation; whether the symbols overlap before they are bent; the terms; the noise.
DISTORTIONS: dict[str, tuple[str, bool, float, complex, float]] = {
    "square law": ("4pam", True, 0.06, 0, 0.16),
    "square law and compression": ("4pam", True, 0.06, -0.03, 0.14),
    "compression": ("4pam", True, 0, -0.04, 0.14),
    "square law, little overlap": ("4pam", False, 0.06, 0, 0.25),
    "amplifier, little overlap": ("16qam", False, 0, -0.04 - 0.04j, 0.17),
}


def run_measured(data: Path, name: str, folder: Path) -> dict[str, Any]:
    """The command on one public recording, with only the options of its index."""
    entry = json.loads((data / "recordings" / "index.json").read_text())[name]
    known = np.load(data / "recordings" / "sent.npz")
    sent = known[name] / np.sqrt(np.mean(np.abs(known[name]) ** 2))
    np.save(folder / "pilots.npy", sent[: entry["pilots"]])
    files = ["--pilots", str(folder / "pilots.npy"), "--out", str(folder / f"{name}.npz")]
    with redirect_stdout(io.StringIO()):
        main(["equalize", str(data / "recordings" / entry["file"]), *files, *entry["options"]])
    with np.load(folder / f"{name}.npz") as result:
        symbols, trusted = (result[key].reshape(-1, len(sent)) for key in ("symbols", "trusted"))
        found = 1.0
        if "bursts" in entry:
            distances = np.abs(result["burst_starts"][:, None] - known[f"{name}_starts"])
            found = float(np.mean(distances.min(0) < 4))
    after = slice(entry["pilots"], None)
    wrong = np.abs(symbols - sent)[:, after] > 0.1
    counts = {"errors": int(wrong.sum()), "symbols": wrong.size, "bursts_found": found}
    return counts | {"trusted": float(trusted[:, after].mean()), "baseline": entry["baseline_ser"]}


def measured(data: Path) -> None:
    """Errors and trust on the public recordings."""
    with TemporaryDirectory() as folder:
        for name in json.loads((data / "recordings" / "index.json").read_text()):
            start = time.process_time()
            found = run_measured(data, name, Path(folder))
            print(name, found, f"{time.process_time() - start:.1f} s", flush=True)


def grid_run(seed: int) -> tuple[str, Outcome | None]:
    """One run of the grid, whose cases the seeds take in turn; None if the pilots are not found."""
    modulation, margin, linewidth, offset = GRID[seed % len(GRID)]
    random = np.random.default_rng(seed)
    pilots, clock = int(random.choice([32, 128])), random.choice([0, 100, -4000])
    snr_db, sent = CLEAR_DB[modulation] + margin, random.choice(points(modulation), 2000)
    link = Link(snr_db, paths=ECHO, offset=offset, clock_ppm=clock, linewidth=linewidth)
    name = f"{modulation} {margin:+} dB, linewidth {linewidth}, offset {offset}, seed {seed}"
    samples = link.record(sent, random)
    try:
        return name, decode(samples, sent, pilots, modulation, samples_per_symbol=2)
    except ValueError as error:
        if "pilots were not found" not in str(error):
            raise
        return name, None


def grid(_: Path) -> None:
    """Trust over modulations, SNRs, linewidths and offsets, to far past where tracking fails."""
    counts, worst = Counter[str](), 0.0
    # The trust rules were chosen on the seeds below these.
    for name, outcome in map(grid_run, range(3 * len(GRID), 6 * len(GRID))):
        if outcome is None:
            counts["pilots not found"] += 1
            continue
        rate, worst = outcome.wrong.mean(), max(worst, outcome.worst_stretch)
        kind = "faultless" if not rate else "under 10% wrong" if rate < 0.1 else "worse"
        counts.update({kind: 1, f"{kind}, 90% trusted": int(outcome.trusted.mean() >= 0.9)})
        if outcome.worst_stretch > 0.5:
            print(f"trusted although mostly wrong: {name}", flush=True)
    print(*sorted(counts.items()), f"worst trusted stretch: {worst:.0%} wrong", sep="\n")


def promised_errors(outcome: Outcome, sent: np.ndarray, modulation: str) -> np.ndarray:
    """Wrong bits and those that the LLRs expect [2, 3], for |LLR| below 2, below 5 and above."""
    constellation, pilots = Constellation.from_name(modulation), len(outcome.channel.pilots)
    width = constellation.bits_per_symbol
    bits = constellation.decide(sent[pilots:]).numpy()[:, None] >> np.arange(width)[::-1] & 1
    llr = outcome.result.llr[pilots * width :].astype(float)
    weights = 1.0 * ((llr > 0) != bits.ravel()), expit(-np.abs(llr))
    return np.array([np.histogram(np.abs(llr), [0, 2, 5, np.inf], weights=w)[0] for w in weights])


def calibration(_: Path) -> None:
    """Errors against the report's prediction and the LLRs' promise, on 60,000 symbols."""
    null = ((0, 0.407), (1, 0.815), (2, 0.407))
    links = {
        "qpsk": Link(7, offset=0.01, clock_ppm=100, paths=ECHO),
        "8psk": Link(13.5, offset=0.01, linewidth=1e-5, paths=ECHO),
        "16qam": Link(15, offset=0.01, clock_ppm=100, paths=ECHO),
        "4pam": Link(19, 1, lead=40, is_real=True, paths=null),
    }
    for modulation, link in links.items():
        random = np.random.default_rng(0)
        sent, step = random.choice(points(modulation), 60_000), link.samples_per_symbol
        outcome = decode(link.record(sent, random), sent, 128, modulation, samples_per_symbol=step)
        rates = f"{outcome.wrong.mean():.4f}, predicted {outcome.plan.predicted_error_rate}"
        print(modulation, rates, *promised_errors(outcome, sent, modulation).round(), flush=True)


def distorted(kind: str, strength: float, count: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Samples of one of the `DISTORTIONS`, at a share of its `strength`; symbols and modulation."""
    modulation, is_dispersed, square, cube, deviation = DISTORTIONS[kind]
    random, is_real = np.random.default_rng(0), modulation.endswith("pam")
    sent = random.choice(points(modulation), count)
    if is_dispersed:
        clean = np.convolve(np.pad(sent, 50), [0.3, 1, 0.4, -0.1])
    else:
        clean = Link(300, paths=((0, 1), (1.2, 0.3)), is_real=is_real).record(sent, random)
    bent = clean * (1 + strength * (square * clean + cube * np.abs(clean) ** 2))
    noise = random.normal(0, deviation, (2, len(clean)))
    return bent + noise[0] + (0 if is_real else 1j * noise[1]), sent, modulation


def nonlinear_errors(kind: str, strength: float, count: int) -> list[int]:
    """The errors after 2,000 pilots, without and with `nonlinear`."""
    samples, sent, modulation = distorted(kind, strength, count)
    step = round(len(samples) / count)
    outcomes = (
        decode(samples, sent, 2000, modulation, samples_per_symbol=step, nonlinear=flag)
        for flag in (False, True)
    )
    return [int(each.wrong.sum()) for each in outcomes]


def nonlinear(_: Path) -> None:
    """Errors in 60,000 symbols without and with `nonlinear`, on linear and bent links."""
    for kind in DISTORTIONS:
        print(kind, *(nonlinear_errors(kind, strength, 62_000) for strength in (0, 1)), flush=True)


BENCHMARKS = {each.__name__: each for each in (measured, grid, calibration, nonlinear)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHEP_TEST_DATA", "."))
    arguments = parser.parse_args()
    for benchmark in arguments.names:
        print(f"\n{benchmark}: {BENCHMARKS[benchmark].__doc__}", flush=True)
        BENCHMARKS[benchmark](arguments.data)
