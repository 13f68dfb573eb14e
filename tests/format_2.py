"""The files in fixtures/format-2. Run against the release that wrote format 2, this saves them."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import afe_jax as afe
from tests.format_1 import linear, summary, sweep

ARMS = np.array(["a", "b"])[np.arange(3000) % 2]
VALUES = 1.0 * (np.random.default_rng(0).random(3000) < np.where(ARMS == "a", 0.6, 0.2))
TRUTH = linear(np.array([VALUES[::2].mean(), VALUES[1::2].mean()]))


def tell_round(study, kept=1.0):
    """The samples depend only on how many came before."""
    if study.labels.dtype.kind == "U":
        rows = study.ask_rows()
        rows = rows[: int(np.ceil(kept * rows.size))]
        return study.tell_rows(rows, VALUES[rows])
    rng = np.random.default_rng(int(study.result.total_pulls))
    for arm, count in enumerate(study.ask()):
        study.tell(arm, rng.choice(VALUES[arm::2], int(np.ceil(kept * count))))


def main(folder):
    jax.config.update("jax_enable_x64", True)
    unit, expected = afe.noise.Bounded(0, 1), {}
    studies = {
        "rows": afe.Study.from_rows(linear, ARMS, unit, epsilon=0.06),
        "reserve": afe.Study(linear, 2, unit, epsilon=0.03, min_batch=50),
        "normal": afe.Study(linear, 2, unit, epsilon=0.03, guarantee="normal"),
    }
    for name, study in studies.items():
        while study.result.total_pulls < 100:
            tell_round(study, kept=0.7)
            study.close_round()
        tell_round(study, kept=0.5)
        expected[name] = {"owed": study.ask().tolist(), "saved": summary(study.result)}
        if name == "reserve":
            study.tell(1, VALUES[1::2])
            study.tell_summary(1, 100, 0.2)
            expected[name] = {"owed": study.ask().tolist(), "saved": summary(study.result)}
        expected[name]["reserve"] = study.reserve.tolist()
        study.save(folder / f"{name}.npz")
    expected["sweep"] = sweep(folder / "sweep").value.tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
