"""Serial EP against d-bep, untrained and trained, on Proakis C and on channels it never saw.

It makes the shipped s-ep2-proakis-c.
"""

from collections.abc import Sequence

from train.study import Study, entry

# The recipe's own sweep has seed 0, so no choice was made on these frames.
COMMON = ("--code", 4096, "--turbo-iterations", 3, "--seed", 1)
OTHER_CHANNELS = {
    "proakis-b": (14, 14.5, 15, 15.5, 16, 16.5),
    "epr4": (12, 12.5, 13, 13.5),
    "rayleigh": (9, 9.5, 10, 10.5, 11, 11.5),
}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)

    def sweep(name: str, frames: int, link: tuple[object, ...], *receivers: str) -> None:
        run = study.simulate(f"{name}-sweep", frames, "--receiver", *receivers, *link, *COMMON)
        for ber in (1e-2, 3e-3):
            study.compare(f"{name}-at-{ber:g}", ber, run)

    recipe = study.train("unfold-serial-proakis-c", "serial")
    study.ship(recipe, "s-ep2-proakis-c")
    trained = entry(recipe, "s-ep2-proakis-c")
    sweep(
        "serial-proakis-c",
        5000,
        ("--modulation", "64qam", "--channel", "proakis-c", "--ebn0", 23, 23.5, 24, 24.5),
        "d-bep",
        "s-ep",
        entry("s-ep2", "s-ep2", ebn0=[22.5, 23, 23.5, 24]),
        entry("s-ep2", "s-ep2, separate I and Q", separate_iq=True, ebn0=[22.5, 23, 23.5]),
        entry(recipe, "s-ep2-proakis-c", ebn0=[22, 22.5, 23, 23.5]),
    )
    link = ("--modulation", "128qam", "--channel", "rayleigh", "--ebn0", 11.5, 12, 12.5, 13, 13.5)
    sweep("serial-128qam", 5000, link, "d-bep", "s-ep")
    for channel, points in OTHER_CHANNELS.items():
        other = ("--modulation", "64qam", "--channel", channel, "--ebn0", *points)
        sweep(f"serial-{channel}", 2000, other, "d-bep", "s-ep2", trained)


if __name__ == "__main__":
    main()
