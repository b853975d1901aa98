"""The figures of docs/receivers.md and docs/codes.md. Sweeps resume from their folder.

python -m benchmarks.receivers lists speed cascade bound random exact rounds codes
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from benchmarks.thresholds import Case, crossing_db
from benchmarks.workload import rates, received

TEN = {"turbo_iterations": 10}
CONVOLUTIONAL, ACCUMULATE = "conv:7,5", "ra:4096"
DOUBLE_EP, LIST = Case("d-bep", 24, frames=3000), Case("m-bcjr", 20.25, frames=3000)
LISTS = [
    replace(LIST, start_db=20.5, frames=1000, options={"survivors": 16}),
    LIST,
    replace(LIST, start_db=20, frames=1000, options={"survivors": 128}),
]
CODES = [
    Case("d-bep", 17.75, code=CONVOLUTIONAL, options=TEN),
    Case("m-bcjr", 16, code=CONVOLUTIONAL, options=TEN),
    Case("d-bep", 19.25, code=ACCUMULATE, options=TEN),
    Case("m-bcjr", 16.5, code=ACCUMULATE, options=TEN),
]


def lists(out: Path) -> None:
    """The gain of m-bcjr over d-bep, by the number of survivors."""
    for case in LISTS:
        case.gain_over(DOUBLE_EP, out)


def exact(out: Path) -> None:
    """m-bcjr beside bcjr. On real taps its list holds every state; on turned ones an eighth."""
    for modulation, channel, start_db in ("qpsk", "proakis-c", 6.5), ("16qam", "proakis-b", 8.25):
        for turned in False, True:
            case = Case("m-bcjr", start_db, modulation, channel, turned, frames=400)
            _beside_bcjr(case, out)


def _beside_bcjr(case: Case, out: Path) -> None:
    start_db = case.around(out)[0].ebn0_db
    for each in case, replace(case, name="bcjr", start_db=start_db):
        curve = each.around(out)
        errors = (f"{x.bit_errors} in {x.frames} frames at {x.ebn0_db} dB" for x in curve)
        print(f"{each}: {crossing_db(curve):.2f} dB; {', '.join(errors)}", flush=True)


def speed(out: Path) -> None:
    """The time of the lists over that of d-bep, on the same frames."""
    cases = [DOUBLE_EP, *LISTS, Case("cascade")]
    for ebn0_db in 21, 24:
        given = received(DOUBLE_EP.generator, 128, ebn0_db)
        found = rates([(case.receiver, given) for case in cases], turns=4)
        for case, rate in zip(cases, found, strict=True):
            print(f"{case} at {ebn0_db} dB: {1e3 / rate:.2f} ms, {found[0] / rate:.2f} times")


def cascade(out: Path) -> None:
    """The gain over d-bep on real and on complex taps."""
    for modulation, *starts in [
        ("8psk", (12.75, 10.5), (12.75, 10.5)),
        ("8qam", (15.75, 11.5), (12.75, 11)),
        ("8pam", (24, 20.25), (14, 13)),
        ("16psk", (16, 13), (16, 13.25)),
        ("16qam", (17, 13.75), (16.5, 14.5)),
        ("16pam", (31.75, 27.5), (18.25, 17)),
        ("64qam", None, (24, 21.75)),
    ]:
        for turned, pair in enumerate(starts):
            if pair:
                first, both = (
                    Case(name, start, modulation, turned=bool(turned), frames=500)
                    for name, start in zip(("d-bep", "cascade"), pair, strict=True)
                )
                both.gain_over(first, out)


def bound(out: Path) -> None:
    """Whether a better detector could gain 1.5 dB with PAM on turned taps."""
    for case, ebn0_db in [
        (Case("bcjr", 0, "8pam", turned=True, frames=24), 12.5),
        (Case("m-bcjr", 0, "16pam", turned=True, frames=24, options={"survivors": 1024}), 16.75),
    ]:
        print(f"{case} at {ebn0_db} dB: {case.point(ebn0_db, out).ber}", flush=True)


def random(out: Path) -> None:
    """Errors on random 7-tap channels, where EP is near the optimum already."""
    for modulation, ebn0_db in ("8psk", 4), ("16qam", 5), ("64qam", 9), ("64qam", 11):
        for name in "d-bep", "m-bcjr", "cascade":
            case = Case(name, 0, modulation, "rayleigh")
            point = case.point(ebn0_db, out)
            errors = f"{point.frame_errors} frame errors, {point.bit_errors} bit errors"
            print(f"{case} at {ebn0_db} dB: {errors}", flush=True)


def codes(out: Path) -> None:
    """Thresholds with T = 10, the floors above them, and how often `converged` is wrong there."""
    Case("d-bep", 20.5, code=f"{ACCUMULATE},doping=0", options=TEN).needed_db(out)
    for case in CODES:
        start_db = round(case.needed_db(out).value)
        for ebn0_db in start_db + 1, start_db + 3:
            sent = case.generator.draw(case.frames, ebn0_db)
            result = case.receiver(sent.y, sent.h, sent.noise_var)
            errors, converged = (result.bits != sent.bits).sum(1), result.converged
            print(
                f"    at {ebn0_db} dB: BER {errors.sum() / sent.bits.numel():.1e}, "
                f"{errors.count_nonzero()} of {len(errors)} frames wrong, "
                f"and {errors[converged].count_nonzero()} of the {converged.sum()} that converged"
            )


def rounds(out: Path) -> None:
    """Why more rounds can raise the BER, and what stops it."""
    for case, ebn0_db, frames in [
        (Case("d-bep", options=TEN), 23.75, 2000),
        (Case("m-bcjr", options=TEN), 19.25, 128),
    ]:
        sent = case.generator.draw(frames, ebn0_db)
        lost = ~case.receiver(sent.y, sent.h, sent.noise_var).converged
        word = sent.word[lost, : int(case.code)]
        result = case.receiver(sent.y[lost], sent.h[lost], sent.noise_var[lost], trace=True)
        print(f"{case} loses {len(word)} of {frames} frames at {ebn0_db} dB. Its detector has")
        for t, values in enumerate(result.history):
            llr = values.detector_llr[:, : word.shape[1]]
            wrong, claimed = ((llr > 0) != word).double().mean(), (-llr.abs()).sigmoid().mean()
            print(f"    {wrong:.1%} wrong at T = {t}, and claims {claimed:.1%}")
    remedies: list[dict[str, Any]] = [
        {},
        {"llr_clip": 20.0},
        {"decoder_iterations": 10},
        {"keep_best": True},
        {"variance_floor": 1e-2},
        {"llr_clip": 3.0},
    ]
    for remedy in remedies:
        case = Case("d-bep", frames=3000, options=TEN | remedy)
        points = case.sweep(23.75, out).rounds(case.name, 23.75)
        bers = (f"{points[t].ber.value:.1e} at T = {t}" for t in (3, 5, 10))
        print(f"{case}: {', '.join(bers)}; {points[-1].frame_errors} frames wrong", flush=True)


def main() -> None:
    studies = {x.__name__: x for x in (lists, speed, cascade, bound, random, exact, rounds, codes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("runs/receivers"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with torch.no_grad():
        for name in arguments.studies:
            studies[name](arguments.out)


if __name__ == "__main__":
    main()
