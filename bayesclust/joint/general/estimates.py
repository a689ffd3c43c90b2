"""From draws of theta to the coefficients and variance terms that are reported, in the user's units."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust.joint.estimates import design_keys
from bayesclust.joint.general.encoding import GeneralEncoding, marker_design_name
from bayesclust.results.quantity import Draws, Quantity, crossed, key_frame, stack
from frequentist.arrays import Array
from frequentist.joint.general.parameters import Parameters

# A fit's sd has its interval on the log scale once it is so many standard errors from zero. Nearer, it may reach zero.
LOG_SCALE_DISTANCE = 4.0


def parameters_of(encoding: GeneralEncoding, draws: Draws) -> Parameters:
    """Return the blocks of theta, each with a leading axis of draws."""
    return encoding.cohort.layout.unpack(draws["theta"])


def _for_each_cause(encoding: GeneralEncoding, keys: pd.DataFrame) -> pd.DataFrame:
    causes = np.array(encoding.cause_keys, dtype=object)
    return pd.concat([crossed(keys, "cause", causes[[number]]) for number in range(len(causes))], ignore_index=True)


def marker_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of beta."""
    frames = [
        design_keys(marker.coding.fixed, "longitudinal").assign(_design=marker_design_name(marker.name), marker=key)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
    ]
    return pd.concat([frame.astype(object) for frame in frames], ignore_index=True)


def hazard_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of gamma, cause by cause."""
    return _for_each_cause(encoding, design_keys(encoding.hazard.design, "survival"))


def association_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of alpha, cause by cause."""
    coding = encoding.association
    columns = {
        "term": coding.names,
        "_term": coding.terms,
        "_design": "association",
        "part": "association",
        "marker": [encoding.marker_keys[own.marker] for own in coding.associations],
    }
    return _for_each_cause(encoding, pd.DataFrame(columns, dtype=object))


def coefficients(encoding: GeneralEncoding, draws: Draws, *, with_associations: bool = True) -> Quantity:
    """Return beta, gamma and alpha, in the order of theta."""
    parameters = parameters_of(encoding, draws)
    spans = encoding.cohort.layout.markers
    beta = [marker.coding.beta_to_user(parameters.beta[:, own.beta]) for marker, own in zip(encoding.markers, spans)]
    parts = [
        draws.quantity(marker_keys(encoding), np.hstack(beta)),
        draws.quantity(hazard_keys(encoding), encoding.hazard.gamma_to_user(parameters.gamma)),
    ]
    if with_associations:
        parts.append(draws.quantity(association_keys(encoding), parameters.alpha * encoding.association.alpha_unit))
    return stack(parts)


def effect_names(encoding: GeneralEncoding) -> list[tuple[str | None, str]]:
    """Return each random effect's marker key, and its term."""
    return [
        (key, name)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
        for name in marker.coding.random.names
    ]


def correlated_pairs(encoding: GeneralEncoding) -> tuple[Array, Array]:
    """Return the earlier and the later effect of each correlation that is estimated."""
    rows, columns = encoding.cohort.layout.root_entries
    return columns[rows > columns], rows[rows > columns]


def sd_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of the effects' standard deviations."""
    markers, names = zip(*effect_names(encoding))
    return key_frame({"part": ["variance"] * len(names), "marker": markers, "term": [f"sd({name})" for name in names]})


def correlation_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of `correlated_pairs`. One between two markers has no marker key, and names both."""
    names = effect_names(encoding)
    markers = []
    terms = []
    for first, second in zip(*correlated_pairs(encoding)):
        (first_marker, first_name), (second_marker, second_name) = names[first], names[second]
        if first_marker == second_marker:
            markers.append(first_marker)
            terms.append(f"cor({first_name}, {second_name})")
        else:
            markers.append(None)
            terms.append(f"cor({first_marker}:{first_name}, {second_marker}:{second_name})")
    return key_frame({"part": ["variance"] * len(terms), "marker": markers, "term": terms})


def effect_sds(encoding: GeneralEncoding, draws: Draws) -> Quantity:
    """Return the random effects' standard deviations."""
    values = np.linalg.norm(parameters_of(encoding, draws).root, axis=2) * encoding.effect_unit
    sds = draws.quantity(sd_keys(encoding), values, "log")
    if draws.kind != "fit":
        return sds
    is_near_zero = sds.centre() < LOG_SCALE_DISTANCE * sds.se()
    return replace(sds, scales=np.where(is_near_zero, "not negative", sds.scales))


def effect_correlations(encoding: GeneralEncoding, draws: Draws) -> Quantity:
    """Return the correlations that are estimated."""
    root = parameters_of(encoding, draws).root
    with np.errstate(invalid="ignore"):
        directions = root / np.linalg.norm(root, axis=2, keepdims=True)
    first, second = correlated_pairs(encoding)
    values = (directions[:, first] * directions[:, second]).sum(axis=2)
    return draws.quantity(correlation_keys(encoding), np.clip(values, -1, 1), "correlation")


def ancillary_keys(encoding: GeneralEncoding) -> pd.DataFrame:
    """Return the keys of phi."""
    rows = [
        (own.part, key, own.term)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
        for own in marker.coding.family.ancillary
    ]
    return pd.DataFrame(rows, columns=["part", "marker", "term"], dtype=object)


def ancillary(encoding: GeneralEncoding, draws: Draws) -> Quantity:
    """Return the families' own parameters, in the order of phi."""
    phi = parameters_of(encoding, draws).phi
    values = np.empty(phi.shape)
    for place, (marker, own) in enumerate(encoding.ancillary):
        values[:, place] = own.to_user(np, phi[:, place], marker.coding.unit)
    scales = np.array(["identity" if own.kind == "threshold" else "log" for _, own in encoding.ancillary], dtype=object)
    return replace(draws.quantity(ancillary_keys(encoding), values), scales=scales)
