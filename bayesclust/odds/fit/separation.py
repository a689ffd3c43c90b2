"""Separation in an odds fit: finding it at one time, naming its terms, and withholding the errors that it affects."""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Json
from bayesclust.data.whitening import columns_in_direction
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.results.facts import Facts, Unbounded
from frequentist.arrays import Array
from frequentist.odds import separation
from frequentist.odds.time_fit import TimeFit

# With a random effect, separation within clusters is looked for if the fitted predictor ranks events above non-events
# in at least this share of the discordant clusters.
NEARLY_ORDERED = 0.8
# Fewest discordant clusters, in all and per coefficient, for a perfect ranking to be more than chance.
FEWEST_ORDERED = 10
FEWEST_ORDERED_PER_COEFFICIENT = 3


@dataclass(frozen=True)
class SeparatedTerms:
    """Separation at one time.

    Attributes
    ----------
    names
        The terms involved.
    flat : (coefficients, directions)
        The directions, in the solver's coordinates, that the rows of known state leave unbounded.
    diverges
        Whether the likelihood keeps rising along them (separation). If not, it is flat and they are not identified.
    risks_stay_finite
        Whether marginal risks are still bounded, because the coefficients only grow along with the random effect.
    """

    names: list[str]
    flat: Array
    diverges: bool
    risks_stay_finite: bool = False


def terms_along(encoding: OddsEncoding, direction: Array) -> list[str]:
    """Name the terms that make up a direction in the solver's coordinates."""
    spread = encoding.layout.own_columns().std(axis=0)
    return columns_in_direction(
        direction, encoding.transform, np.where(spread > 0, spread, 1.0), encoding.layout.names()
    )


def _named(encoding: OddsEncoding, found: separation.Separation) -> SeparatedTerms:
    diverges = bool(found.divergent_direction.any())
    if found.is_complete and diverges:
        # No row is left to inform any term, so only those that do the separating are named.
        return SeparatedTerms(terms_along(encoding, found.divergent_direction), found.flat, diverges)
    names = np.array(encoding.layout.names())[separation.depends_on(encoding.transform, found.flat)]
    return SeparatedTerms(list(dict.fromkeys(names.tolist())), found.flat, diverges)


def conditional_separation(encoding: OddsEncoding, t: float) -> SeparatedTerms | None:
    """Seek separation within clusters, among the rows whose state at `t` is known."""
    follow_up = encoding.data.follow_up
    known = encoding.outcome.known_at(t)
    event = encoding.outcome.event_by(t)[known].astype(float)
    is_free = ~encoding.layout.has_roughness_penalty
    design = encoding.whitened[known][:, is_free]
    found = separation.within_clusters(design, event, follow_up.cluster[known], follow_up.n_clusters)
    return None if found is None else _named(encoding, _in_all_columns(found, is_free))


def _in_all_columns(found: separation.Separation, is_free: Array) -> separation.Separation:
    """Return separation by the columns that are free of any penalty, with zeros for the others."""
    to_all_columns = np.eye(len(is_free))[:, is_free]
    return separation.Separation(
        to_all_columns @ found.flat, to_all_columns @ found.divergent_direction, found.is_complete
    )


def mixed_separation(encoding: OddsEncoding, t: float, fit: TimeFit, estimates_variance: bool) -> SeparatedTerms | None:
    """Seek separation by the unpenalised terms, among all the rows whose state at `t` is known and within clusters.

    Within clusters it matters only if it is complete. One pair that is tied or out of order bounds the random effect,
    and the comparisons between clusters then bound the coefficients.
    """
    follow_up = encoding.data.follow_up
    known = encoding.outcome.known_at(t)
    event = encoding.outcome.event_by(t)[known].astype(float)
    unpenalised = ~encoding.layout.is_penalised
    design = encoding.whitened[known][:, unpenalised]
    to_all_columns = np.eye(len(unpenalised))[:, unpenalised]

    found = separation.among_rows(design, event)
    if found is not None:
        return _named(encoding, _in_all_columns(found, unpenalised))
    if not estimates_variance:
        return None

    cluster = follow_up.cluster[known]
    predictor = encoding.whitened[known] @ np.nan_to_num(fit.parameters[: len(unpenalised)])
    ordered = separation.ordered_clusters(predictor, event, cluster, follow_up.n_clusters)
    if len(ordered) < max(FEWEST_ORDERED, FEWEST_ORDERED_PER_COEFFICIENT * design.shape[1]):
        return None
    if fit.status == "ok" and ordered.mean() < NEARLY_ORDERED:
        return None
    if _types_are_ordered(encoding, known, event):
        return None
    found = separation.within_clusters(design, event, cluster, follow_up.n_clusters)
    if found is None or not found.is_complete:
        return None
    # The intercept cancels within clusters, so its part in the direction is only the terms' means.
    names = [name for name in terms_along(encoding, to_all_columns @ found.divergent_direction) if name != "Intercept"]
    return SeparatedTerms(names or ["Intercept"], to_all_columns, diverges=True, risks_stay_finite=True)


def _types_are_ordered(encoding: OddsEncoding, known: Array, event: Array) -> bool:
    """Tell whether one event type always comes before another, as recurrence does before death.

    That is how the types are defined, and no effect of a term, so the papers' estimators are left to fit it.
    """
    if encoding.data.cells.n_types == 1:
        return False
    event_type = encoding.data.cells.type_of(encoding.data.cell)[known]
    indicators = np.eye(encoding.data.cells.n_types)[event_type]
    follow_up = encoding.data.follow_up
    found = separation.within_clusters(indicators, event, follow_up.cluster[known], follow_up.n_clusters)
    return found is not None and found.is_complete


def coefficient_keys(encoding: OddsEncoding, column: int, t: float) -> dict[str, Json]:
    """Return the key columns of one coefficient at one time."""
    keys = {name: labels[column] for name, labels in encoding.layout.keys().items() if not name.startswith("_")}
    return {**keys, "time": float(t)}


def separated_and_unbounded(
    encoding: OddsEncoding, by_time: list[SeparatedTerms | None]
) -> tuple[list[dict[str, Json]], list[Unbounded]]:
    """Return the keys of the coefficients that are separated, and the unbounded directions at each such time."""
    separated = []
    unbounded = []
    for place, (t, found) in enumerate(zip(encoding.data.times, by_time)):
        if found is not None:
            columns = np.flatnonzero(separation.depends_on(encoding.transform, found.flat))
            separated += [coefficient_keys(encoding, column, t) for column in columns.tolist()]
            unbounded.append(Unbounded(place, found.flat.tolist(), found.risks_stay_finite))
    return separated, unbounded


def unbounded_contrasts(facts: Facts, contrasts: Array, n_times: int, of_risks: bool) -> Array:
    """Mark, in (rows, fitted times), the solver's `contrasts` (rows, coefficients) that involve a separated term."""
    unbounded = np.zeros((len(contrasts), n_times), bool)
    for at_time in facts.unbounded:
        if not (of_risks and at_time.spares_risks):
            unbounded[:, at_time.place] = separation.depends_on(contrasts, np.array(at_time.flat))
    return unbounded
