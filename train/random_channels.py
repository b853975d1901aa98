"""What learning buys d-bep on random 7-tap channels. It makes the shipped d-bep-rayleigh."""

from collections.abc import Sequence

from train.study import Study, entry

LINK = ("--modulation", "64qam", "--code", 4096, "--channel", "rayleigh", "--channel-length", 7)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    recipe = study.train("unfold-rayleigh", "rayleigh")
    study.ship(recipe, "d-bep-rayleigh")
    receivers = entry("d-bep", "paper's values"), entry(recipe, "damping and floors")
    # Another seed than the recipe's own sweep has.
    options = *LINK, "--ebn0", 9, 9.5, 10, 10.5, "--seed", 1
    sweep = study.simulate("rayleigh-sweep", 10_000, "--receiver", *receivers, *options)
    study.compare("random-channels", 1e-2, sweep)


if __name__ == "__main__":
    main()
