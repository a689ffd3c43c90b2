"""From draws of theta to the coefficients and variance terms that are reported, in the user's units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._types import Json
from bayesclust.data.formula.design import Design
from bayesclust.joint.data.associations import SharedEffect
from bayesclust.joint.data.curves import PenalisedCurve
from bayesclust.joint.data.encoding import ASSOCIATION_IN_TIME, JointEncoding, marker_design_name
from bayesclust.results.quantity import Draws, Quantity, crossed, key_frame, stack, visible
from frequentist.arrays import Array
from frequentist.joint.parameters import Parameters

# A log-scale interval needs an sd at least this many standard errors above zero. Otherwise it may reach zero.
LOG_SCALE_Z = 4.0
# In standardised units, an estimated variance under this is reported as zero. A solver stops just above the boundary.
ZERO_VARIANCE = 2e-6
# Satterthwaite's interval, which is the paper's.
_VARIANCE_SCALE = "chi-square variance"


def design_keys(design: Design, part: str) -> pd.DataFrame:
    """Return the keys of a design's coefficients. The design goes by the name of its `part`."""
    return pd.DataFrame({"term": design.names, "_term": design.terms, "_design": part, "part": part}, dtype=object)


def parameters_of(encoding: JointEncoding, draws: Draws) -> Parameters:
    """Return the blocks of theta, each with a leading axis of draws."""
    return encoding.cohort.layout.unpack(draws["theta"])


def _for_each_cause(encoding: JointEncoding, keys: pd.DataFrame) -> pd.DataFrame:
    causes = np.array(encoding.cause_keys, dtype=object)
    return pd.concat([crossed(keys, "cause", causes[[number]]) for number in range(len(causes))], ignore_index=True)


def marker_keys(encoding: JointEncoding) -> pd.DataFrame:
    """Return the keys of beta."""
    frames = [
        design_keys(marker.coding.fixed, "longitudinal").assign(_design=marker_design_name(marker.name), marker=key)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
    ]
    return pd.concat([frame.astype(object) for frame in frames], ignore_index=True)


def hazard_keys(encoding: JointEncoding) -> pd.DataFrame:
    """Return the keys of gamma, cause by cause."""
    return _for_each_cause(encoding, design_keys(encoding.hazard.design, "survival"))


def association_keys(encoding: JointEncoding) -> pd.DataFrame:
    """Return the keys of alpha, cause by cause."""
    coding = encoding.association
    columns = {
        "term": coding.names,
        "_term": coding.terms,
        "_design": ["association"] * coding.n_constant + [ASSOCIATION_IN_TIME] * (len(coding) - coding.n_constant),
        "part": "association",
        "marker": [encoding.marker_keys[own.marker] for own in coding.associations],
    }
    return _for_each_cause(encoding, pd.DataFrame(columns, dtype=object))


def curve_keys(encoding: JointEncoding, penalised: PenalisedCurve) -> dict[str, Json]:
    """Return the keys of a curve, with its label as the ``term``."""
    term = penalised.term
    keys: dict[str, Json] = {"marker": None, "cause": None, "term": penalised.curve.label}
    if term.among == "beta":
        return keys | {"part": "longitudinal", "marker": encoding.marker_keys[term.owner]}
    keys["cause"] = encoding.cause_keys[term.owner]
    if term.among == "gamma":
        return keys | {"part": "survival"}
    marker = encoding.association.associations[term.block.positions[0, 0]].marker
    return keys | {"part": "association", "marker": encoding.marker_keys[marker]}


def coefficients(encoding: JointEncoding, draws: Draws, *, with_associations: bool = True) -> Quantity:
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


def coefficient_changes(encoding: JointEncoding, theta: Array, step: Array) -> tuple[pd.DataFrame, Array]:
    """Return the coefficients' keys, and how far a `step` in theta moves each, in the user's units."""
    both = coefficients(encoding, Draws({"theta": np.array([theta, theta + step])}, "bootstrap"))
    return both.keys, both.values[1] - both.values[0]


def effect_names(encoding: JointEncoding) -> list[tuple[str | None, str]]:
    """Return each random effect's marker key, and its term."""
    return [
        (key, name)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
        for name in marker.coding.random.names
    ]


def correlated_pairs(encoding: JointEncoding) -> tuple[Array, Array]:
    """Return the earlier and the later effect of each correlation that is estimated."""
    rows, columns = encoding.cohort.layout.root_entries
    return columns[rows > columns], rows[rows > columns]


def subject_group(encoding: JointEncoding) -> dict[str, str]:
    """Return the key ``group`` of the subjects' variance terms, which only a model with other groups has."""
    return {"group": encoding.markers[0].formulas.id} if encoding.has_groups else {}


