"""Checks of the mixture transformation model's assumptions: the data that it refuses, and its warnings."""

import numpy as np

from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, FitWarning, listing
from bayesclust.data.outcome import require_features
from bayesclust.data.whitening import whiten
from bayesclust.mixture.data.encoding import INTERCEPT, Coefficient, MixtureEncoding
from bayesclust.mixture.data.hierarchy import Hierarchy
from bayesclust.mixture.data.histories import named
from bayesclust.results.checks import TOLERATED_BIAS, Check, cluster_size_checks
from frequentist.arrays import Array, rows_by_group
from frequentist.mixture.groupwise import membership_groups
from frequentist.mixture.newton import Estimate
from frequentist.outcome import Feature
from frequentist.survival.diagnostics import size_trend
from frequentist.survival.histories import (
    Repeats,
    events_recur,
    is_first_row,
    rows_after_gaps,
    starts_at_entry,
    subjects_of,
)
from frequentist.survival.steps import NO_STEP, Steps

# The rate of onset is measured from the earliest entry to this multiple of it.
EARLY_WINDOW = 1.25
# Before the earliest entry, the cumulative hazard is taken to grow as this power of age.
HAZARD_POWER = 4
# Estimated risk before the earliest entry above which a fit warns.
EARLY_RISK = 0.02
# Fewest events in each group of the groupwise method. A group also needs two for each coefficient.
MIN_GROUP_EVENTS = 5
# A fit warns if at least `LATE_SHARE` of the people enter after the fitted survival, at average covariates, has fallen
# below `NEGLIGIBLE_SURVIVAL`.
LATE_SHARE = 0.1
NEGLIGIBLE_SURVIVAL = 1e-3
# Largest early risk set that is warned of. One event in it takes about a fifth off the survival of all later entrants.
SMALL_RISK_SET = 4
# An event is taken not to recur if nobody has it twice, though its rate predicts more repeats than this.
MAX_EXPECTED_REPEATS = 4
# In simulations outside Cox's model, strata of m subjects shrank an effect by up to `SHRINKAGE` / m, and an uncertain
# subgroup's effect by up to `SHRINKAGE_OF_A_SUBGROUP` / m.
SHRINKAGE = 0.6
SHRINKAGE_OF_A_SUBGROUP = 1.5


def require_several_units(encoding: MixtureEncoding, purpose: str) -> None:
    """Refuse a sandwich or a bootstrap if there is only one independent unit."""
    if len(encoding.unit_labels) < 2:
        raise DataError(
            f"{purpose} compares clusters or subjects, and all the rows are in one, so its errors would be zero."
            " Check the column given as cluster= or subject=, or leave it out."
        )


def require_uninformative_gaps(encoding: MixtureEncoding, has_effects: bool) -> None:
    """Refuse a gap in follow-up that is informative about a subject's subgroup or cluster effect.

    Where an event ends follow-up, only those who had none in a gap are seen after it. Where events recur, all are.
    """
    outcome = encoding.outcome
    if encoding.histories is None or encoding.course is not None:
        return
    rows = rows_after_gaps(outcome)
    if not has_effects:
        rows = rows[encoding.sample.membership[rows].max(axis=1) < 1]
    if len(rows):
        raise DataError(
            "The model does not allow for gaps in follow-up to a single event, with a cluster effect or an"
            f" uncertain subgroup, as in subjects {named(encoding.histories.labels, subjects_of(outcome)[rows])}."
            " Being seen again after a gap is informative about both. Fill each gap with a row if it was free of the"
            " event, or end follow-up where it starts. A row dropped for a missing value leaves a gap too."
        )


