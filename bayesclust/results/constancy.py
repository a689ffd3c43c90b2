"""The test that effects are constant in time, against a linear trend in a function g of time."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, warn
from bayesclust.data.formula.term_names import factors_of, inside
from bayesclust.results import hypotheses
from bayesclust.results.quantity import visible
from frequentist.arrays import Array
from frequentist.numerics.newton import positive_definite
from frequentist.outcome import Outcome
from frequentist.survival.drift import DriftScore
from frequentist.survival.kaplan_meier import kaplan_meier

TRANSFORMS = ["km", "rank", "identity", "log"]
ALL_TERMS = "all terms"
# A term whose p-value is under this is shown the term to write in its place.
FAILING_P = 0.05
# Each combination of these keys has its own tests.
_EQUATION_KEYS = ["cause", "event_type", "versus", "study"]


def time_transform(outcome: Outcome, transform: str) -> Callable[[Array], Array]:
    """Return g, as R's ``cox.zph`` defines it."""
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


def require_testable(n_coefficients: int, converged: bool, outcome: Outcome) -> None:
    """Refuse a score test that has nothing to test, or no converged estimate."""
    if not n_coefficients:
        raise DataError("The test is of the coefficients, and the model has none.")
    if not converged:
        raise DataError("The test needs a fit that converged, with no coefficient running to infinity.")
    if len(np.unique(outcome.event_times)) < 2:
        raise DataError("The test needs events at two or more times.")


def tested_together(keys: pd.DataFrame) -> Iterator[tuple[dict[str, object], Array]]:
    """Yield the keys of each test, and the indices of its coefficients among those that have these `keys`.

    Each cause, event type and study has a test of each term, and then one of all its terms.
    """
    keys = keys.reindex(columns=["part", "marker", *_EQUATION_KEYS, "_term"]).reset_index(drop=True)
    for _, equation in keys.groupby(_EQUATION_KEYS, dropna=False, sort=False):
        for _, term in equation.groupby(["part", "marker", "_term"], dropna=False, sort=False):
            yield term.iloc[0].rename({"_term": "term"}).to_dict(), term.index.to_numpy()
        yield {**equation.iloc[0][_EQUATION_KEYS], "term": ALL_TERMS}, equation.index.to_numpy()


def score_tests(drift: DriftScore, keys: pd.DataFrame, outcome: Outcome, causes: list[object]) -> pd.DataFrame:
    """Tabulate the score tests of the coefficients that have these `keys`. `causes` are those of the `outcome`."""
    tests = []
    for test_keys, chosen in tested_together(keys):
        cause = 1 if pd.isna(test_keys["cause"]) else 1 + causes.index(test_keys["cause"])
        can_drift = len(np.unique(outcome.time[outcome.cause == cause])) > 1
        score = drift.score[chosen]
        statistic = score @ np.linalg.solve(positive_definite(drift.variance[np.ix_(chosen, chosen)]), score)
        tests.append((test_keys, hypotheses.score_test(float(statistic) if can_drift else np.nan, len(chosen))))
    table = visible(hypotheses.test_table(tests, "constant"))
    has_failed = (table["p_value"] < FAILING_P) & (table["term"] != ALL_TERMS)
    remedies = [_as_time_varying(term) if failed else None for term, failed in zip(table["term"], has_failed)]
    return table.assign(remedy=pd.Series(remedies, dtype=object))


def _as_time_varying(term: str) -> str:
    """Return the term that lets this one's effect change with time."""
    variables = factors_of(term)
    if len(variables) > 1:
        return f"tv(I({' * '.join(variables)}))"
    return f"tv({inside(term, 's(')})" if term.startswith("s(") else f"tv({term})"
