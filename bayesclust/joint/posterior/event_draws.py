"""Drawing subjects' events from the model, given their effects."""

import numpy as np

from bayesclust.bayes.censoring import Events
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import NUMBERS
from bayesclust.joint.data.follow_up import is_last_row
from bayesclust.joint.posterior.likelihood import Spells
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort

# Number of mesh intervals between consecutive knots of the baseline, for simulating event times.
MESH_POINTS = 8


class EventMesh:
    """Each subject's time from their entry to the last knot, in short spells of constant hazard.

    The covariates of their last row are carried forward. They stay in the first state, if there are several.
    """

    def __init__(self, cohort: Cohort, knots: Array) -> None:
        cohort = cohort.in_first_state()
        outcome = cohort.outcome
        mesh = np.interp(np.arange(MESH_POINTS * (len(knots) - 1) + 1) / MESH_POINTS, np.arange(len(knots)), knots)
        opening = cohort.observed_from
        closing = np.where(is_last_row(cohort.row_subject), knots[-1], outcome.time)
        edges = np.clip(mesh, opening[:, None], closing[:, None])
        rows, intervals = np.nonzero(np.diff(edges) > 0)
        self._starts = edges[rows, intervals]
        self._stops = edges[rows, intervals + 1]
        self._spells = Spells.between(cohort, rows, self._starts, self._stops, knots, n_nodes=1)
        self._n_subjects = cohort.n_subjects

    def cumulative_hazard(self, values: Values, effects: Array) -> Array:
        """Return each spell's cumulative hazard (causes, spells) for standardised `effects` (effects, subjects, 1)."""
        return self._spells.cumulative_hazard(NUMBERS, values, effects)[:, :, 0]

    def draw(self, values: Values, effects: Array, rng: np.random.Generator) -> Events:
        """Draw each cause's time in each spell, and keep each subject's first. It is infinite if there is none."""
        hazard = self.cumulative_hazard(values, effects)
        with np.errstate(divide="ignore", over="ignore"):
            shares = rng.standard_exponential(hazard.shape) / hazard
        share = shares.min(axis=0)
        with_event = np.flatnonzero(share <= 1)
        # The spells are in order of time within each subject.
        subjects, first = np.unique(self._spells.subject[with_event], return_index=True)
        spells = with_event[first]
        times = np.full(self._n_subjects, np.inf)
        causes = np.ones(self._n_subjects, int)
        times[subjects] = self._starts[spells] + share[spells] * (self._stops - self._starts)[spells]
        causes[subjects] = 1 + shares[:, spells].argmin(axis=0)
        return Events(times, causes)