def require_recurrences(encoding: MixtureEncoding) -> None:
    """Refuse rows that go on after an event that does not recur, such as an illness that death may follow.

    The model keeps everyone at risk of every cause for as long as they are followed.
    """
    outcome = encoding.follow_up
    if encoding.histories is None or encoding.transitions is not None or not events_recur(outcome):
        return
    by_cause = [Repeats.of(outcome, cause) for cause in range(1, outcome.n_causes + 1)]
    none_recurs = outcome.n_causes > 1 and not any(repeats.seen for repeats in by_cause)
    for name, repeats in zip(encoding.cause_keys, by_cause):
        if repeats.expected and not repeats.seen and (none_recurs or repeats.expected > MAX_EXPECTED_REPEATS):
            event = "the event" if name is None else repr(name)
            raise DataError(
                f"Rows go on after {event}, as in subjects {named(encoding.histories.labels, repeats.followed_on)}, and"
                " nobody has it twice. That is a move to another state, such as illness, and the model would keep these"
                " people at risk of it. Name the states with transitions=."
            )


def require_large_strata(encoding: MixtureEncoding, *, for_posterior: bool = False) -> None:
    """Refuse matched sets wherever each one's H would have to be estimated, which biases every coefficient."""
    reason = why_not_cox(encoding)
    if not encoding.has_small_strata or (reason is None and not for_posterior):
        return
    found = f"The strata are matched sets, of about {encoding.stratum_size:.0f} subjects."
    harm = "must estimate each set's own H, which biases every effect."
    remedy = "Give the sets as cluster= in place of strata()"
    if for_posterior:
        with_fit = ", or use fit(), which conditions on them" if reason is None else ""
        raise DataError(f"{found} A posterior {harm} {remedy}{with_fit}.")
    raise DataError(f"{found} Only Cox's model can condition on them, and here {reason}. Any other {harm} {remedy}.")


def check_stratum_size(encoding: MixtureEncoding, z_scores: Array) -> list[Check]:
    """Check that the strata are large enough for the H of each to be estimated. Cox's model needs no such check."""
    if len(encoding.strata) == 1 or why_not_cox(encoding) is None:
        return []
    is_of_subgroup = np.array([own.subgroup is not None for own in encoding.coefficients], bool)
    is_uncertain = is_of_subgroup & encoding.sample.has_uncertain_membership
    shrinkage = np.where(is_uncertain, SHRINKAGE_OF_A_SUBGROUP, SHRINKAGE) / encoding.stratum_size
    bias = np.nan_to_num(shrinkage * np.abs(z_scores))
    worst = float(bias.max(initial=0.0))
    warning = None
    if worst > TOLERATED_BIAS:
        warning = BiasWarning(
            f"The strata have about {encoding.stratum_size:.0f} subjects each, which are too few for an H of their own."
            f" That can shrink the effect of {encoding.coefficient_labels[bias.argmax()]!r} by up to"
            f" {shrinkage[bias.argmax()]:.0%}, or {worst:.1f} standard errors. Merge strata, or give them as cluster=."
        )
    return [Check("small strata", "largest likely bias, in standard errors", worst, TOLERATED_BIAS, warning)]


def check_cluster_size(encoding: MixtureEncoding, hierarchy: Hierarchy) -> list[Check]:
    """Check that a family's number of people is independent of its effect, as the likelihood assumes."""
    # A proband's own event weighs more in a small family, which would pass for a trend.
    if not hierarchy.has_families or encoding.is_ascertained:
        return []
    people = encoding.first_spells()
    family = hierarchy.groupings[-1].group[is_first_row(encoding.outcome)]
    if np.ptp(np.bincount(family)) == 0:
        return []
    outcome = people.outcome.of_cause(1)
    # The test's hazard model ignores delayed entry, so the entry time is adjusted for as a covariate.
    design = np.column_stack([people.sample.expected_covariates(), outcome.start / outcome.time.max()])
    trend = size_trend(outcome, design, people.sample.baseline, family)
    consequence = "That biases H and the predicted risks. Add the log of each cluster's size as a term."
    return cluster_size_checks(trend, consequence)


