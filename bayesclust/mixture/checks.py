"""What a fit of the mixture transformation model refuses, and what it warns of."""

import numpy as np

from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, DataWarning, FitWarning, listing
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.data.whitening import blame, whiten
from bayesclust.errors import ExtremeValue
from bayesclust.mixture.encoding import INTERCEPT, MixtureEncoding
from frequentist.arrays import rows_by_group
from frequentist.mixture.groupwise import membership_groups
from frequentist.mixture.npmle import Estimate

# The rate of onset is measured from the earliest entry to this multiple of it.
EARLY_WINDOW = 1.25
# Before the earliest entry, the cumulative hazard is taken to grow as this power of age.
HAZARD_POWER = 4
# A risk of this much by the earliest entry is worth a warning.
EARLY_RISK = 0.02
# A group that is fitted alone needs this many events, and at least two for each coefficient.
FEWEST_GROUP_EVENTS = 5
# A subgroup's intercept has a constant column. It is weighed as an even indicator would be.
INDICATOR_SD = 0.5


def require_separate_groups(encoding: MixtureEncoding, se: str) -> None:
    """Refuse the groupwise method unless the rows of each membership vector can be fitted alone."""
    sample = encoding.sample
    if any(coefficient.subgroup is not None for coefficient in encoding.coefficients):
        raise DataError(
            "Within one membership vector the subgroups' own effects are not identified: method='groupwise' needs"
            " varying='~ 0'."
        )
    if se == "sandwich":
        raise DataError(
            "method='groupwise' has no sandwich. Use se='model', and then bootstrap() to allow for clusters."
        )
    for rows in rows_by_group(membership_groups(sample)):
        vector = tuple(sample.membership[rows[0]].round(4).tolist())
        n_events = sample.outcome.event[rows].sum()
        if n_events < max(FEWEST_GROUP_EVENTS, 2 * sample.n_coefficients):
            raise DataError(
                f"method='groupwise' fits each membership vector alone, and {vector} has only {n_events} events."
                " Use method='newton'."
            )
        # Whitening is run here only because it refuses collinear columns by name.
        whiten(
            sample.design[rows],
            [INTERCEPT, *encoding.coefficient_labels],
            where=f" where the membership is {vector}",
            remedy="Use method='newton'.",
        )


def late_entry_doubts(encoding: MixtureEncoding) -> list[FitWarning]:
    """Warn if onsets are already common just after the earliest entry, before which the NPMLE has none."""
    outcome = encoding.outcome
    earliest = outcome.start.min()
    if earliest == 0:
        return []
    window_end = EARLY_WINDOW * earliest
    n_events = outcome.event_by(window_end).sum()
    if n_events < 2:
        return []
    time_at_risk = np.maximum(np.minimum(outcome.time, window_end) - outcome.start, 0.0).sum()
    hazard = n_events / time_at_risk
    if hazard * earliest / HAZARD_POWER < EARLY_RISK:
        return []

    # Cox's coefficients do not depend on the hazard before anyone is at risk. Any other model's do.
    has_proportional_hazards = all(law == ExtremeValue() for law in encoding.specification.laws)
    if has_proportional_hazards and not encoding.sample.has_uncertain_membership:
        harm = "Risks are conditional on reaching it."
    else:
        harm = "If some do, coefficients and risks are biased."
    return [
        BiasWarning(
            f"The fit assumes that no one has an onset before the earliest entry, {earliest:g}, yet onsets are common"
            f" just after it. {harm} sample() extends H below that age."
        )
    ]


def convergence_doubts(encoding: MixtureEncoding, estimate: Estimate, converged: bool) -> list[FitWarning]:
    """Warn of a coefficient that runs away, of a search that failed, and of an EM that broke down."""
    messages = []
    if estimate.diverging.any():
        column_sd = np.where(encoding.column_sd > 0, encoding.column_sd, INDICATOR_SD)
        names = blame(estimate.diverging, encoding.transform, column_sd, encoding.coefficient_labels)
        messages.append(
            f"The coefficient of {listing(names)} is running to infinity, so its estimate and interval mean nothing."
            " A group may have no events. Remove the term, or use sample(), whose prior keeps it finite."
        )
    elif not converged:
        messages.append(
            f"The fit did not converge in {estimate.iterations} steps. Simplify the model, or use sample()."
        )
    if estimate.note:
        messages.append(estimate.note)
    return [ConvergenceWarning(message) for message in messages]


def sandwich_doubts(encoding: MixtureEncoding) -> list[FitWarning]:
    """Warn of a sandwich that rests on few clusters."""
    if len(encoding.unit_labels) >= FEW_CLUSTERS:
        return []
    return [DataWarning(f"With fewer than {FEW_CLUSTERS} clusters the sandwich is too small. Compare with se='model'.")]
