"""The rows of an odds posterior's summary, as expressions in its PyMC model."""

import numpy as np
import pandas as pd

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.grid import effect_grid
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.tensors import TENSORS, pt
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.levels import RandomPart
from bayesclust.odds.posterior import likelihood, varying_effect
from bayesclust.odds.posterior.likelihood import OddsGraphData
from bayesclust.results.quantity import crossed, join_keys, key_frame
from frequentist.arrays import Array


def summary(
    encoding: OddsEncoding, data: OddsGraphData, to_user: Array, splines: LogTimeSplines, values: Values
) -> tuple[pd.DataFrame, Tensor]:
    """Return the keys and the values of the coefficients and variance terms, at the model's times."""
    times = encoding.data.times
    basis = splines.values(times)
    linear = np.flatnonzero([term not in encoding.data.design.smooths for term in encoding.layout.terms])
    shape = likelihood.relative_slopes(TENSORS, data, values) * values["slopes"][None, :]
    standardised = likelihood.level_coefficients(TENSORS, data, values)[:, None] + shape @ basis.T
    keys = [crossed(key_frame(encoding.layout.keys()).iloc[linear], "time", times)]
    parts = [(to_user[linear] @ standardised).ravel()]

    if "root" in values:
        studies = pd.DataFrame(index=[0])
        if encoding.n_covariances > 1:
            studies = key_frame({"study": encoding.data.cells.studies})
        roots = [values[outer.level.root_name][:, None] for outer in data.outer]
        of_outer = [
            (root[:, :, :, None] * root[:, :, None]).sum(axis=4) * np.ones((1, len(times), 1, 1)) for root in roots
        ]
        for level, covariance in zip(encoding.levels or [None], [*of_outer, _covariances(data, basis, values)]):
            for term, value in _variance_terms(level, covariance).items():
                group = None if level is None else level.name
                keys.append(crossed(studies, "time", times).assign(term=term, group=group))
                parts.append(value.ravel())
    if "study_spread" in values:
        keys.append(pd.DataFrame({"term": "sd(between studies)", "time": times}))
        parts.append(values["study_spread"] * np.ones(len(times)))
    return encoding.with_cause(join_keys(keys)), pt.concatenate(parts)


def _covariances(data: OddsGraphData, basis: Array, values: Values) -> Tensor:
    """Return the whitened effects' covariance, as (covariances, times, terms, terms)."""
    rise = pt.zeros(len(basis))
    moments = (0.0, 0.0)
    if data.patterns is not None and data.pattern_of_row is not None:
        _, first_rows = np.unique(data.cluster, return_index=True)
        shares = np.bincount(data.pattern_of_row[first_rows]) / len(first_rows)
        unbounded_slope = shares @ varying_effect.minimum_slopes(
            TENSORS, data.patterns, likelihood.relative_slopes(TENSORS, data, values)
        )
        if "mean_drift" in values:
            unbounded_slope = unbounded_slope + (shares @ data.patterns.means) @ values["mean_drift"]
        rise = basis @ (
            varying_effect.smooth_maximum(TENSORS, unbounded_slope, values[varying_effect.LOWER_BOUND])
            * values["slopes"]
        )
        nodes, weights = effect_grid(TENSORS, data.nodes, values)
        residuals = varying_effect.residuals_on_grid(TENSORS, pt.as_tensor(data.nodes))
        multiplier = varying_effect.slope_multiplier(
            TENSORS, values[varying_effect.MULTIPLIER_LOADING], values[varying_effect.MULTIPLIER_SD], nodes, residuals
        )
        moments = varying_effect.multiplier_moments(nodes, multiplier, weights)
    return varying_effect.effect_covariance(
        values["root"][:, None], rise[None, :], *moments, n_terms=data.random.shape[1]
    )


def _variance_terms(level: RandomPart | None, covariance: Tensor) -> dict[str, Tensor]:
    """Return the sds and correlations of a level, whose whitened terms are the last two axes of `covariance`."""
    if level is None:
        return {"sd(Intercept)": pt.sqrt(covariance[..., 0, 0])}
    names = level.names
    covariance = level.transform @ covariance @ level.transform.T
    sds = [pt.sqrt(covariance[..., term, term]) for term in range(len(names))]
    found = {f"sd({name})": sd for name, sd in zip(names, sds)}
    for second, first in zip(*np.nonzero(np.tril(level.is_free, -1))):
        correlation = covariance[..., int(first), int(second)] / (sds[first] * sds[second])
        found[f"cor({names[first]}, {names[second]})"] = correlation
    return found
