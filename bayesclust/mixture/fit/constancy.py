"""A fit's residuals, and the test that its coefficients are constant in time, in the user's terms."""

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import checks
from bayesclust.mixture.fit.estimation import FitOptions
from bayesclust.mixture.predict.coefficients import coefficient_keys
from bayesclust.mixture.predict.residuals import require_exact_times, residual_table
from bayesclust.results.constancy import require_testable, score_tests, time_transform
from bayesclust.results.quantity import in_key_order, visible
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture import residuals
from frequentist.mixture.efron import cox_of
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


def residuals_of(encoding: MixtureEncoding, state: State, kind: str) -> pd.DataFrame:
    """Tabulate one kind of residual under the data's index, in the data's order."""
    _require_residuals(encoding, state, "A residual")
    sample = FitOptions.of(state).sample(encoding)
    coefficients = state.parameters["coefficients"]
    at = Parameters(coefficients, state.levels)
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

    if cox is None or sample.is_grouped:
        expected = residuals.cumulative_hazards(sample, encoding.steps, at)
    else:
        expected = cox.expected_events(cox.terms(coefficients))
    return residual_table(encoding, expected, kind)


def _schoenfeld_table(encoding: MixtureEncoding, cox: Cox, values: Array) -> pd.DataFrame:
    in_users_units = values @ np.linalg.inv(encoding.transform)
    cause, row = np.divmod(cox.events, len(encoding.outcome))
    order = np.argsort(row)
    per_cause = encoding.sample.n_coefficients
    event = order.repeat(per_cause)
    column = cause[event] * per_cause + np.tile(np.arange(per_cause), len(order))
    table = visible(coefficient_keys(encoding)).iloc[column].assign(time=encoding.outcome.time[row[event]])
    table = table[in_key_order(table)].assign(residual=in_users_units[event, column])
    return table.set_axis(encoding.table.index[row[event]])


def constancy_table(encoding: MixtureEncoding, state: State, transform: str) -> pd.DataFrame:
    """Test each term, and then all together, for each cause."""
    _require_residuals(encoding, state, "The test of constancy")
    require_testable(len(encoding.coefficients), state.facts.converged, encoding.outcome)
    sample = FitOptions.of(state).sample(encoding)
    coefficients = state.parameters["coefficients"]
    cluster = encoding.unit_of_stacked if FitOptions.of(state).se == "sandwich" else None
    g = time_transform(encoding.follow_up, transform)
    cox = _partial_likelihood(encoding, state)
    if cox is None or sample.is_grouped:
        drift = residuals.drift_score(sample, Parameters(coefficients, state.levels), g, cluster)
    else:
        drift = residuals.schoenfeld_score(cox, coefficients, g, cluster)
    keys = coefficient_keys(encoding)
    return score_tests(drift.transformed(encoding.transform), keys, encoding.outcome, list(encoding.cause_keys))
