"""A study, and a test rig whose samples depend only on how many came before."""

import numpy as np

import afe_jax as afe

RATES, WEIGHTS = np.array([0.3, 0.05, 0.6]), np.array([1.0, 2.0, 0.5])
TRUTH, SCALE = np.prod(1 - WEIGHTS * RATES), np.sqrt(RATES * (1 - RATES))


def reliability(p, weights):
    return (1 - weights * p).prod()


def new_study(epsilon=0.02, **options):
    noise = afe.noise.Bounded(0, 1)
    return afe.Study(reliability, 3, noise=noise, epsilon=epsilon, args=(WEIGHTS,), **options)


def tell_some(study, seed=0, most=np.inf):
    """Tell one piece of the arm that is owed most."""
    owed = study.ask()
    arm, rng = owed.argmax(), np.random.default_rng([seed, int(study.result.total_pulls)])
    study.tell(arm, rng.random(int(min(owed[arm], most))) < RATES[arm])


def finish_study(study, seed=0, most=np.inf):
    while not study.done:
        tell_some(study, seed, most)
    return study


def summarize_round(study, rng, kept=1.0):
    """Tell each sample that is owed with probability `kept`, by summaries."""
    for arm, count in enumerate(rng.binomial(study.ask(), kept)):
        study.tell_summary(arm, count, rng.binomial(count, RATES[arm]) / max(count, 1))


def summarize_to_end(study, seed=0):
    rng = np.random.default_rng(seed)
    while not study.done:
        summarize_round(study, rng)
    return study
