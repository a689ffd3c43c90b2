"""Drawing subjects' random effects from the population, or conditionally on some of each subject's data."""

from collections.abc import Callable

import numpy as np

from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.effect_law import EffectMixture
from frequentist.arrays import Array

# Number of candidates per subject in sampling-importance resampling.
CANDIDATES = 128


def from_population(values: Values, n_subjects: int, count: int, rng: np.random.Generator) -> Array:
    """Return standardised effects (effects, subjects, count), at one draw of the parameters."""
    law = EffectMixture.of({name: np.asarray(value)[None] for name, value in values.items()})
    root = values["root"]
    return (root @ law.draw(n_subjects * count, len(root), rng)[0].T).reshape(len(root), n_subjects, count)


def given(log_likelihood: Callable[[Array], Array], values: Values, n_subjects: int, rng: np.random.Generator) -> Array:
    """Return effects (effects, subjects, 1), resampled from the population with weights given by a likelihood.

    `log_likelihood` takes effects (effects, subjects, candidates), and gives (subjects, candidates).
    """
    candidates = from_population(values, n_subjects, CANDIDATES, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        log_weights = np.nan_to_num(log_likelihood(candidates), nan=-np.inf)
    chosen = (log_weights + rng.gumbel(size=(n_subjects, CANDIDATES))).argmax(axis=1)
    return candidates[:, np.arange(n_subjects), chosen, None]
