"""What a result says of the subjects that it was fitted to: their effects, and residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesclust._types import Label
from bayesclust.joint.data.encoded_marker import EncodedMarker
from bayesclust.joint.predict.estimates import effect_names, subject_group
from bayesclust.joint.predict.group_effects import beyond_own_effect
from bayesclust.joint.predict.predictor import FittedSubjects, Predictor
from bayesclust.results.effects import effects_table
from bayesclust.results.quantity import Quantity
from frequentist.arrays import Array
from frequentist.joint.parameters import MarkerSpans
from frequentist.joint.visits import Visits


def random_effects(predictor: Predictor, coefficients: Quantity | None, level: float) -> pd.DataFrame:
    """Return the mean and sd of each subject's effects, over their conditional distribution and over the draws.

    Given the `coefficients` at the same draws, those are added, and so are the effects of the subject's groups.
    """
    encoding = predictor.encoding
    means, mean_squares = map(np.array, zip(*((own.mean, own.mean_square) for own in predictor.fitted_subjects())))
    for effect, (marker, term) in enumerate(effect_names(encoding) if coefficients is not None else []):
        place = {"part": "longitudinal", "marker": marker, "cause": None, "term": term}
        assert coefficients is not None
        shift = beyond_own_effect(encoding, predictor.draws, coefficients, place, np.arange(means.shape[1]))
        shift /= encoding.effect_unit[effect]
        mean_squares[..., effect] += shift * (2 * means[..., effect] + shift)
        means[..., effect] += shift
    mean, mean_square = means.mean(axis=0), mean_squares.mean(axis=0)
    variance = np.maximum(mean_square - mean**2, 0.0)

    markers, terms = zip(*effect_names(encoding))
    keys = pd.DataFrame({"marker": markers, "term": terms})
    if encoding.has_groups:
        keys = keys.assign(part="longitudinal", **subject_group(encoding))
    unit = encoding.effect_unit
    return effects_table(encoding.subject_index, keys, mean * unit, np.sqrt(variance) * unit, level)


def martingale_residuals(predictor: Predictor) -> pd.Series:
    """Return each subject's events of each cause, less the number expected from their entry on."""
    encoding = predictor.encoding
    expected = np.mean([own.expected_events for own in predictor.fitted_subjects()], axis=0)
    cohort = encoding.cohort
    by_cause = [
        pd.Series(
            np.bincount(cohort.row_subject, cohort.outcome.cause == cause) - own,
            encoding.subject_index,
            name="martingale",
        )
        for cause, own in enumerate(expected.T, start=1)
    ]
    return _stacked(by_cause, "cause", encoding.cause_keys)


def visit_residuals(predictor: Predictor, kind: str) -> pd.Series:
    """Return each visit's "pearson" or "response" residual, at its subject's mean effects."""
    encoding = predictor.encoding
    draws = list(predictor.fitted_subjects())
    by_marker = []
    for marker, visits, spans in zip(encoding.markers, encoding.cohort.markers, encoding.cohort.layout.markers):
        residuals = np.mean([_residuals_at(marker, visits, spans, own, kind) for own in draws], axis=0)
        by_marker.append(pd.Series(residuals[np.argsort(marker.order)], marker.index, name=kind))
    return _stacked(by_marker, "marker", encoding.marker_keys)


def _residuals_at(
    marker: EncodedMarker, visits: Visits, spans: MarkerSpans, subjects: FittedSubjects, kind: str
) -> Array:
    phi = subjects.parameters.phi[spans.phi]
    eta = visits.predictor(subjects.parameters.beta[spans.beta], subjects.mean[:, spans.effects])
    if kind == "response":
        return marker.coding.as_reported(visits.values) - visits.trials * marker.coding.mean(eta, phi)
    family = visits.family
    return (visits.values - visits.trials * family.mean(eta, phi)) / (np.sqrt(visits.trials) * family.spread(eta, phi))


def _stacked(parts: list[pd.Series], name: str, keys: Sequence[Label | None]) -> pd.Series:
    """Join the parts under a first level of the index, unless there is one part and it has no key."""
    return parts[0] if keys[0] is None else pd.concat(parts, keys=list(keys), names=[name])
