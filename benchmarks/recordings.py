"""The figures of docs/tracking.md, docs/long-channels.md and docs/files.md.

    python -m benchmarks.recordings simulated coded encoding
    python -m benchmarks.recordings optical 60ghz --data FOLDER

FOLDER holds signals/pon_50GBd_PAM4.mat and signals/brno60ghz_CTF2.mat.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat
from typing import Any

import numpy as np
import torch

from benchmarks.captures import channels_at_60_ghz, record, response, write_sigmf
from torchep import Constellation, LDPCCode, Transmitter, TurboReceiver, build_receiver
from torchep.capture import FitWarning, equalize, estimate_channel, known_channel, read_signal
from torchep.cli.equalize import UNCODED_DEFAULTS

STREAM: dict[str, Any] = {"branches": True, "time_varying": True}
ECHOES = response("rrc", 2, [(0.37, 1), (1.3, 0.5j), (3.6, -0.3)])
LINKS = [  # modulation, samples a symbol, channel, taps, Es/N0 in dB, noise colour
    ("bpsk", 1, "Proakis B", np.array([0.407, 0.815, 0.407]), 11, 0.0),
    ("4pam", 2, "Gaussian pulse, echo", response("gaussian", 2, [(0.3, -1), (1.4, 0.4)]), 15, 0.7),
    ("8pam", 4, "rectangle, echo", response("rectangle", 4, [(0.2, 1), (2.5, 0.5)]), 17, -0.5),
    ("8psk", 1, "RRC, echo", response("rrc", 1, [(0.3, 1), (1.2, 0.5j)]), 10, 0.8),
    ("16qam", 2, "RRC, two echoes", ECHOES, 16.5, 0.0),
    ("64qam", 8, "RRC, far echo", response("rrc", 8, [(0.1, 1), (20.3, 0.4j)]), 22, 0.0),
]


def _uncoded_receiver(constellation: Constellation) -> TurboReceiver:
    options = dict(UNCODED_DEFAULTS)
    return build_receiver(options.pop("receiver"), None, constellation, **options, **STREAM)


def _mean(values: Any) -> str:
    """The mean of independent values, with its 95% interval."""
    return f"{np.mean(values):.4f} ± {2 * np.std(values, ddof=1) / len(values) ** 0.5:.4f}"


def optical(data: Path) -> None:
    """Symbol error rates on the PAM4 capture, with 4,096 pilots."""
    path, pam = data / "signals" / "pon_50GBd_PAM4.mat", Constellation.pam(4)
    samples, sent = (read_signal(path, variable=name) for name in ("rxSamples", "txSymbols"))
    linear, default = build_receiver("lmmse", None, pam, **STREAM), _uncoded_receiver(pam)
    cases: list[tuple[str, TurboReceiver, dict[str, Any]]] = [
        ("defaults", default, {}),
        ("nonlinear", default, {"nonlinear": True}),
        ("not tracked", default, {"track": False}),
        ("lmmse", linear, {}),
        ("no whitening", default, {"whitening_order": 0}),
        ("15 symbols, no whitening", default, {"length": 15, "whitening_order": 0}),
    ]
    for name, receiver, orders in cases:
        channel = estimate_channel(samples, sent[:4096], pam, samples_per_symbol=2, **orders)
        wrong = np.abs(equalize(samples, channel, receiver, symbols=len(sent)).symbols - sent) > 0.1
        print(f"{name}: {_mean(wrong[4096:].reshape(-1, 256).mean(1))}")


def simulated(_: Path) -> None:
    """Symbol error rates with a known channel and from pilots, over ten recordings each."""
    for name, step, description, taps, snr_db, colour in LINKS:
        constellation, rates = Constellation.from_name(name), []
        receiver = _uncoded_receiver(constellation)
        for seed in range(10):
            random = np.random.default_rng(seed)
            sent, lead = random.choice(constellation.points.numpy(), 14_096), 97 * seed
            capture = record(
                sent, taps, snr_db, random, samples_per_symbol=step, lead=lead, colour=colour
            )
            known = known_channel(
                capture.white_taps, capture.noise_var, samples_per_symbol=step, start=lead
            )
            runs = [(capture.white_samples, known)]
            for pilots in (sent[:4096], sent[:512]):
                channel = estimate_channel(
                    capture.samples, pilots, constellation, samples_per_symbol=step
                )
                runs.append((capture.samples, channel))
            results = [equalize(*run, receiver, symbols=len(sent)) for run in runs]
            rates.append([np.mean((result.symbols != sent)[4096:]) for result in results])
        cells = [name, step, description, colour, *map(_mean, np.transpose(rates))]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def _thresholds(fails: Callable[[int, float], bool], trials: int) -> np.ndarray:
    """For each trial, the Eb/N0 below which it fails, by bisection to 0.02 dB."""
    found = []
    for trial in range(trials):
        low, high = 2.0, 12.0
        for _ in range(8):
            middle = (low + high) / 2
            low, high = (middle, high) if fails(trial, middle) else (low, middle)
        found.append((low + high) / 2)
    return np.array(found)


def coded(_: Path) -> None:
    """The Eb/N0 at which 14 of a recording's 16 frames decode: coded 16-QAM, 2 samples a symbol."""
    code, qam = LDPCCode.regular(4096), Constellation.qam(16)
    framed = build_receiver("d-bep", code, qam, branches=True)
    streamed = build_receiver("d-bep", code, qam, **STREAM)

    def fails(trial: int, ebn0_db: float, pilots: int, folder: Path) -> bool:
        random, snr_db = np.random.default_rng(trial), ebn0_db + 10 * np.log10(2)
        bits = random.integers(0, 2, (16, code.k))
        frames = Transmitter(code, qam)(bits, dtype=torch.float64).numpy()
        if pilots:
            sent = np.append(random.choice(qam.points.numpy(), pilots), frames)
            capture = record(sent, ECHOES, snr_db, random, samples_per_symbol=2, lead=333)
            samples = read_signal(write_sigmf(folder / "capture", 0.01 * (capture.samples + 0.3)))
            channel = estimate_channel(samples, sent[:pilots], qam, samples_per_symbol=2)
            decoded = equalize(samples, channel, streamed).bits
        else:  # The reference knows the channel, and its frames have guard intervals.
            captures = [
                record(each, ECHOES, snr_db, random, samples_per_symbol=2) for each in frames
            ]
            y = np.stack([each.samples[:-1].reshape(-1, 2).T for each in captures], dtype="c8")
            decoded = framed(y, ECHOES.reshape(-1, 2).T, captures[0].noise_var).bits.numpy()
        # A recording in which nothing decodes may be taken to hold a frame more or less.
        return sum(map(np.array_equal, decoded, bits)) < 14

    with TemporaryDirectory() as folder:
        for pilots in (0, 2048, 512, 256):
            found = _thresholds(partial(fails, pilots=pilots, folder=Path(folder)), 16)
            print(f"{pilots or 'known channel, no'} pilots: {_mean(found)} dB", flush=True)


