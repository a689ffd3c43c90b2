"""One run of a study: a simulated data set, each method's fit of it, and the estimates beside the true values.

A target is a row of the simulator's truth. A method's row estimates it if the two agree in the truth's key columns.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from bayesclust._parallel import replicate_seed
from bayesclust._problems import DataError, why_unconverged, withholding_warnings
from bayesclust._types import Json
from bayesclust.data.encoding import Encoding
from bayesclust.results.model_result import ModelResult
from bayesclust.simulate import Simulated

# Called with the keyword `seed`. The type is open, since `functools.partial` hides a signature.
Simulator: TypeAlias = Callable[..., Simulated]  # type: ignore[explicit-any]
# Returns a fit, a posterior or a data frame.
Method: TypeAlias = Callable[[Simulated], object]
# A table's row. Its key columns are the user's to choose.
Row: TypeAlias = dict[str, Json]
Key: TypeAlias = tuple[Hashable, ...]

ESTIMATE_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Failure:
    """A fit that raised an error or did not converge."""

    method: str
    reason: str


@dataclass(frozen=True)
class Run:
    """A finished run. Its fields are those of a line in a checkpoint.

    `rows` has a row for each method and target: the method, the keys, the truth, the estimate with its error and
    interval, and ``given``, which says whether the method had a row for the target at all.
    """

    run: int
    rows: list[Row]
    failures: list[Failure]

    def to_json(self) -> str:
        """Return the run as one line of JSON."""
        return json.dumps(asdict(self), default=lambda numpy_scalar: numpy_scalar.item())

    @classmethod
    def from_json(cls, line: str | bytes) -> Self:
        """Read what `to_json` wrote."""
        record = json.loads(line)
        failures = [Failure(**failure) for failure in record["failures"]]
        return cls(record["run"], record["rows"], failures)


def run_once(simulator: Simulator, methods: Mapping[str, Method], seed: int, run: int) -> Run:
    """Simulate the study's data set number `run`, and fit it by every method."""
    simulated = simulator(seed=_simulator_seed(seed, run))
    if not isinstance(simulated, Simulated) or "truth" not in simulated.truth:
        raise DataError("The simulator must return bayesclust.simulate.Simulated(data, truth), with a column 'truth'.")
    rows = []
    failures = []
    for name, method in methods.items():
        attempt = _attempt(method, simulated)
        rows += _beside_truth(name, attempt.estimates, simulated.truth)
        failures += [Failure(name, reason) for reason in attempt.reasons_for_failure]
    return Run(run, rows, failures)


def _simulator_seed(seed: int, run: int) -> int:
    """Return the run's seed as a plain integer, of 63 bits so that it fits a signed one."""
    bits = replicate_seed(seed, run).generate_state(1, np.uint64)[0]
    return int(bits) >> 1


@dataclass(frozen=True)
class _Attempt:
    """One method's outcome on one data set.

    An odds fit that fails at only some times has both estimates and a reason for failure.
    """

    estimates: list[Row]
    reasons_for_failure: list[str]


def _attempt(method: Method, simulated: Simulated) -> _Attempt:
    reasons = []
    try:
        with withholding_warnings():
            result = method(simulated)
            if isinstance(result, pd.DataFrame):
                return _Attempt(result.to_dict("records"), [])
            if not isinstance(result, ModelResult):
                raise TypeError(
                    f"A method must return a fit, a posterior or a data frame; found {type(result).__name__}."
                )
            if not result.converged:
                reasons.append(why_unconverged(result.warnings))
                # An odds fit marks its failed times one by one; any other unconverged result fails whole.
                if not hasattr(result, "by_time"):
                    return _Attempt([], reasons)
            return _Attempt(_estimates_of(result, simulated.truth), reasons)
    except (ValueError, ArithmeticError) as error:
        return _Attempt([], [*reasons, f"{type(error).__name__}: {error}"])


def _estimates_of(result: ModelResult[Encoding], truth: pd.DataFrame) -> list[Row]:
    """Return a result's summary, and its smooths at the points where the truth has them."""
    estimates = result.summary().to_dict("records")
    if "at" in truth:
        smooths = [smooth.label for _, smooth in result._smooths()]
        true_curves = truth[truth["term"].isin(smooths)].reindex(columns=["term", "reference", "at"])
        for (term, reference), points in true_curves.groupby(["term", "reference"], dropna=False):
            curve = result.curve(term, at=points["at"].unique(), reference=None if pd.isna(reference) else reference)
            estimates += curve.to_dict("records")
    return estimates


def _key(row: Row, key_columns: list[str]) -> Key:
    """Return a row's keys, with None for a missing one, since NaN would not equal itself."""
    values = [row.get(column) for column in key_columns]
    return tuple(None if pd.isna(value) else value for value in values)


def _beside_truth(method: str, estimates: list[Row], truth: pd.DataFrame) -> list[Row]:
    """Return a row for each target, with the method's estimate of it, or NaN if there is none."""
    key_columns = [column for column in truth if column != "truth"]
    by_key: dict[Key, list[Row]] = {}
    for estimate in estimates:
        by_key.setdefault(_key(estimate, key_columns), []).append(estimate)

    rows = []
    for target in truth.astype(object).to_dict("records"):
        key = _key(target, key_columns)
        matches = by_key.get(key, [])
        if len(matches) > 1:
            raise TypeError(f"Method {method!r} gives several rows for {key}. Add their key columns to the truth.")
        match = matches[0] if matches else {}
        keys = dict(zip(key_columns, key))
        values = {column: float(match.get(column, np.nan)) for column in ESTIMATE_COLUMNS}
        rows.append({"method": method, **keys, "truth": target["truth"], **values, "given": bool(matches)})
    return rows
