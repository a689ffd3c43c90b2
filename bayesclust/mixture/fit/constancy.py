"""A fit's residuals, and the test that its coefficients are constant in time, in the user's terms."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.fit import checks
from bayesclust.mixture.fit.hierarchy import Solved
from bayesclust.mixture.fit.options import FitOptions
from bayesclust.mixture.predict.coefficients import coefficient_keys
from bayesclust.mixture.predict.residuals import require_exact_times, residual_table
from bayesclust.results.constancy import require_testable, score_tests, time_transform
from bayesclust.results.quantity import in_key_order, visible
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture import residuals
from frequentist.mixture.efron import cox_of
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.membership import Regression
from frequentist.mixture.npmle import likelihood_of
from frequentist.mixture.sample import Parameters
from frequentist.survival.cox import Cox


def _require_residuals(encoding: MixtureEncoding, state: State, purpose: str) -> None:
    require_exact_times(encoding, purpose)
    if state.method == "groupwise":
        raise DataError(f"{purpose} needs one fit of all the rows. Use method='newton'.")


def _partial_likelihood(encoding: MixtureEncoding, state: State) -> Cox | None:
    if checks.why_not_cox(encoding) is not None:
        return None
    return cox_of(encoding.stacked, efron=FitOptions.of(state).ties == "efron")


def residuals_of(encoding: MixtureEncoding, state: State, kind: str, solved: Solved | None) -> pd.DataFrame:
    """Tabulate one kind of residual under the data's index, in the data's order. Random effects come `solved`."""
    _require_residuals(encoding, state, "A residual")
    sample = FitOptions.of(state).sample(encoding)
    coefficients = state.parameters["coefficients"]
    at = Parameters(coefficients, state.levels)
    if isinstance(sample.membership_model, Regression):
        sample = replace(sample, membership=sample.membership_model.given_labels(state.parameters[MEMBERSHIP]))
    cox = _partial_likelihood(encoding, state)
    if kind == "schoenfeld":
        if cox is None:
            raise DataError(
                f"Schoenfeld's residuals belong to Cox's model, and here {checks.why_not_cox(encoding)}."
                " test_constancy() serves any model."
            )
        if sample.is_grouped:
            return _schoenfeld_table(encoding, cox, residuals.grouped_schoenfeld_residuals(sample, cox, at))
        return _schoenfeld_table(encoding, cox, cox.schoenfeld_residuals(cox.terms(coefficients)))

    if solved is not None:
        expected = np.zeros(len(sample))
        for effect, chance in solved.expected_effects():
            expected += chance * residuals.cumulative_hazards(sample.shifted(effect[:, None]), encoding.steps, at)
    elif cox is None or sample.is_grouped:
        expected = residuals.cumulative_hazards(sample, encoding.steps, at)
    else:
        expected = cox.expected_events(cox.terms(coefficients))
    return residual_table(encoding, expected, kind)


def _schoenfeld_table(encoding: MixtureEncoding, cox: Cox, values: Array) -> pd.DataFrame:
    in_users_units = values @ np.linalg.inv(encoding.transform)
    stacked = encoding.stacked
    cause = stacked.baseline[cox.events] // stacked.n_strata
    assert stacked.source is not None
    row = stacked.source[cox.events]
    order = np.argsort(row)
    per_cause = encoding.sample.n_coefficients
    event = order.repeat(per_cause)
    column = cause[event] * per_cause + np.tile(np.arange(per_cause), len(order))
    table = visible(coefficient_keys(encoding)).iloc[column].assign(time=encoding.outcome.time[row[event]])
    table = table[in_key_order(table)].assign(residual=in_users_units[event, column])
    return table.set_axis(encoding.table.index[row[event]])


def constancy_table(encoding: MixtureEncoding, state: State, transform: str, solved: Solved | None) -> pd.DataFrame:
    """Test each term, and then all together, for each cause.

    A penalised smooth is tested by its straight part. A ``tv()`` term drifts already, and is not tested.
    """
    _require_residuals(encoding, state, "The test of constancy")
    if encoding.sample.population is not None:
        raise DataError("The test of constancy does not go with incidence=. Write tv(x), and smooths() tests it.")
    is_penalised = encoding.columns.is_penalised[[own.column for own in encoding.coefficients]]
    is_of_time = [own.term in encoding.designs[own.design].time_varying for own in encoding.coefficients]
    tested = np.flatnonzero(~is_penalised & ~np.array(is_of_time, bool))
    if any(is_of_time) and not len(tested):
        raise DataError("Every term is in tv(), and so changes with time already. smooths() tests whether it need.")
    require_testable(len(tested), state.facts.converged, encoding.outcome)
    sample = FitOptions.of(state).sample(encoding)
    coefficients = state.parameters["coefficients"]
    cluster = encoding.unit_of_stacked if FitOptions.of(state).se == "sandwich" else None
    g = time_transform(encoding.follow_up, transform)
    cox = _partial_likelihood(encoding, state)
    if cox is not None and not sample.is_grouped and len(tested) == len(coefficients):
        drift = residuals.schoenfeld_score(cox, coefficients, g, cluster).transformed(encoding.transform)
    else:
        columns = np.linalg.inv(encoding.transform)[:, tested]
        wider, rows = residuals.with_drift(sample, columns / np.linalg.norm(columns, axis=0), g)
        cluster = None if cluster is None else cluster[rows]
        if solved is None:
            at = Parameters(coefficients, state.levels)
            drift = residuals.drift_score(likelihood_of(wider), len(tested), at, sample.penalty, cluster)
        else:
            likelihood = MarginalLikelihood(wider, state.facts.nodes)
            found = solved.found
            drift = residuals.drift_score(likelihood, len(tested), found.estimate.parameters, found.penalty, cluster)
    return score_tests(drift, coefficient_keys(encoding).iloc[tested], encoding.outcome, list(encoding.cause_keys))