def why_not_cox(encoding: MixtureEncoding) -> str | None:
    """Return the reason that the model has no partial likelihood, or None if it has one."""
    if encoding.hierarchy:
        return "there are random terms"
    if encoding.sample.needs_marginal:
        return "there are probands, or a model for the subgroups"
    if encoding.outcome.has_intervals:
        return "some events lie in intervals"
    if not encoding.has_proportional_hazards:
        return "the errors are not all standard extreme-value"
    if encoding.sample.has_uncertain_membership:
        return "some subgroups are uncertain"
    return None


def can_be_penalised(encoding: MixtureEncoding) -> bool:
    """Tell whether Firth's penalty applies."""
    return why_not_cox(encoding) is None and encoding.outcome.weight is None


def require_partial_likelihood(encoding: MixtureEncoding, method: str) -> None:
    """Refuse Firth's penalty unless the model is Cox's, whose partial likelihood it penalises."""
    reason = why_not_cox(encoding)
    if reason is not None:
        raise DataError(
            f"firth=True penalises Cox's partial likelihood, and this model has none: {reason}. Use sample(), whose"
            " prior keeps every coefficient finite."
        )
    if method != "newton":
        raise DataError(f"firth=True does not go with method={method!r}, which has no penalty. Use method='newton'.")
    if encoding.outcome.weight is not None:
        raise DataError("firth=True does not allow for sampling weights, whose scale would set the penalty's strength.")


def require_ties_apply(encoding: MixtureEncoding, method: str, ties: str) -> None:
    """Refuse Efron's form outside Cox's model, and any form but Breslow's in the paper's methods."""
    reason = why_not_cox(encoding)
    if ties == "efron" and reason is not None:
        raise DataError(
            f"ties='efron' is a form of Cox's partial likelihood, and this model has none: {reason}. Leave out ties=,"
            " and the fit takes a form that suits the model."
        )
    if ties != "breslow" and method != "newton":
        raise DataError(f"ties={ties!r} does not go with method={method!r}, which has Breslow's form. Leave out one.")


def require_separate_groups(encoding: MixtureEncoding, se: str) -> None:
    """Refuse the groupwise method unless the rows of each membership vector can be fitted alone."""
    sample = encoding.sample
    if any(coefficient.subgroup is not None for coefficient in encoding.coefficients):
        raise DataError(
            "Within one membership vector the subgroups' own effects are not identified: method='groupwise' needs"
            " varying='~ 0'."
        )
    require_features(encoding.outcome, "method='groupwise'", takes=[Feature.ENTRY, Feature.HISTORIES])
    if sample.n_strata > 1:
        raise DataError("method='groupwise' does not allow for strata. Use method='newton'.")
    if se == "sandwich":
        raise DataError(
            "method='groupwise' has no sandwich. Use se='model', and then bootstrap() to allow for clusters."
        )
    for rows in rows_by_group(membership_groups(sample)):
        vector = tuple(sample.membership[rows[0]].round(4).tolist())
        n_events = sample.outcome.event[rows].sum()
        if n_events < max(MIN_GROUP_EVENTS, 2 * sample.n_coefficients):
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


def late_entry_warnings(encoding: MixtureEncoding) -> list[FitWarning]:
    """Warn if onsets are already common just after the earliest entry, before which the NPMLE has none."""
    outcome = encoding.outcome
    earliest = outcome.start.min()
    if earliest == 0 or encoding.sample.population is not None:
        return []
    window_end = EARLY_WINDOW * earliest
    n_events = (outcome.event & (outcome.time <= window_end)).sum()
    if n_events < 2:
        return []
    time_at_risk = np.maximum(np.minimum(outcome.time, window_end) - outcome.start, 0.0).sum()
    hazard = n_events / time_at_risk
    if hazard * earliest / HAZARD_POWER < EARLY_RISK:
        return []

    # Cox's coefficients do not depend on the hazard before anyone is at risk. Any other model's do.
    is_like_cox = encoding.has_proportional_hazards and not encoding.sample.has_uncertain_membership
    if is_like_cox and not encoding.outcome.has_intervals and not encoding.hierarchy.has_families:
        return []
    return [
        BiasWarning(
            f"The fit assumes that no one has an onset before the earliest entry, {earliest:g}, yet onsets are common"
            " just after it. If some do, the coefficients are biased. sample() extends H below that age."
        )
    ]


