"""Small-sample corrections for the terms of a maximum likelihood fit that rest on few subjects or few events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict import estimates
from bayesclust.results.intervals import DegreesOfFreedom, Profile, TermDf, rows_with
from bayesclust.results.quantity import Draws, Quantity
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.few_subjects import Restricted, hazard_degrees_of_freedom, restricted, working_weights

# A normal interval is kept unless it is too narrow by this factor, at which it covers 93.8%.
NOTABLE_WIDENING = 1.05
# An sd's limits are found at these levels, and interpolated between.
LEVELS = np.array([0.2, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 0.999])


def with_small_sample_correction(encoding: JointEncoding, state: State, draws: Draws, effects: Array) -> State:
    """Return the fit with REML-adjusted errors and t intervals for the terms that need them.

    `draws` are those of its delta method, and `effects` (subjects, effects) are the conditional modes.
    """
    if not np.isfinite(state.uncertainty).all():
        return state
    layout = encoding.cohort.layout
    parameters = layout.unpack(draws["theta"][0])
    sds = estimates.effect_sds(encoding, draws)
    separated = state.facts.separated
    terms = [term for term in _hazard_terms(encoding) if not _is_among(term.keys, separated)]
    uncertainty = state.uncertainty.copy()
    profiles: list[Profile] = []
    for place, (marker, key, spans) in enumerate(zip(encoding.markers, encoding.marker_keys, layout.markers)):
        # With groups a marker's variances are restricted already, and its errors allow for the groups' sds.
        if len(marker.coding.of_groups):
            continue
        if any(keys["part"] == "longitudinal" and keys.get("marker") == key for keys in separated):
            continue
        beta, phi = parameters.beta[spans.beta], parameters.phi[spans.phi]
        weights = working_weights(marker.visits, beta, effects[:, spans.effects], phi)
        root = parameters.root[spans.effects]
        working = restricted(
            encoding.cohort.unpenalised_visits(place),
            weights,
            root @ root.T,
            is_correlated=marker.formulas.is_correlated,
        )
        coding = marker.coding
        columns = np.flatnonzero(~encoding.cohort.is_penalised[spans.beta])
        contrasts = coding.fixed_transform[np.ix_(columns, columns)]
        df = working.degrees_of_freedom(contrasts)
        if (working.inflation(contrasts) * _widening(df)).max(initial=1.0) < NOTABLE_WIDENING:
            continue
        uncertainty[np.ix_(spans.beta.start + columns, spans.beta.start + columns)] += working.added_covariance
        for column, own_df in zip(columns, df):
            keys = {"part": "longitudinal", "marker": key, "term": coding.fixed.names[column]}
            terms.append(TermDf(keys, own_df, coding.fixed_transform[column], spans.beta.start))
        for number, (name, unit) in enumerate(zip(coding.random.names, coding.effect_unit)):
            keys = {"part": "variance", "marker": key, "term": f"sd({name})", **estimates.subject_group(encoding)}
            own = state.with_intervals(sds.select(rows_with(sds.keys, keys)))
            profiles += _with_restricted_upper_limits(keys, own, working, number, unit)
    if not terms:
        return state

    replaced = [profile.keys for profile in profiles]
    profiles += [profile for profile in state.facts.profiles if not _is_among(profile.keys, replaced)]
    facts = replace(state.facts, df=DegreesOfFreedom(terms=terms), profiles=profiles)
    return replace(state, uncertainty=uncertainty, facts=facts)


def _is_among(keys: Mapping[str, Json], others: Sequence[Mapping[str, Json]]) -> bool:
    return any(all(keys.get(name) == other.get(name) for name in {*keys, *other}) for other in others)


def _widening(df: Array) -> Array:
    """Return the width of Student's 95% interval over the normal one's."""
    return special.stdtrit(df, 0.975) / special.ndtri(0.975)


def _hazard_terms(encoding: JointEncoding) -> list[TermDf]:
    """Return the hazards' coefficients that rest on few events."""
    cohort = encoding.cohort
    columns = encoding.constant_covariates
    names = [encoding.hazard.design.names[column] for column in columns]
    contrasts = encoding.hazard.transform[columns]
    terms = []
    for number, cause in enumerate(encoding.cause_keys if names else []):
        is_event = cohort.outcome.cause == number + 1
        df = hazard_degrees_of_freedom(
            cohort.covariates[is_event][:, columns], cohort.stratum[is_event], contrasts[:, columns]
        )
        first = cohort.layout.gamma.start + number * cohort.covariates.shape[1]
        for term in np.flatnonzero(_widening(df) >= NOTABLE_WIDENING):
            keys = {"part": "survival", "cause": cause, "term": names[term]}
            terms.append(TermDf(keys, df[term], contrasts[term], first))
    return terms


def _with_restricted_upper_limits(
    keys: dict[str, Json], sd: Quantity, working: Restricted, number: int, unit: float
) -> list[Profile]:
    """Return one `sd`'s intervals, raised to the chi-square limits of its REML estimate; none if it has no limits."""
    tables = [sd.table(level).iloc[0] for level in LEVELS]
    estimate = tables[0]["estimate"]
    lower, upper = np.array([[table["lower"], table["upper"]] for table in tables]).T
    noise = working.noise[number]
    df = working.total_df[number]
    total = (estimate / unit) ** 2 + working.added_variances[number] + noise
    variances = df * total / special.chdtri(df, (1 + LEVELS) / 2) - noise
    upper = np.maximum(upper, unit * np.sqrt(np.maximum(variances, 0.0)))
    if not np.isfinite(upper).any():
        return []

    roots = special.ndtri((1 + LEVELS) / 2)
    below = list(zip(lower[::-1], -roots[::-1]))
    for profile in sd.profiles:
        if _is_among(profile.keys, [keys]):
            # A profile likelihood has the exact level at which the interval reaches zero.
            below = [(value, root) for value, root in zip(profile.values, profile.roots) if root < 0]
    above = [(value, root) for value, root in zip(upper, roots) if np.isfinite(value)]
    return [Profile(keys, *zip(*below, (estimate, 0.0), *above))]
