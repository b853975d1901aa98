"""Fixed against learned values for the block, Wiener and Kalman equalizers, on Proakis C."""

from collections.abc import Sequence

from train.study import Study


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    runs = [
        study.train("unfold-proakis-c", "block"),
        study.train("unfold-proakis-c-wiener", "wiener"),
        study.train("unfold-proakis-c-kalman", "kalman"),
    ]
    study.compare("equalizers", 3e-3, *runs)


if __name__ == "__main__":
    main()
