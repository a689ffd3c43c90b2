"""A fit's residuals, and the test that its coefficients are constant in time, in the user's terms."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesclust._problems import DataError, DataWarning, warn
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit import checks
from bayesclust.mixture.fit.estimation import FitOptions
from bayesclust.mixture.predict.coefficients import coefficient_keys
from bayesclust.results import hypotheses
from bayesclust.results.quantity import in_key_order, key_frame, visible
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.mixture import residuals
from frequentist.mixture.efron import cox_of
from frequentist.mixture.sample import Parameters
from frequentist.numerics.newton import positive_definite
from frequentist.survival.cox import Cox
from frequentist.survival.kaplan_meier import kaplan_meier

KINDS = ["martingale", "deviance", "cox-snell", "schoenfeld"]
TRANSFORMS = ["km", "rank", "identity", "log"]
ALL_TERMS = "all terms"


def _require_residuals(encoding: MixtureEncoding, state: State, purpose: str) -> None:
    if encoding.outcome.has_intervals:
        raise DataError(
            f"{purpose} needs exact event times, and does not allow for intervals. Compare fits with other errors= by"
            " their log_likelihood, or look at a posterior's plot_predictive()."
        )
    if state.method == "groupwise":
        raise DataError(f"{purpose} needs one fit of all the rows. Use method='newton'.")


def _partial_likelihood(encoding: MixtureEncoding, state: State) -> Cox | None:
    if checks.why_not_cox(encoding) is not None:
        return None
    return cox_of(encoding.stacked, efron=FitOptions.of(state).ties == "efron")


def residual_table(encoding: MixtureEncoding, state: State, kind: str) -> pd.DataFrame:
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
    event = sample.outcome.event
    martingale = event - expected
    deviance = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(event, expected)), 0.0))
    values = {"martingale": martingale, "deviance": deviance, "cox-snell": expected}[kind]

    n_rows = len(encoding.outcome)
    by_row = np.arange(len(sample)).reshape(-1, n_rows).T.ravel()
    causes = list(encoding.cause_keys)
    keys = key_frame({"cause": causes * n_rows, "time": sample.outcome.time[by_row]})
    table = keys.assign(event=event[by_row].astype(int), residual=values[by_row])
    return table.set_axis(encoding.table.index.repeat(len(causes)))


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


def _time_transform(encoding: MixtureEncoding, transform: str) -> Callable[[Array], Array]:
    """Return the transform of time, g, as R's ``cox.zph`` defines it."""
    outcome = encoding.follow_up
    if transform == "km":
        curve = kaplan_meier(outcome)
        if curve.before(outcome.event_times.max()) > 0:
            return lambda times: 1 - curve.before(times)
        warn(
            DataWarning(
                "The Kaplan-Meier curve falls to 0 among those who entered first, so it cannot order the later events."
                " The test uses transform='rank'."
            )
        )
    if transform in ("km", "rank"):
        ordered = np.sort(outcome.time)
        return lambda times: (np.searchsorted(ordered, times) + np.searchsorted(ordered, times, side="right")) / 2
    if transform == "identity":
        return lambda times: times / outcome.last_time
    if (outcome.event_times == 0).any():
        raise DataError("transform='log' needs every event to be after time 0. Use transform='km'.")
    return np.log


def constancy_table(encoding: MixtureEncoding, state: State, transform: str) -> pd.DataFrame:
    """Test each term, and then all together, for each cause."""
    _require_residuals(encoding, state, "The test of constancy")
    if not encoding.coefficients:
        raise DataError("The test is of the coefficients, and the model has none.")
    if not state.facts.converged:
        raise DataError("The test needs a fit that converged, with no coefficient running to infinity.")
    if len(encoding.event_times) < 2:
        raise DataError("The test needs events at two or more times.")
    sample = FitOptions.of(state).sample(encoding)
    coefficients = state.parameters["coefficients"]
    cluster = encoding.unit_of_stacked if FitOptions.of(state).se == "sandwich" else None
    time_transform = _time_transform(encoding, transform)
    cox = _partial_likelihood(encoding, state)
    if cox is None or sample.is_grouped:
        drift = residuals.drift_score(sample, Parameters(coefficients, state.levels), time_transform, cluster)
    else:
        drift = residuals.schoenfeld_score(cox, coefficients, time_transform, cluster)

    from_user = np.linalg.inv(encoding.transform)
    score = drift.score @ from_user
    variance = from_user.T @ drift.variance @ from_user
    tests = []
    outcome = encoding.outcome
    for cause_number, cause in enumerate(encoding.cause_keys, start=1):
        can_drift = len(np.unique(outcome.time[outcome.cause == cause_number])) > 1
        own = {number: each.term for number, each in enumerate(encoding.coefficients) if each.cause == cause}
        for term in [*dict.fromkeys(own.values()), ALL_TERMS]:
            chosen = [number for number in own if term in (own[number], ALL_TERMS)]
            statistic = score[chosen] @ np.linalg.solve(
                positive_definite(variance[np.ix_(chosen, chosen)]), score[chosen]
            )
            found = hypotheses.score_test(float(statistic) if can_drift else np.nan, len(chosen))
            tests.append(({"cause": cause, "term": term}, found))
    return hypotheses.test_table(tests, "constant")
