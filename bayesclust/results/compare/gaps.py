"""The gaps between results that matter, and their likely causes, from evidence that the results hold."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, tells_of_dropped
from bayesclust._quiet import quiet
from bayesclust._types import Json
from bayesclust.results import display
from bayesclust.results.base import Result
from bayesclust.results.checks import TOLERATED_BIAS
from bayesclust.results.intervals import rows_with
from bayesclust.results.model_result import ModelResult
from bayesclust.results.quantity import Quantity
from bayesclust.results.report import side_by_side
from frequentist.arrays import Array

COLUMNS = ["method", "against", "gap_in_se", "reason", "evidence"]
# A cause is named if it accounts for at least this share of a gap.
LEAST_SHARE = 1 / 3
# Below this share of replaced rows, the papers' estimators shrink an effect by under 2%.
LEAST_REPLACED = 0.05
# The prior's share of the precision is capped, since an estimate near 1 is mostly Monte Carlo error.
MAX_PRIOR_SHARE = 0.9
SIGNIFICANCE = 0.05
NO_CAUSE = ("none found", "The results hold no evidence of a cause. Each method uses the data differently.")


class Evidence:
    """What one result can say of why it differs from another. Each piece is computed when it is first needed."""

    def __init__(self, name: str, result: Result) -> None:
        self.name = name
        self.result = result
        self.state = result._state

    @cached_property
    def summary(self) -> Quantity:
        """The rows of the result's summary."""
        return self.result._summary()

    @cached_property
    def prior_pulls(self) -> Array | None:
        """How far the prior moves each row's mean, by power-scaling.

        With l the log prior, the mean's derivative in the prior's power is Cov(x, l), and the prior's share of the
        precision is s = -Cov((x - mean)^2, l) / Var(x). For a normal posterior, the whole move is Cov(x, l) / (1 - s).
        """
        groups = self.result._groups
        if groups is None or "log_prior" not in groups.others:
            return None
        log_prior = sum(variable.to_numpy().ravel() for variable in groups.others["log_prior"].values())
        values = self.summary.natural()
        if np.shape(log_prior) != (len(values),):
            return None
        weights = (log_prior - np.mean(log_prior)) / len(values)
        centred = values - values.mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.clip(-weights @ centred**2 / centred.var(axis=0), 0.0, MAX_PRIOR_SHARE)
        return weights @ centred / (1 - share)

    @cached_property
    def constancy(self) -> pd.DataFrame | None:
        """The test of constancy of a result whose effects are taken as constant."""
        if isinstance(self.result, ModelResult) and "time" not in self.summary.keys:
            with contextlib.suppress(DataError), quiet():
                return self.result._constancy("km")
        return None

    @cached_property
    def influence(self) -> pd.DataFrame | None:
        """Each unit's pull, if the result has its model."""
        if isinstance(self.result, ModelResult):
            with contextlib.suppress(DataError), quiet():
                return self.result.influence()
        return None


@dataclass(frozen=True)
class Side:
    """One result's estimate of a term that has these `keys`, and how far it is from the other's: the `gap`."""

    evidence: Evidence
    keys: dict[str, Json]
    estimate: float
    estimand: str
    gap: float

    @property
    def name(self) -> str:
        """The result's name."""
        return self.evidence.name

    def own_rows(self, table: pd.DataFrame, *, at_any_time: bool = False) -> Array:
        """Mark the term's rows in one of the result's own tables."""
        keys = {key: value for key, value in self.keys.items() if key in table and not (at_any_time and key == "time")}
        return rows_with(table, keys)

    def accounts_for_gap(self, shift: float) -> bool:
        """Tell whether a `shift` of this estimate is in the gap's direction, and a good share of it."""
        return bool(shift / self.gap >= LEAST_SHARE)

    @property
    def is_nearer_zero(self) -> bool:
        """Whether this estimate is the smaller in size."""
        return abs(self.estimate) < abs(self.estimate - self.gap)


