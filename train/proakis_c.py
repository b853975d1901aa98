"""What learning buys d-bep on Proakis C, against the paper's values and a tuned constant damping.

It makes the shipped d-bep-proakis-c.
"""

from collections.abc import Sequence

from torchep.simulation import load_results
from train.study import Study, entry

LINK = ("--modulation", "64qam", "--code", 4096, "--channel", "proakis-c", "--turbo-iterations", 3)
DAMPINGS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# The recipes' own sweeps have seed 0. No choice is made on the frames that are reported.
REPORT_SEED, GRID_SEED = 1, 2


def best_constant_damping(study: Study) -> float:
    grid = [entry("d-bep", str(damping), damping=damping) for damping in DAMPINGS]
    options = *LINK, "--ebn0", 23.5, "--seed", GRID_SEED
    results = load_results(study.simulate("damping-grid", 4000, "--receiver", *grid, *options))
    return min(DAMPINGS, key=lambda damping: results.curve(str(damping))[0].bit_errors)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    recipe = study.train("unfold-proakis-c", "block")
    study.ship(recipe, "d-bep-proakis-c")
    everything = study.train("unfold-proakis-c-all", "all-values")
    damping = best_constant_damping(study)
    receivers = [
        entry("d-bep", "paper's values"),
        entry("d-bep", f"constant damping {damping}", damping=damping),
        entry(recipe, "damping and floors"),
        entry(everything, "all values"),
    ]
    options = *LINK, "--ebn0", 23, 23.5, 24, 24.5, "--seed", REPORT_SEED
    sweep = study.simulate("proakis-c-sweep", 10_000, "--receiver", *receivers, *options)
    study.compare("proakis-c", 3e-3, sweep)


if __name__ == "__main__":
    main()
