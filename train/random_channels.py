"""What learning buys d-bep on random 7-tap channels. It makes the shipped d-bep-rayleigh.

The gain is small beside the luck of the channels, so it shows only on the same frames.
"""

from collections.abc import Sequence

from train.study import Study, entry

LINK = ("--modulation", "64qam", "--code", 4096, "--channel", "rayleigh", "--turbo-iterations", 3)
REPORT_SEED = 1  # the recipe's own sweep has seed 0


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    recipe = study.train("unfold-rayleigh", "rayleigh")
    study.ship(recipe, "d-bep-rayleigh")
    receivers = entry("d-bep", "paper's values"), entry(recipe, "damping and floors")
    options = *LINK, "--ebn0", 9.5, 10.5, "--seed", REPORT_SEED
    sweep = study.simulate("random-channels-sweep", 20_000, "--receiver", *receivers, *options)
    study.compare("random-channels", 1e-2, sweep)


if __name__ == "__main__":
    main()
