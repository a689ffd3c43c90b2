"""Chained rows: rows that start where another stops, and so look like one person's, in a model with no ``subject=``."""

from dataclasses import dataclass

import numpy as np

from bayesclust._problems import BiasWarning, DataError
from bayesclust.data.chained_rows import MAX_CHAINED_SHARE, chained_in_words, chained_share
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.histories import distinct_rows
from bayesclust.results.checks import Check
from frequentist.survival.histories import could_chain, count_links

_SUBGROUP_PER_ROW = "a person's subgroup may differ between rows, which biases the estimates"
_REMEDY = (
    "Give subject=, the column that says whose each row is. If every row is a different person, give it a column that"
    " numbers them."
)


@dataclass(frozen=True)
class ChainedRows:
    """Shares of the rows that start where another, of the same cluster and membership, stops.

    Attributes
    ----------
    linked
        The share in excess of what chance would give; 0 unless that excess is clear.
    after_events
        The share that continue a row that ends in an event.
    after_events_or_changes
        The share that follow an event or a change of covariates, and so are not plain splits of a row.
    """

    linked: float
    after_events: float = 0.0
    after_events_or_changes: float = 0.0


def _find_chained_rows(encoding: MixtureEncoding) -> ChainedRows:
    specification = encoding.specification
    outcome = encoding.outcome
    time_fixed = list(specification.subgroup_columns)
    if specification.cluster_column is not None:
        time_fixed.append(specification.cluster_column)
    time_fixed += specification.group_columns
    group = distinct_rows(encoding.table, time_fixed)
    linked = chained_share(outcome, group)
    if not linked:
        return ChainedRows(linked=0.0)
    links = count_links(outcome, group, np.ones(len(outcome), bool))
    after_censoring = count_links(outcome, group, outcome.censored)
    plain_splits = count_links(
        outcome, distinct_rows(encoding.table, time_fixed + encoding.covariates), outcome.censored
    )
    return ChainedRows(
        linked=linked,
        after_events=(links.found - after_censoring.found) / len(outcome),
        after_events_or_changes=(links.found - plain_splits.found) / len(outcome),
    )


def _could_chain(encoding: MixtureEncoding) -> bool:
    return encoding.histories is None and not encoding.has_pedigree and could_chain(encoding.outcome)


def rows_chain(encoding: MixtureEncoding) -> bool:
    """Tell whether the rows of a model with no ``subject=`` look like pieces of histories."""
    return _could_chain(encoding) and _find_chained_rows(encoding).linked > MAX_CHAINED_SHARE


def _check(share: float, harm: str) -> Check:
    warning = None
    if share > MAX_CHAINED_SHARE:
        finding = chained_in_words(share)
        warning = BiasWarning(f"{finding} Each is taken for a new person who enters late, so {harm}. {_REMEDY}")
    return Check("chained rows", "share of rows that continue another", share, MAX_CHAINED_SHARE, warning)


def _biases_the_mixture(encoding: MixtureEncoding, chains: ChainedRows) -> bool:
    """Plain splits of a row cancel in the mixture's likelihood. Splits at an event or a covariate change do not."""
    return encoding.sample.has_uncertain_membership and chains.after_events_or_changes > MAX_CHAINED_SHARE


def fit_checks(encoding: MixtureEncoding, method: str, se: str) -> list[Check]:
    """Check for chained rows that bias a fit. Plain splits change neither the likelihood nor its information."""
    if not _could_chain(encoding):
        return []
    chains = _find_chained_rows(encoding)
    if _biases_the_mixture(encoding, chains):
        return [_check(chains.linked, _SUBGROUP_PER_ROW)]
    if method == "groupwise":
        return [_check(chains.linked, "the groups are weighted by their rows and not their people")]
    treats_rows_as_units = se == "sandwich" or chains.after_events > MAX_CHAINED_SHARE
    is_harmed = encoding.specification.cluster_column is None and treats_rows_as_units
    return [_check(chains.linked if is_harmed else 0.0, "the errors treat one person's rows as independent")]


def bootstrap_checks(encoding: MixtureEncoding) -> list[Check]:
    """Check for chained rows, which a bootstrap would resample as separate people."""
    if not _could_chain(encoding) or encoding.cluster is not None:
        return []
    return [_check(_find_chained_rows(encoding).linked, "the bootstrap resamples pieces and not people")]


def require_subjects_for_posterior(encoding: MixtureEncoding, has_effects: bool) -> None:
    """Refuse chained rows that would change a posterior, until the user has said which rows are one person."""
    if not _could_chain(encoding):
        return
    chains = _find_chained_rows(encoding)
    if chains.linked <= MAX_CHAINED_SHARE:
        return
    if has_effects:
        harm = "the cluster effect is conditioned on survival to every start, which biases its sd and the coefficients"
    elif _biases_the_mixture(encoding, chains):
        harm = _SUBGROUP_PER_ROW
    elif encoding.cluster is None:
        harm = "LOO leaves out pieces and not people, and recurrent events get no frailty"
    else:
        return
    raise DataError(
        f"{chained_in_words(chains.linked)} Which rows are one person? If each is taken for a new one who enters late,"
        f" {harm}. {_REMEDY}"
    )
