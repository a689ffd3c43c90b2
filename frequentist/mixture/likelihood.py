"""The nonparametric likelihood of the mixture transformation model.

Its parameters are the coefficients and the values of H at the distinct event times. In those values the
information is tridiagonal, with a border for the coefficients.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from frequentist.arrays import Array, blocks, group_sum
from frequentist.mixture.laws import Law


@dataclass(frozen=True)
class Sample:
    """The data. Subgroup j's linear predictor is ``design @ maps[j] @ coefficients``, plus `offset` if given."""

    time: Array
    event: Array
    entry: Array | None
    membership: Array
    design: Array
    maps: Array
    laws: list[Law]
    offset: Array | None = None

    def take(self, rows: Array) -> "Sample":
        """Return these rows."""
        return replace(
            self,
            time=self.time[rows],
            event=self.event[rows],
            entry=None if self.entry is None else self.entry[rows],
            membership=self.membership[rows],
            design=self.design[rows],
            offset=None if self.offset is None else self.offset[rows],
        )


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood, its gradient, and the blocks of an information matrix."""

    value: float
    gradient: Array
    level_gradient: Array
    corner: Array
    border: Array
    diagonal: Array
    coupling: Array


@dataclass(frozen=True)
class Terms:
    """Rows that enter alike: events, censorings, or entries (which divide by survival, so `sign` is -1)."""

    rows: Array
    level: Array
    design: Array
    log_membership: Array
    offset: Array | float
    is_event: bool
    sign: float


class Likelihood:
    """Evaluates the likelihood in blocks of rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.event_times, self.ties = np.unique(sample.time[sample.event], return_counts=True)
        self.size = sample.maps.shape[2]
        kinds = [(sample.time, sample.event, True, 1.0), (sample.time, ~sample.event, False, 1.0)]
        if sample.entry is not None:
            kinds.append((sample.entry, np.ones(len(sample.time), bool), False, -1.0))
        self.terms = []
        for time, chosen, is_event, sign in kinds:
            # Before the first event H is minus infinity, and survival is 1.
            rows = np.flatnonzero(chosen & (time >= self.event_times[0]))
            rows = rows[np.argsort(time[rows], kind="stable")]
            for block in blocks(len(rows), 8 * (len(sample.laws) + self.size)):
                part = rows[block]
                level = np.searchsorted(self.event_times, time[part], side="right") - 1
                with np.errstate(divide="ignore"):
                    log_membership = np.ascontiguousarray(np.log(sample.membership[part]).T)
                offset = 0.0 if sample.offset is None else sample.offset[part].T
                self.terms.append(Terms(part, level, sample.design[part], log_membership, offset, is_event, sign))

    def subgroup_terms(self, terms: Terms, coefficients: Array, levels: Array) -> tuple[Array, ...]:
        """Return each row's log-likelihood; and by subgroup the posterior, predictor and two derivatives."""
        u = self.sample.maps @ coefficients @ terms.design.T + levels[terms.level] + terms.offset
        value, slope, bend = np.empty((3, *u.shape))
        for j, law in enumerate(self.sample.laws):
            value[j], slope[j], bend[j] = law.log_density(u[j]) if terms.is_event else law.log_survival(u[j])
        if len(u) == 1:
            return value[0], np.ones(u.shape), u, slope, bend
        value += terms.log_membership
        peak = value.max(axis=0)
        posterior = np.exp(value - peak)
        total = posterior.sum(axis=0)
        return peak + np.log(total), posterior / total, u, slope, bend

    def spread(self, terms: Terms, by_subgroup: Array) -> Array:
        """Return the sum over subgroups of a weight times that subgroup's design row."""
        return reduce(np.add, ((terms.design * w[:, None]) @ to for w, to in zip(by_subgroup, self.sample.maps)))

    def __call__(self, coefficients: Array, levels: Array, cautious: bool = False) -> Evaluation:
        """Evaluate. If `cautious`, leave out of the information whatever could make it indefinite."""
        p, k = self.size, len(levels)
        gaps = np.diff(levels)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            # A jump of exp(H), over exp(H), is 1 - exp(-gap).
            value = float(self.ties[1:] @ np.log(-np.expm1(-gaps)))
            rate = 1 / np.expm1(gaps)
            pull, coupling = self.ties[1:] * rate, self.ties[1:] * rate * (1 + rate)
            level_gradient = np.append(0.0, pull) - np.append(pull, 0.0)
        gradient, corner, border, diagonal = np.zeros(p), np.zeros((p, p)), np.zeros((k, p)), np.zeros(k)
        for terms in self.terms:
            row_value, posterior, _, slope, bend = self.subgroup_terms(terms, coefficients, levels)
            value += terms.sign * row_value.sum()
            weighted = posterior * slope
            level_score = weighted.sum(axis=0)
            gradient += terms.sign * np.einsum("jc,jcp->p", weighted @ terms.design, self.sample.maps)
            mixed = len(slope) > 1 and not cautious
            if cautious:
                curvature = posterior * (np.abs(bend) + 1e-3 * slope**2) * (terms.sign > 0)
            else:
                curvature = -terms.sign * (posterior * bend + (weighted * slope if mixed else 0.0))
            for weight, to in zip(curvature, self.sample.maps):
                corner += to.T @ (terms.design.T @ (terms.design * weight[:, None])) @ to
            row_diagonal, row_border = curvature.sum(axis=0), self.spread(terms, curvature)
            if mixed:
                scores = self.spread(terms, weighted)
                corner += terms.sign * scores.T @ scores
                row_border += terms.sign * scores * level_score[:, None]
                row_diagonal += terms.sign * level_score**2
            first, count = terms.level[0], terms.level[-1] - terms.level[0] + 1
            span, local = slice(first, first + count), terms.level - first
            level_gradient[span] += terms.sign * np.bincount(local, level_score)
            diagonal[span] += np.bincount(local, row_diagonal)
            border[span] += group_sum(row_border, local, count)
        return Evaluation(value, gradient, level_gradient, corner, border, diagonal, coupling)
