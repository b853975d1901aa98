"""What it costs not to be told the channel: 16-QAM, d-bep, the (3,6) code of 4096 bits, T = 5.

python -m benchmarks.estimation [loss] [bound] [time] [training] [growth]
"""

import argparse
import multiprocessing
import resource
import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.special import j0
from torch.nn.functional import binary_cross_entropy_with_logits

import torchep as ep
from benchmarks.workload import paired_ratio, rates
from torchep.channels import JakesChannel, RayleighChannel
from torchep.estimation import EstimationWarning, behind_each_sample
from torchep.simulation import FrameGenerator

BER, STEP_DB, DOPPLER = 1e-2, 0.5, 1e-3
# Taps, Doppler, pilots in a block, their spacing.
LINKS = {
    "7 fixed taps, 16 pilots": (7, 0.0, 16, None),
    "7 fixed taps, 32 pilots": (7, 0.0, 32, None),
    "3 fading taps, 8 pilots after each 96": (3, DOPPLER, 8, 96),
}
FIXED, LONGER_PREAMBLE, FADING = LINKS
# The estimator's options that differ from the truth, and where the search for the crossing starts.
VARIANTS: dict[str, dict[str, tuple[dict[str, Any], float]]] = {
    FIXED: {
        "in the loop": ({}, 6.5),
        "pilots alone": ({"reestimate": False}, 8.5),
        "length 14": ({"length": 14}, 7.5),
    },
    LONGER_PREAMBLE: {"in the loop": ({}, 6.0), "length 14": ({"length": 14}, 6.5)},
    FADING: {
        "in the loop": ({}, 5.5),
        "pilots alone": ({"reestimate": False}, 6.5),
        "length 6": ({"length": 6}, 5.5),
        "doppler 2e-3": ({"doppler": 2 * DOPPLER}, 5.5),
        "doppler 5e-4": ({"doppler": DOPPLER / 2}, 5.5),
    },
}


@cache
def link(name: str, symbols: int | None = None) -> FrameGenerator:
    """Coded frames, or uncoded ones of this many symbols."""
    (taps, doppler, count, spacing), qam = LINKS[name], ep.Constellation.qam(16)
    return FrameGenerator(
        None if symbols else ep.LDPCCode.regular(4096),
        qam,
        JakesChannel(taps, doppler=doppler) if doppler else RayleighChannel(taps),
        symbols=symbols,
        pilots=ep.Pilots.default(count, qam, spacing=spacing),
    )


def receiver(
    name: str, guess: dict[str, Any] | None, symbols: int | None = None, **options: Any
) -> ep.TurboReceiver:
    """With no `guess`, the receiver that is told the channel."""
    frames, (taps, doppler, *_) = link(name, symbols), LINKS[name]
    if guess is not None:
        assumed: dict[str, Any] = {"length": taps, "doppler": doppler, **guess}
        options["estimator"] = ep.ChannelEstimator(**assumed)
    options |= {"pilots": frames.pilots, "time_varying": frames.channel.time_varying}
    return ep.build_receiver("d-bep", frames.code, frames.constellation, **options)


def arguments(model: ep.TurboReceiver, frames: Any) -> tuple[torch.Tensor, ...]:
    return (frames.y, frames.h, frames.noise_var) if model.estimator is None else (frames.y,)


def crossings(name: str, model: ep.TurboReceiver, start: float, draws: np.ndarray) -> np.ndarray:
    """The Eb/N0 at which the BER is `BER`, for each row of frame numbers in `draws`."""

    @cache
    def log_ber(ebn0_db: float) -> np.ndarray:
        frames = link(name).draw(draws.shape[1], ebn0_db)
        wrong = (model(*arguments(model, frames)).bits != frames.bits).double().mean(1)
        return np.log(wrong.numpy()[draws].mean(1) / BER)

    while log_ber(start)[0] < 0:
        start -= STEP_DB
    while log_ber(start + STEP_DB)[0] > 0:
        start += STEP_DB
    return start + STEP_DB * log_ber(start) / (log_ber(start) - log_ber(start + STEP_DB))


def loss(count: int) -> None:
    print(f"dB lost at a BER of {BER:g} on the same {count} frames, with 95% bootstrap intervals")
    draws = np.vstack(
        [np.arange(count), np.random.default_rng(0).integers(count, size=(999, count))]
    )
    for name, variants in VARIANTS.items():
        told = crossings(name, receiver(name, None), 5.5 if name == FADING else 6.0, draws)
        print(f"{name}: told the channel, {told[0]:.2f} dB")
        for label, (guess, start) in variants.items():
            lost = crossings(name, receiver(name, guess), start, draws) - told
            low, high = np.percentile(lost[1:], [2.5, 97.5])
            print(f"  {label}: {lost[0]:.2f} ({low:.2f} to {high:.2f})", flush=True)


