"""The appendix's three panels: ‖Ax‖² beside the optimism algorithm, and ten Bernoulli arms."""

from collections.abc import Sequence

from scripts.figures import figure2_matvec, figure3_bernoulli
from scripts.figures.error_curves import save_panels
from scripts.figures.experiment import Experiment


def main(argv: Sequence[str] | None = None) -> None:
    experiment = Experiment("appendix_panels", __doc__, argv)
    panels = {
        "a": figure2_matvec.measure(experiment, 10, with_optimism=True),
        "b": figure2_matvec.measure(experiment, 100, with_optimism=True),
        "c": figure3_bernoulli.measure(experiment, 10),
    }
    save_panels(experiment, panels)


if __name__ == "__main__":
    main()
