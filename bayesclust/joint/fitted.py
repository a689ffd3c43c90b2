"""What a result says of the subjects that it was fitted to: their effects, and residuals."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import proportion
from bayesclust.joint.prediction import Predictor
from frequentist.arrays import Array
from frequentist.joint.data import Marker
from frequentist.joint.prediction import Forecast


def random_effects(predictor: Predictor, level: float) -> pd.DataFrame:
    """Return the mean and sd of each subject's effects, over their conditional law and over the draws."""
    encoding = predictor.encoding
    means = []
    mean_squares = []
    for forecast in predictor.own_forecasts():
        nodes = forecast.nodes
        means.append(nodes.mean(nodes.effects))
        mean_squares.append(nodes.mean(nodes.effects**2))
    mean = np.mean(means, axis=0)
    variance = np.maximum(np.mean(mean_squares, axis=0) - mean**2, 0.0)

    estimate = (mean * encoding.marker.effect_unit).ravel()
    se = (np.sqrt(variance) * encoding.marker.effect_unit).ravel()
    half_width = ndtri((1 + proportion("level", level)) / 2) * se
    table = {
        "term": encoding.marker.random.names * encoding.cohort.n_subjects,
        "estimate": estimate,
        "se": se,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }
    return pd.DataFrame(table, index=encoding.subject_index.repeat(encoding.cohort.n_terms))


def martingale_residuals(predictor: Predictor) -> pd.Series:
    """Return each subject's events, less the number expected over their follow-up."""
    encoding = predictor.encoding
    expected = np.mean([forecast.expected_events() for forecast in predictor.own_forecasts()], axis=0)
    return pd.Series(encoding.outcome.event - expected, encoding.subject_index, name="martingale")


def visit_residuals(predictor: Predictor, kind: str) -> pd.Series:
    """Return each visit's "pearson" or "response" residual, at its subject's mean effects."""
    encoding = predictor.encoding
    marker = encoding.cohort.marker
    residuals = []
    for forecast in predictor.own_forecasts():
        eta = _fitted_predictor(marker, forecast)
        if kind == "pearson":
            unscaled = marker.family.pearson_residuals(marker.values, marker.trials, eta)
            residuals.append(unscaled / np.sqrt(forecast.parameters.dispersion))
        else:
            expected = marker.trials * marker.family.moments(eta).mean
            residuals.append((marker.values - expected) * encoding.marker.unit)
    in_users_order = np.mean(residuals, axis=0)[np.argsort(encoding.encoded_marker.order)]
    return pd.Series(in_users_order, encoding.encoded_marker.index, name=kind)


def _fitted_predictor(marker: Marker, forecast: Forecast) -> Array:
    nodes = forecast.nodes
    return marker.predictor(forecast.parameters.beta, nodes.mean(nodes.effects))
