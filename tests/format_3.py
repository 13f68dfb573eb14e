"""The files in fixtures/format-3. Run against the release that wrote format 3, this saves them."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import afe_jax as afe
from tests.format_1 import linear, summary

SCORES = np.linspace(0, 1, 400) ** 2
VALUES = 1.0 * (np.random.default_rng(3).random(400) < SCORES)
ARMS = np.array(["a", "b"])[np.arange(400) % 2]
FUNCTIONS = {"metric": jax.numpy.mean, "rows": linear, "reserve": linear}
TRUTHS = {
    "metric": VALUES.mean(),
    "rows": linear(np.array([VALUES[::2].mean(), VALUES[1::2].mean()])),
    "reserve": linear(np.array([0.6, 0.2])),
}


def ask(name, study):
    return study.ask() if name == "reserve" else study.ask_rows()


def tell_round(name, study, kept=1.0):
    """The samples depend only on how many came before."""
    if name != "reserve":
        rows = study.ask_rows()
        rows = rows[: int(np.ceil(kept * rows.size))]
        return study.tell_rows(rows, VALUES[rows])
    rng = np.random.default_rng(int(study.result.total_pulls))
    for arm, count in enumerate(study.ask()):
        study.tell(arm, rng.random(int(np.ceil(kept * count))) < (0.6, 0.2)[arm])


def main(folder):
    jax.config.update("jax_enable_x64", True)
    unit, expected = afe.noise.Bounded(0, 1), {}
    studies = {
        "metric": afe.Study.from_metric(
            FUNCTIONS["metric"], 400, unit, SCORES, max_pulls=120, target_rounds=3, seed=5
        ),
        "rows": afe.Study.from_rows(linear, ARMS, unit, max_pulls=200, seed=6),
        "reserve": afe.Study(linear, 2, unit, epsilon=0.1, min_batch=50, seed=7),
    }
    for name, study in studies.items():
        tell_round(name, study)
        tell_round(name, study, kept=0.3)
        study.close_round()
        tell_round(name, study, kept=0.3)
        if name == "reserve":
            study.tell(1, np.linspace(0, 0.4, 1000))
        own = expected[name] = {"asked": ask(name, study).tolist(), "saved": summary(study.result)}
        own |= {"method": study.result.method, "reserve": int(study.reserve.sum())}
        study.save(folder / f"{name}.npz")
        tell_round(name, study)
        own["next"] = summary(study.result)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
