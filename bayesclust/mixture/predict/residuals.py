"""Residuals of the rows that a result was fitted to, from their cumulative hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.families import FamilyDraws, NewFamilies
from bayesclust.results.quantity import key_frame, visible
from frequentist.arrays import Array
from frequentist.mixture.residuals import cumulative_hazards
from frequentist.mixture.sample import Parameters, Sample, Ties
from frequentist.survival.steps import Steps

KINDS = ["martingale", "deviance", "cox-snell", "schoenfeld"]
# A node is left out if nobody has more than this chance of it.
NEGLIGIBLE_CHANCE = 1e-6
# Stands for the H of a fit before its first jump.
LOWEST_LEVEL = -50.0


def require_exact_times(encoding: MixtureEncoding, purpose: str) -> None:
    """Refuse a `purpose` that needs to know when each event was."""
    if encoding.outcome.has_intervals:
        raise DataError(
            f"{purpose} needs exact event times, and does not allow for intervals. Compare fits with other errors= by"
            " their log_likelihood, or look at a posterior's plot_predictive()."
        )


def residual_table(encoding: MixtureEncoding, expected: Array, kind: str) -> pd.DataFrame:
    """Tabulate one kind under the data's index and in its order, from each stacked row's `expected` events."""
    stacked = encoding.stacked
    n_rows = len(encoding.outcome)
    causes = np.array(encoding.cause_keys, dtype=object)
    place = stacked.baseline // stacked.n_strata * n_rows + stacked.source
    row, cause = np.nonzero(encoding.sample.at_risk_of(encoding.outcome).T)
    expected = np.bincount(place, expected, len(causes) * n_rows)[cause * n_rows + row]
    event = encoding.outcome.cause[row] == cause + 1
    martingale = event - expected
    deviance = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(event, expected)), 0.0))
    values = {"martingale": martingale, "deviance": deviance, "cox-snell": expected}[kind]

    keys = visible(key_frame({"cause": causes[cause], "time": encoding.outcome.time[row]}))
    return keys.assign(event=event.astype(int), residual=values).set_axis(encoding.table.index[row])


def expected_in_families(families: NewFamilies, draws: FamilyDraws, ties: Ties) -> Array:
    """Return each stacked row's cumulative hazard, averaged over its effects and subgroup given its whole family."""
    encoding = families.encoding
    assert encoding.families is not None
    sample = replace(encoding.stacked, tie_form=ties)
    person = np.searchsorted(families.people, encoding.families.person[sample.source])
    cause = sample.baseline // sample.n_strata
    steps = steps_at_ends(sample)
    levels = np.maximum(draws.levels_at(draws.draws, steps.times[None], steps.baseline[None])[:, 0], LOWEST_LEVEL)
    expected = np.zeros(len(sample))
    for (hidden, shifts), at in zip(families.hidden(draws), map(Parameters, draws.draws["coefficients"], levels)):
        for node, subgroup in np.argwhere(hidden.joint.max(axis=2) > NEGLIGIBLE_CHANCE):
            known = replace(sample, membership=np.eye(len(sample.laws))[np.full(len(sample), subgroup)])
            hazards = cumulative_hazards(known.shifted(shifts[cause, node, person][:, None]), steps, at)
            expected += hidden.joint[node, subgroup, person] * hazards
    return expected / len(levels)


def steps_at_ends(sample: Sample) -> Steps:
    """Return a step at each time at which a row of a stacked sample starts or stops."""
    times = np.append(sample.outcome.start, sample.outcome.time)
    return Steps.at(times[times > 0], np.tile(sample.baseline, 2)[times > 0], sample.n_baselines)