def zero_survival_warnings(encoding: MixtureEncoding, steps: Steps, levels: Array) -> list[FitWarning]:
    """Warn if events among the first entrants take the fitted survival to nearly 0 before many others enter."""
    sample = encoding.stacked
    index = steps.last_by(sample.outcome.start, sample.baseline)
    log_survival = np.max([law.log_survival(levels[index]).value for law in sample.laws], axis=0)
    is_first = starts_at_entry(sample.outcome)
    impossible = is_first & (index != NO_STEP) & (log_survival < np.log(NEGLIGIBLE_SURVIVAL))
    if impossible.sum() < LATE_SHARE * is_first.sum() / sample.n_causes:
        return _small_risk_set_warnings(encoding)
    return [
        BiasWarning(
            f"The fitted survival is under {NEGLIGIBLE_SURVIVAL:g} by time"
            f" {sample.outcome.start[impossible].min():g}, yet {impossible.sum()} rows enter after that. Events among"
            " the few who entered first decide every risk from the origin. Predict with a landmark= by which many have"
            " entered, or use sample()."
        )
    ]


def _small_risk_set_warnings(encoding: MixtureEncoding) -> list[FitWarning]:
    """Warn of an event that comes in a very small risk set, before many of the others have entered."""
    outcome = encoding.outcome
    if outcome.has_intervals:
        return []
    entries = outcome.start[is_first_row(outcome)]
    early = np.sort(outcome.event_times[outcome.event_times < np.quantile(entries, 1 - LATE_SHARE)])
    at_risk = np.searchsorted(np.sort(outcome.start), early) - np.searchsorted(np.sort(outcome.time), early)
    thin = np.flatnonzero((at_risk <= SMALL_RISK_SET) & (early > 0))
    if not len(thin):
        return []
    last = thin[-1]
    return [
        BiasWarning(
            f"There is an event at time {early[last]:g}, with only {at_risk[last]} at risk, before most others enter."
            " It weighs heavily on every risk from the origin. Predict with a later landmark=, or use sample()."
        )
    ]


def convergence_warnings(
    encoding: MixtureEncoding, estimate: Estimate, separated: list[Coefficient], converged: bool
) -> list[FitWarning]:
    """Warn of infinite estimates, of a search that did not converge, and of an EM that broke down."""
    messages = []
    if separated:
        remedy = "Remove the term, or use sample(), whose prior keeps it finite."
        if can_be_penalised(encoding):
            remedy = "Use fit(firth=True) or sample(), which keep it finite, or remove the term."
        cause = "A group may have no events."
        if encoding.sample.has_uncertain_membership:
            cause = "A group may have no events, or the membership probabilities may say too little."
        messages.append(
            f"The coefficient of {listing([coefficient.label for coefficient in separated])} is running to infinity,"
            f" so its estimate means nothing, and it has no interval or p-value. {cause} {remedy}"
        )
    elif not converged:
        remedy = "Simplify the model, or use sample()."
        if encoding.outcome.has_intervals and encoding.outcome.start.any():
            remedy = (
                "Its estimates mean nothing. With late entry and intervals, H can run to infinity among the few who"
                " enter first. Leave out those who enter before a time by which many have, or use sample()."
            )
        messages.append(f"The fit did not converge in {estimate.iterations} steps. {remedy}")
    if estimate.note:
        messages.append(estimate.note)
    return [ConvergenceWarning(message) for message in messages]