def sd_keys(encoding: JointEncoding) -> pd.DataFrame:
    """Return the keys of the effects' standard deviations."""
    markers, names = zip(*effect_names(encoding))
    keys = key_frame({"part": ["variance"] * len(names), "marker": markers, "term": [f"sd({name})" for name in names]})
    return keys.assign(**subject_group(encoding), _part="longitudinal")


def correlation_keys(encoding: JointEncoding) -> pd.DataFrame:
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
    keys = key_frame({"part": ["variance"] * len(terms), "marker": markers, "term": terms})
    return keys.assign(**subject_group(encoding))


def effect_covariances(encoding: JointEncoding, draws: Draws) -> Array:
    """Return the covariance of the standardised effects: (draws, effects, effects)."""
    root = parameters_of(encoding, draws).root
    covariances = root @ root.swapaxes(1, 2)
    if draws.kind == "posterior" or not encoding.has_chi_square_sds:
        return covariances
    estimated = np.diag(covariances[0])
    return covariances - np.diag(np.where(estimated < ZERO_VARIANCE, estimated, 0.0))


def effect_sds(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return the random effects' standard deviations."""
    variances = np.einsum("daa->da", effect_covariances(encoding, draws)) * encoding.effect_unit**2
    if encoding.has_chi_square_sds:
        return draws.quantity(sd_keys(encoding), variances, _VARIANCE_SCALE)
    sds = draws.quantity(sd_keys(encoding), np.sqrt(variances), "log")
    if draws.kind != "fit":
        return sds
    is_near_zero = sds.centre() < LOG_SCALE_Z * sds.se()
    return replace(sds, scales=np.where(is_near_zero, "not negative", sds.scales))


def effect_correlations(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return the correlations that are estimated."""
    covariances = effect_covariances(encoding, draws)
    first, second = correlated_pairs(encoding)
    with np.errstate(all="ignore"):
        values = covariances[:, first, second] / np.sqrt(covariances[:, first, first] * covariances[:, second, second])
    return draws.quantity(correlation_keys(encoding), np.clip(values, -1, 1), "correlation")


def associations_per_sd(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return each shared effect's association times that effect's sd, which stays identified as the sd shrinks."""
    coding = encoding.association
    spans = encoding.cohort.layout.markers
    shared = {
        number: own
        for number, own in enumerate(coding.associations[: coding.n_constant])
        if isinstance(own, SharedEffect)
    }
    effects = [spans[own.marker].effects.start + own.effect for own in shared.values()]
    alpha = (parameters_of(encoding, draws).alpha * coding.alpha_unit)[:, :, list(shared)]
    keys = association_keys(encoding)
    keys = keys[np.isin(np.arange(len(keys)) % max(len(coding), 1), list(shared))]
    sds = effect_sds(encoding, draws).natural()[:, None, effects]
    return draws.quantity(keys.assign(term=keys["term"] + "_per_sd"), alpha * sds)


def ancillary_keys(encoding: JointEncoding) -> pd.DataFrame:
    """Return the keys of phi."""
    rows = [
        (own.part, key, own.term)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
        for own in marker.coding.family.ancillary
    ]
    return pd.DataFrame(rows, columns=["part", "marker", "term"], dtype=object)


def ancillary(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return the families' own parameters, in the order of phi."""
    phi = parameters_of(encoding, draws).phi
    values = np.empty(phi.shape)
    scales = np.empty(phi.shape[1], dtype=object)
    for place, (marker, own) in enumerate(encoding.ancillary):
        values[:, place] = own.to_user(np, phi[:, place], marker.coding.unit)
        scales[place] = "identity" if own.kind == "threshold" else "log"
        if own.kind == "scale" and encoding.has_chi_square_sds:
            values[:, place] **= 2
            scales[place] = _VARIANCE_SCALE
    return replace(draws.quantity(ancillary_keys(encoding), values), scales=scales)


def marked_keys(
    keys_of: Callable[[JointEncoding], pd.DataFrame], encoding: JointEncoding, is_marked: Array
) -> list[dict[str, Json]]:
    """Return `as_json` of the marked rows of a block's keys. Most fits mark none, and need not build the keys."""
    return as_json(keys_of(encoding)[is_marked]) if is_marked.any() else []


def as_json(keys: pd.DataFrame) -> list[dict[str, Json]]:
    """Return the keys of some rows of the summary, as a result stores them."""
    shown = visible(keys).astype(object)
    return [
        {str(name): None if pd.isna(value) else value for name, value in row.items()} for _, row in shown.iterrows()
    ]
