"""Run the paper's scenarios, draw them over the published points, and print the distances.

python -m benchmarks.reproduce [--out runs/reproduce] [--images runs/reproduce] [--report-only]

An interrupted run resumes. docs/results.md is made from this output.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from torchep import cli
from torchep.simulation import Estimate, Results, ebn0_at_ber, load_results
from torchep.simulation.plots import plot_ber
from torchep.simulation.published import published_curves, published_key
from torchep.simulation.report import format_rate

CONFIGS = Path(__file__).parents[1] / "configs"
RUNS = ("64qam", "128qam", "proakis-c", "high-snr", "100-channels")

# Each run's published scenario, the published BERs that count, and the target in dB.
TARGETS = {
    "64qam": ("random-64qam", 1e-2, 1.0, 0.3),
    "128qam": ("random-128qam", 1e-2, 1.0, 0.3),
    "proakis-c": ("proakis-c-64qam", 5e-3, 0.15, 0.25),
}
NOT_COMPARED = ("d-fep 16/28", "bp-ep* T=10")
# The gain of the first receiver over the second.
CLAIMS = (
    ("bep", "lmmse*"),
    ("bep", "lmmse"),
    ("fep", "lmmse"),
    ("bep", "bp-ep*"),
    ("bep", "bp-ep"),
    ("d-bep", "bep"),
    ("d-fep", "fep"),
    ("d-bep T=3", "bp-ep*"),
    ("d-bep T=3", "bp-ep"),
    ("d-bep", "bp-ep*"),
    ("d-bep", "bp-ep"),
    ("d-bep", "d-fep"),
    ("d-fep 16/28", "d-fep"),
    ("d-bep", "d-fep 16/28"),
)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cell.replace("*", "\\*") for cell in row) + " |")


def half_width(estimate: Estimate) -> float:
    return (estimate.high - estimate.low) / 2


def distances(run: str, results: Results) -> None:
    """At each published point: our Eb/N0 for the same BER, less theirs."""
    scenario, lowest, highest, target = TARGETS[run]
    reference, rows = published_curves(scenario), []
    for label, settings in results.receivers.items():
        name, _, detail = label.partition(" ")
        # A corrected baseline stands beside its starred twin, and is not meant to match.
        if label in NOT_COMPARED or f"{name}* {detail}".strip() in results.receivers:
            continue
        found = [
            (ebn0_db, ebn0_at_ber(results.curve(label), ber))
            for ebn0_db, ber in reference[published_key(settings)]
            if lowest <= ber <= highest
        ]
        gaps = [(ours.value - at, half_width(ours)) for at, ours in found if ours]
        cells = [f"{ours.value - at:+.2f}" if ours else "n/a" for at, ours in found]
        if gaps:
            gap, error = max(gaps, key=lambda pair: abs(pair[0]))
            met = "yes" if abs(gap) <= target and len(gaps) == len(found) else "no"
            span = f"{found[0][0]:g}–{found[-1][0]:g}"
            rows.append([label, span, " ".join(cells), f"{gap:+.2f} ± {error:.2f}", met])
    header = ["Curve", "Points (dB)", "Distance at each (dB)", "Largest", f"Within {target} dB"]
    print_table(f"{run}: distance from the published curves", header, rows)


def gain(results: Results, labels: tuple[str, str], ber: float) -> str:
    if not set(labels) <= set(results.receivers):
        return ""
    better, worse = (ebn0_at_ber(results.curve(label), ber) for label in labels)
    if better is None or worse is None:
        return "n/a"
    # As if independent: on the same frames the two err together, so this is on the safe side.
    return f"{worse.value - better.value:.2f} ± {math.hypot(*map(half_width, (better, worse))):.2f}"


def claims(runs: dict[str, Results]) -> None:
    columns = [(run, ber) for run in ("64qam", "128qam") for ber in (3e-2, 1e-2)]
    print_table(
        "Gains in dB",
        ["Gain of", "over", *(f"{run}, BER {ber:g}" for run, ber in columns)],
        [[*pair, *(gain(runs[run], pair, ber) for run, ber in columns)] for pair in CLAIMS],
    )
    pairs = [(f"{name} T=3", f"{name}* T=3") for name in ("bep", "d-bep", "bp-ep")]
    pairs += [("d-bep T=3", "bep T=3"), ("d-bep T=3", "bp-ep T=3")]
    rows = [[*pair, gain(runs["proakis-c"], pair, 1e-2)] for pair in pairs]
    print_table("Gains in dB on Proakis C", ["Gain of", "over", "BER 0.01"], rows)


def instabilities(runs: dict[str, Results]) -> None:
    cases = [("high-snr", label, 20) for label in runs["high-snr"].receivers]
    cases += [("proakis-c", "bp-ep* T=10", ebn0_db) for ebn0_db in (22, 24, 26, 30)]
    rows = []
    for run, label, ebn0_db in cases:
        rounds = runs[run].rounds(label, ebn0_db)
        wrong = " ".join(str(point.frame_errors) for point in rounds)
        last = rounds[-1]
        rows.append([run, label, f"{ebn0_db} dB", f"{last.frames:,}", wrong, format_rate(last.ber)])
    header = ["Run", "Receiver", "Eb/N0", "Frames", "Wrong frames after each round", "Last BER"]
    print_table("Without early exit", header, rows)


def channel_spread(results: Results) -> None:
    rows = []
    for label in results.receivers:
        crossings = (ebn0_at_ber(results.curve(label), ber) for ber in (5e-2, 3e-2, 2e-2))
        cells = (
            f"{c.low - c.value:+.2f} to {c.high - c.value:+.2f}" if c else "n/a" for c in crossings
        )
        rows.append([label, *cells])
    header = ["Curve", "BER 0.05", "BER 0.03", "BER 0.02"]
    print_table("The 95% interval in dB of a curve from 100 channels", header, rows)


def draw(runs: dict[str, Results], folder: Path) -> None:
    for run, title in ("64qam", "64-QAM"), ("128qam", "128-QAM"):
        plot_ber(
            runs[run],
            folder / f"paper-{run}.png",
            receivers=[label for label in runs[run].receivers if "/" not in label],
            published=TARGETS[run][0],
            title=f"{title}, random 7-tap channels",
        )
    for rounds in (3, 10):
        plot_ber(
            runs["proakis-c"],
            folder / f"paper-proakis-c-{rounds}.png",
            receivers=[
                label for label in runs["proakis-c"].receivers if label.endswith(f"={rounds}")
            ],
            published=TARGETS["proakis-c"][0],
            title=f"64-QAM, Proakis C, {rounds} turbo iterations",
        )
    plot_ber(
        runs["128qam"],
        folder / "paper-window.png",
        receivers=["d-fep 6/12", "d-fep 6/10", "d-fep", "d-fep 16/28", "d-bep"],
        published="random-128qam",
        title="128-QAM, random 7-tap channels: the Wiener window",
    )
    plot_ber(
        runs["64qam"],
        folder / "ber.png",
        receivers=["lmmse", "d-fep", "d-bep"],
        title="64-QAM, rate-1/2 LDPC code of 4096 bits, random 7-tap channels",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/reproduce"))
    parser.add_argument("--images", type=Path, help="where the pictures go; by default --out")
    parser.add_argument("--report-only", action="store_true", help="simulate nothing")
    options = parser.parse_args()
    folders = {run: options.out / f"paper-{run}" for run in RUNS}
    for folder in () if options.report_only else folders.values():
        config = CONFIGS / f"{folder.name}.yaml"
        if status := cli.main(["simulate", "--config", str(config), "--out", str(folder)]):
            sys.exit(status)
    runs = {run: load_results(folder) for run, folder in folders.items()}
    for run in TARGETS:
        distances(run, runs[run])
    claims(runs)
    instabilities(runs)
    channel_spread(runs["100-channels"])
    draw(runs, options.images or options.out)


if __name__ == "__main__":
    main()