def sixty_ghz(data: Path) -> None:
    """The gain of d-bep over lmmse on the 16 measured channels: 16-QAM, float32, 64 taps."""
    channels = channels_at_60_ghz(data / "signals" / "brno60ghz_CTF2.mat")
    code, qam = LDPCCode.regular(4096), Constellation.qam(16)
    receivers = {name: build_receiver(name, code, qam) for name in ("lmmse", "d-bep")}

    def frames(index: int, ebn0_db: float, count: int) -> tuple[np.ndarray, tuple[Any, ...]]:
        random, taps = np.random.default_rng(index), channels[index]
        bits = random.integers(0, 2, (count, code.k))
        snr_db = ebn0_db + 10 * np.log10(2)
        sent = [record(each, taps, snr_db, random) for each in Transmitter(code, qam)(bits).numpy()]
        y = np.stack([each.samples for each in sent], dtype="c8")
        return bits, (y, taps.astype("c8"), sent[0].noise_var)

    def fails(index: int, ebn0_db: float, name: str) -> bool:
        bits, received = frames(index, ebn0_db, 64)
        return bool((receivers[name](*received).bits.numpy() != bits).any(1).mean() > 0.1)

    found = {name: _thresholds(partial(fails, name=name), len(channels)) for name in receivers}
    for name, values in found.items():
        print(f"{name}: FER 0.1 at Eb/N0 (dB)", *(f"{value:.2f}" for value in values))
    print(f"gain: {_mean(found['lmmse'] - found['d-bep'])} dB")
    ebn0_db = found["lmmse"][0]
    received = frames(0, ebn0_db, 256)[1]
    for name, receiver in receivers.items():
        seconds = _best_time(partial(receiver, *received))
        print(f"{name} on channel 0 at {ebn0_db:.1f} dB: {256 / seconds:.0f} frames a second")


def encoding(data: Path) -> None:
    """The time to build an encoder, and to encode a frame in a batch of 256."""
    LDPCCode.regular(96).encode(torch.zeros(48))
    builders = {f"regular({n})": partial(LDPCCode.regular, n) for n in (4096, 64800)}
    builders |= {path.name: partial(LDPCCode.load, path) for path in data.glob("codes/5g*")}
    for name, build in builders.items():
        start = time.perf_counter()
        code = build()
        built, bits = time.perf_counter() - start, torch.randint(0, 2, (256, code.k)).byte()
        seconds = _best_time(partial(code.encode, bits)) / 256
        print(f"{name}: ready in {built:.2f} s, {seconds * 1e6:.1f} µs a frame")


def _best_time(function: Callable[[], Any]) -> float:
    return min(repeat(function, number=1, repeat=4))


BENCHMARKS = {
    "optical": optical,
    "simulated": simulated,
    "coded": coded,
    "60ghz": sixty_ghz,
    "encoding": encoding,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHEP_TEST_DATA", "."))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*frames", FitWarning)  # Failing is part of the search.
    for benchmark in arguments.names:
        print(f"\n{benchmark}: {BENCHMARKS[benchmark].__doc__}", flush=True)
        BENCHMARKS[benchmark](arguments.data)