def least_error(symbols: torch.Tensor, noise_var: float, taps: int, doppler: float) -> torch.Tensor:
    """The Cramér–Rao bound [B] on the taps' error given all symbols; Bayesian if they fade."""
    rows = behind_each_sample(symbols, taps).to(torch.complex128)
    if not doppler:
        return noise_var * (1 / torch.linalg.eigvalsh(rows.mH @ rows)).sum(-1)
    lags = np.arange(rows.shape[1])
    powers, shapes = np.linalg.eigh(j0(2 * np.pi * doppler * (lags[:, None] - lags)))
    kept = powers > 1e-10 * powers[-1]
    rows = (rows[..., None] * torch.from_numpy(shapes[:, None, kept])).flatten(2)
    prior = torch.from_numpy(taps / powers[kept]).tile(taps).diag()
    return (1 / torch.linalg.eigvalsh(rows.mH @ rows / noise_var + prior)).sum(-1) / len(lags)


def bound(count: int) -> None:
    print(f"dB above the bound for known symbols, on those of {count} frames that decode (95%)")
    for name in FIXED, FADING:
        for ebn0_db in 6.5, 12.0, 24.0:
            frames = link(name).draw(count, ebn0_db)
            result = receiver(name, {})(frames.y)
            error = (result.h - frames.h).abs().square().sum(-1).reshape(count, -1).mean(1)
            least = least_error(frames.symbols, frames.noise_var[0].item(), *LINKS[name][:2])
            ratio = (error / least)[result.converged]
            margin = 1.96 * 4.343 * ratio.std() / ratio.mean() / len(ratio) ** 0.5
            noise = 10 * (result.noise_var / frames.noise_var)[result.converged].log10()
            print(
                f"  {name}, {ebn0_db:g} dB: {10 * ratio.mean().log10():.2f} ± {margin:.2f}; "
                f"noise variance off by {noise.mean():.2f} dB, deviation {noise.std():.2f}"
            )


def time() -> None:
    print("time with the estimator, over that of the receiver that is told the channel")
    for name in FIXED, FADING:
        models = receiver(name, None), receiver(name, {})
        for ebn0_db in 6.5, 9.0, 14.0:
            frames = link(name).draw(256 if name == FIXED else 128, ebn0_db)
            cases = [(x, arguments(x, frames)) for x in reversed(models)]
            # The first turn compiles.
            pairs = [rates(cases, turns=1) for _ in range(6)][1:]
            print(f"  {name}, {ebn0_db:g} dB: {paired_ratio(pairs)}, {max(pairs)[0]:,.0f} frames/s")


def training() -> None:
    frames = link(FIXED).draw(32, 6.5)
    model = receiver(FIXED, {}, trainable="all", early_exit=False, decoder_iterations=10)

    @torch.enable_grad()
    def train(y: torch.Tensor) -> None:
        binary_cross_entropy_with_logits(model(y).llr, frames.word.float()).backward()

    forward, both = rates([(model, [frames.y]), (train, [frames.y])], turns=4)
    print(f"a forward and backward pass: {forward / both:.1f} inferences")


def cost_of_a_length(name: str, symbols: int) -> str:
    """Runs in a process of its own, so that its peak memory is its own."""
    torch.set_num_threads(1)
    receiver(name, {}, 256)(link(name, 256).draw(16, 12.0).y)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    (rate,) = rates([(receiver(name, {}, symbols), [link(name, symbols).draw(16, 12.0).y])], 3)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024
    return f"{1e6 / rate / symbols:.2f} µs and {grown / 16 / symbols:,.0f} bytes"


def growth() -> None:
    print("for each symbol of 16 uncoded frames: two estimates and one detection")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, longest in (FIXED, 100_000), (FADING, 50_000):
            for symbols in 10_000, longest:
                print(f"  {name}, N = {symbols:,}: {pool.apply(cost_of_a_length, (name, symbols))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["loss", "bound", "time", "training", "growth"])
    parser.add_argument("--frames", type=int, default=3000)
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    # Some guesses are wrong on purpose.
    warnings.simplefilter("ignore", EstimationWarning)
    parts = {
        "loss": lambda: loss(given.frames),
        "bound": lambda: bound(given.frames // 10),
        "time": time,
        "training": training,
        "growth": growth,
    }
    for part in given.parts:
        parts[part]()