def _estimand(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    kind, _, scale = side.estimand.partition(", ")
    other_kind, _, other_scale = other.estimand.partition(", ")
    if scale < other_scale:
        yield "estimand", f"{side.name} is on the scale of {scale}, and {other.name} on that of {other_scale}."
    elif (kind, other_kind) == ("marginal", "conditional") and scale == other_scale and side.is_nearer_zero:
        yield (
            "estimand",
            f"{other.name} holds a random effect fixed, and {side.name} averages over it, which moves an effect toward"
            " zero.",
        )


def _other_rows(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    dropped, theirs = (list(filter(tells_of_dropped, own.evidence.result.warnings)) for own in (side, other))
    if dropped and not theirs:
        yield "dropped rows", f"{side.name} drops rows that {other.name} keeps."


def _failures(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    facts = side.evidence.state.facts
    if not facts.converged:
        failure = "failed its sampler's verdict" if side.evidence.state.kind == "posterior" else "did not converge"
        yield "convergence", f"{side.name} {failure}."
    shared = {row.check for row in other.evidence.state.facts.checks if not row.passed}
    for check in dict.fromkeys(row.check for row in facts.checks if not row.passed and row.check not in shared):
        yield "failed check", f"{side.name} failed the check {check!r}."


def _replaced_rows(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    state = side.evidence.state
    if state.method not in ("conditional-score", "dpql") or not side.is_nearer_zero:
        return
    for report in state.facts.by_time:
        if report["time"] == side.keys.get("time") and report["replaced"] >= LEAST_REPLACED:
            yield (
                "replaced rows",
                f"{side.name} replaces the {report['replaced']:.0%} of rows that were censored by then with clipped"
                " pseudo-values, which moves an estimate toward zero.",
            )


def _prior(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    pulls = side.evidence.prior_pulls
    if pulls is None:
        return
    for pull in pulls[side.own_rows(side.evidence.summary.keys)][:1]:
        if side.accounts_for_gap(pull):
            yield "prior", f"By power-scaling, the prior moves the estimate of {side.name} by about {pull:+.2g}."


def _borrowing(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    """A fit's times are estimated apart, and a posterior's curve is smooth."""
    if side.keys.get("time") is None or side.evidence.state.kind == "posterior":
        return
    if other.evidence.state.kind != "posterior":
        return
    summary = side.evidence.summary
    table = summary.select(side.own_rows(summary.keys, at_any_time=True)).table(0.95).query("se > 0")
    if len(table) < 2:
        return
    average = np.average(table["estimate"], weights=table["se"] ** -2)
    if side.accounts_for_gap(side.estimate - average):
        yield (
            "borrowing across times",
            f"{side.name} fits this time alone, and over all its times averages {display.number(average)}. {other.name}"
            " draws on the other times.",
        )


def _drift(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    tests = side.evidence.constancy
    keys = side.evidence.summary.keys
    if tests is None or "_term" not in keys:
        return
    terms = keys["_term"][side.own_rows(keys)]
    is_of_term = rows_with(tests, {key: side.keys.get(key) for key in ("part", "state", "cause") if key in tests})
    for p_value in tests["p_value"][is_of_term & tests["term"].isin(terms)][:1]:
        if p_value < SIGNIFICANCE:
            yield (
                "not constant",
                f"In {side.name} the effect changes with time (p = {p_value:.2g}), and methods average such an effect"
                " differently.",
            )


def _influential_unit(side: Side, other: Side) -> Iterator[tuple[str, str]]:
    # A posterior's influence needs its pointwise log-likelihood, which is slow, so a fit's is preferred.
    if side.evidence.state.kind == "posterior" and other.evidence.state.kind != "posterior":
        return
    influence = side.evidence.influence
    if influence is None:
        return
    own = influence[side.own_rows(influence)].dropna(subset="pull_in_se")
    if not len(own):
        return
    place = int(np.argmax(own["pull"] / side.gap))
    largest = own.iloc[place]
    if side.accounts_for_gap(largest["pull"]) and abs(largest["pull_in_se"]) > TOLERATED_BIAS:
        unit = influence.index.name
        yield (
            f"influential {unit}",
            f"Without {unit} {own.index[place]}, {side.name} moves from {display.number(largest['estimate'])} to"
            f" {display.number(largest['without'])}.",
        )


_CAUSES = [_estimand, _other_rows, _failures, _replaced_rows, _prior, _borrowing, _drift, _influential_unit]


def gaps_in_se(table: pd.DataFrame) -> pd.Series:
    """Return each row's distance from the first result that has its term, in that one's errors; of any estimand."""
    first = table.groupby(side_by_side.term_numbers(table))
    is_first = first.cumcount() == 0
    first_estimate, first_se = (first[column].transform("first", skipna=False) for column in ("estimate", "se"))
    return ((table["estimate"] - first_estimate) / first_se.where(first_se > 0)).mask(is_first)


def gaps_table(table: pd.DataFrame, results: dict[str, Result]) -> pd.DataFrame:
    """Return a row for each cause of each gap that matters, in a `table` from `side_by_side.line_up`."""
    evidence = {name: Evidence(name, result) for name, result in results.items()}
    key_columns = side_by_side.key_columns(table)
    table = table.assign(gap_in_se=gaps_in_se(table))
    found = []
    for _, rows in table.groupby(side_by_side.term_numbers(table.drop(columns="gap_in_se")), sort=False):
        first = rows.iloc[0]
        keys = {column: None if pd.isna(first[column]) else first[column] for column in key_columns}
        for _, row in rows[rows["gap_in_se"].abs() > TOLERATED_BIAS].iterrows():
            gap = row["estimate"] - first["estimate"]
            one = Side(evidence[first["method"]], keys, first["estimate"], first["estimand"], -gap)
            other = Side(evidence[row["method"]], keys, row["estimate"], row["estimand"], gap)
            causes = [cause for look in _CAUSES for pair in ((one, other), (other, one)) for cause in look(*pair)]
            for cause, words in causes or [NO_CAUSE]:
                found.append([*keys.values(), other.name, one.name, row["gap_in_se"], cause, words])
    return pd.DataFrame(found, columns=[*key_columns, *COLUMNS])
