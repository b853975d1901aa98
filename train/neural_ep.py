"""What a network inside EP gains on Proakis C, and on links that it never saw.

It makes the shipped n-ep-proakis-c.
"""

import cmath
from collections.abc import Sequence
from typing import NamedTuple

from train.study import Study, entry

# Validation has seed 0, so no choice was made on these frames.
COMMON = ("--modulation", "64qam", "--turbo-iterations", 3, "--seed", 1)
ROTATED = [f"{tap * cmath.exp(0.7j * n):.4f}" for n, tap in enumerate((1, 2, 3, 2, 1))]


class Link(NamedTuple):
    """Options, and the points around which d-bep and n-ep reach the BER."""

    options: tuple[object, ...]
    papers_ebn0: list[float]
    ebn0: list[float]


PROAKIS_C = ("--channel", "proakis-c")
OTHER_LINKS = {
    "proakis-b": Link(("--channel", "proakis-b"), [15, 15.75], [14, 14.75]),
    "epr4": Link(("--channel", "epr4"), [12.25, 13], [12, 12.75]),
    "rayleigh": Link(("--channel", "rayleigh"), [9, 10.5], [9, 10.5]),
    "rotated": Link(("--channel", *ROTATED), [23, 23.75], [22.25, 23]),
    "ra": Link((*PROAKIS_C, "--code", "ra:4096"), [19.75, 20.5], [18, 18.75]),
    "conv": Link((*PROAKIS_C, "--code", "conv:7,5"), [18.75, 19.5], [17.5, 18.25]),
}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    run = study.train("n-ep-proakis-c", "n-ep")
    study.ship(run, "n-ep-proakis-c")

    def sweep(name: str, receiver: object, link: Link, frames: int, ber: float) -> None:
        pair = entry("d-bep", "d-bep", ebn0=link.papers_ebn0), entry(receiver, name, ebn0=link.ebn0)
        options = "--receiver", *pair, *link.options, *COMMON
        study.compare(name, ber, study.simulate(f"{name}-sweep", frames, *options))

    sweep("n-ep-proakis-c", run, Link(PROAKIS_C, [23.9, 24.3], [21.9, 22.3]), 3000, 3e-3)
    sweep("n-ep-untrained", "n-ep", Link(PROAKIS_C, [23.9, 24.3], [22.8, 23.3, 23.9]), 1000, 3e-3)
    for name, link in OTHER_LINKS.items():
        sweep(f"n-ep-{name}", run, link, 500, 1e-2)


if __name__ == "__main__":
    main()
