"""Find a classifier's precision, recall and F1 from one set of labels, bought in four batches.

The scores and the labels are simulated.
"""

import jax
import numpy as np

import afe_jax as afe
from scripts.jobs import metrics, scored_pool


def main() -> afe.Result:
    jax.config.update("jax_enable_x64", True)
    strata, labels = scored_pool()
    study = afe.Study.from_rows(
        metrics,
        strata,
        afe.noise.Bounded(0, 1),
        args=(np.bincount(strata),),
        epsilon=0.02,
        delta=0.05,
        target_rounds=4,
    )
    while not study.done:
        rows = study.ask_rows()
        print(f"labelling {len(rows):,} items")
        study.tell_rows(rows, labels[rows])
    print(study.result)
    return study.result


if __name__ == "__main__":
    main()
