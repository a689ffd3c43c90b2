"""The posterior's likelihood given the effects, written once for PyTensor, NumPy and JAX.

It is that of `frequentist.joint`, with a spline for the baseline hazard of each cause and stratum:

    lambda_cs(t) = sum_k slopes[c * strata + s, k] M_k(t).

Here alone, t may be the time since the present state was entered.

Within a spell of follow-up the rest of the hazard, exp{g_c(t)}, is interpolated at a few time nodes, and the product is
integrated exactly. So the baseline's knots cost no nodes.

The effects b are standardised, and are (effects, subjects, nodes). The sampler has one node, and a quadrature has many.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations
from bayesclust.data.formula.time_varying import RANK_POINTS
from bayesclust.joint.data.coarse_times import LastIntervals, log_mean_survival, survived_spans
from frequentist.arrays import Array, Span, group_sum
from frequentist.joint.cohort import AssociationDesign, Cohort
from frequentist.joint.families import Family
from frequentist.joint.families.canonical import Normal
from frequentist.joint.parameters import MarkerSpans
from frequentist.joint.visits import Visits
from frequentist.numerics.quadrature import lagrange_basis, unit_gauss
from frequentist.numerics.splines import monotone_basis
from frequentist.outcome import Outcome


def pieces_of(cohort: Cohort, starts: Array, stops: Array, n_nodes: int) -> list[tuple[Array, Array]]:
    """Return the starts and the stops of the pieces of some spans, each of which is to have time nodes of its own.

    A ``tv()`` term has kinks at the events' quantiles, so the spans are cut there. Many pieces then have no width. A
    span with a single node is too short to be cut.
    """
    if not cohort.has_time_varying_terms or n_nodes == 1:
        return [(starts, stops)]
    cuts = np.quantile(cohort.outcome.event_times, np.linspace(0, 1, RANK_POINTS), method="nearest")
    return list(itertools.pairwise([starts, *(np.clip(cut, starts, stops) for cut in cuts), stops]))


def _numbers(span: Span) -> range:
    """Return a span in a form that can be part of a compiled model's key."""
    return range(span.start, span.stop)


def _share(vector: Tensor, numbers: range) -> Tensor:
    return vector[numbers.start : numbers.stop]


@dataclass(frozen=True, kw_only=True)
class LinearPredictor:
    """A linear function of one marker's coefficients and effects, at some places: constant + beta'fixed + b'random.

    Attributes
    ----------
    constant, fixed, random : (*places), (fixed, *places), (effects, *places)
        The last axis of the places is that of visits or of spells.
    of_beta, of_effects
        Which of all the coefficients and effects it depends on.
    """

    constant: Array
    fixed: Array
    random: Array
    of_beta: range
    of_effects: range

    @classmethod
    def of(cls, constant: Array, fixed: Array, random: Array, spans: MarkerSpans) -> "LinearPredictor":
        """Build the predictor from designs that are (all places, columns)."""
        if not fixed.any():
            # A shared effect has no fixed part, and the graph need not multiply by zeros.
            fixed = fixed[:, :0]
        used = np.flatnonzero(random.any(axis=0))
        effects = slice(used.min(), used.max() + 1) if len(used) else slice(0, 0)
        random = random[:, effects]
        return cls(
            constant=constant,
            fixed=np.ascontiguousarray(fixed.T).reshape(fixed.shape[1], *constant.shape),
            random=np.ascontiguousarray(random.T).reshape(random.shape[1], *constant.shape),
            of_beta=_numbers(spans.beta)[: fixed.shape[1]],
            of_effects=_numbers(spans.effects)[effects],
        )

    def at(self, beta: Tensor, effects: Tensor, subject: Tensor) -> Tensor:
        """Return (*places, nodes), given the `subject` at each place along the last axis."""
        at_zero = self.constant
        if self.of_beta:
            at_zero = at_zero + (_share(beta, self.of_beta)[:, *[None] * at_zero.ndim] * self.fixed).sum(axis=0)
        total = at_zero[..., None]
        for column, effect in enumerate(self.of_effects):
            total = total + self.random[column][..., None] * effects[effect][subject]
        return total


@dataclass(frozen=True, kw_only=True)
class MarkerSubmodel:
    """One marker's visits. `subject`, `values` and `trials` are (visits,)."""

    family: Family
    subject: Array
    values: Array
    trials: Array
    predictor: LinearPredictor
    of_phi: range

    @staticmethod
    def of(visits: Visits, spans: MarkerSpans) -> "MarkerSubmodel":
        """Return the visits as a graph reads them."""
        offset = np.zeros(len(visits)) if visits.offset is None else visits.offset
        return (NormalMarkerSubmodel if isinstance(visits.family, Normal) else MarkerSubmodel)(
            family=visits.family,
            subject=visits.subject,
            values=visits.values,
            trials=visits.trials,
            predictor=LinearPredictor.of(offset, visits.fixed, visits.random, spans),
            of_phi=_numbers(spans.phi),
        )

    def eta(self, values: Values, effects: Tensor) -> Tensor:
        """Return the linear predictors: (visits, nodes)."""
        return self.predictor.at(values.get("beta"), effects, self.subject)

    def phi(self, values: Values) -> Tensor:
        """Return the family's own parameters."""
        return _share(values["phi"], self.of_phi) if self.of_phi else np.zeros(0)

    def log_densities(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """Return the log density of each standardised value: (visits, nodes)."""
        eta = self.eta(values, effects)
        return self.family.log_density(ops, self.values[:, None], self.trials[:, None], eta, self.phi(values))

    def by_subject(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """Sum the log densities within subjects, on NumPy or JAX: (subjects, nodes)."""
        return ops.group_sum(self.log_densities(ops, values, effects), self.subject, effects.shape[1])


class NormalMarkerSubmodel(MarkerSubmodel):
    """A marker whose log density is quadratic in the effects, so that its visits need be read at only one node."""

    def by_subject(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """With d the step from the first node, and e the residuals there, add (d'Z'e - d'Z'Z d / 2) / variance."""
        first = effects[:, :, :1]
        n_subjects = effects.shape[1]
        random = self.predictor.random.T
        residuals = self.values[:, None] - self.eta(values, first)
        with_residuals = ops.group_sum(random * residuals, self.subject, n_subjects)
        products = group_sum(random[:, :, None] * random[:, None], self.subject, n_subjects)
        steps = list(_share(effects - first, self.predictor.of_effects))
        gain = 0.0
        for row, step in enumerate(steps):
            curved = sum(products[:, row, column, None] * other for column, other in enumerate(steps))
            gain = gain + step * (with_residuals[:, row, None] - curved / 2)
        return super().by_subject(ops, values, first) + gain * ops.xp.exp(-2 * self.phi(values)[0])


@dataclass(frozen=True, kw_only=True)
class InTime:
    """A coefficient that changes with time: some `numbers` of gamma or alpha, times `columns` (those, *places)."""

    numbers: range
    columns: Array

    def at(self, coefficients: Tensor) -> Tensor:
        """From all of gamma or alpha, (causes, terms), return (causes, time nodes, spells, 1)."""
        own = coefficients[:, self.numbers.start : self.numbers.stop]
        flat = own @ self.columns.reshape((len(self.numbers), -1))
        return flat.reshape((flat.shape[0], self.columns.shape[1], self.columns.shape[2], 1))


@dataclass(frozen=True, kw_only=True)
class Spells:
    """Spans of time, each within one row of follow-up, with their time nodes.

    Attributes
    ----------
    subject, stratum, offset : (spells,)
    covariates : (covariates, spells)
        Those of a ``tv()`` term are zero here, and are in `covariates_in_time`.
    splines : (splines, time nodes, spells)
        What each slope adds to the baseline's weight on a node.
    associations
        Each f, at the places (time nodes, spells). One inside ``tv()`` is here once, and the `alphas_in_time` are the
        coefficients of the last few.
    is_at_risk : (causes, 1, spells) or None
        With several states, 1 for the moves out of each spell's own.
    """

    subject: Array
    stratum: Array
    offset: Array
    covariates: Array
    splines: Array
    associations: tuple[LinearPredictor, ...]
    covariates_in_time: tuple[InTime, ...]
    alphas_in_time: tuple[InTime, ...]
    n_causes: int
    n_strata: int
    n_splines: int
    is_at_risk: Array | None = None

    @classmethod
    def between(cls, cohort: Cohort, rows: Array, starts: Array, stops: Array, knots: Array, n_nodes: int) -> "Spells":
        """Return spells in these `rows`, whose weights integrate the hazard from their `starts` to their `stops`."""
        pieces = pieces_of(cohort, starts, stops, n_nodes)
        clock_start = cohort.clock_start[rows]
        by_piece = [_spline_exposure(knots, start - clock_start, stop - clock_start, n_nodes) for start, stop in pieces]
        splines = np.concatenate(by_piece, axis=1)
        spells = cls._of(cohort, rows, np.vstack([node_times(*piece, n_nodes) for piece in pieces]), splines)
        if cohort.origin is None:
            return spells
        return replace(spells, is_at_risk=np.ascontiguousarray(cohort.is_at_risk[rows].T[:, None], float))

    @classmethod
    def at(cls, cohort: Cohort, rows: Array, times: Array, knots: Array) -> "Spells":
        """Return instants in these `rows`. Each has one node, whose weight is the baseline hazard."""
        return cls._of(cohort, rows, times[None], monotone_basis(knots, times - cohort.clock_start[rows])[1][:, None])

    @classmethod
    def _of(cls, cohort: Cohort, rows: Array, times: Array, splines: Array) -> "Spells":
        def linear(design: AssociationDesign) -> LinearPredictor:
            spans = cohort.layout.markers[design.marker]
            return LinearPredictor.of(design.constant.reshape(times.shape), design.fixed, design.random, spans)

        designs = cohort.associations.designs(np.tile(cohort.source_row[rows], len(times)), times.ravel())
        timed = cohort.associations.time_varying
        repeated = {number for term in timed for number in term.columns[1:]}
        covariates = cohort.covariates[rows]
        covariates_in_time = []
        for term in cohort.time_varying:
            covariates_in_time.append(_in_time(term.columns, covariates[:, term.columns] * term.at(times)))
            covariates[:, term.columns] = 0.0
        return cls(
            subject=cohort.row_subject[rows],
            stratum=cohort.stratum[rows],
            offset=cohort.offset[rows],
            covariates=np.ascontiguousarray(covariates.T),
            splines=np.ascontiguousarray(splines.T),
            associations=tuple(linear(design) for number, design in enumerate(designs) if number not in repeated),
            covariates_in_time=tuple(covariates_in_time),
            alphas_in_time=tuple(_in_time(term.columns, term.at(times)) for term in timed),
            n_causes=cohort.n_causes,
            n_strata=cohort.n_strata,
            n_splines=splines.shape[2],
        )

    def baseline(self, slopes: Tensor) -> Tensor:
        """Return the baseline's weight on each node: (causes, time nodes, spells)."""
        weights = self._baseline_of_every_cause(slopes)
        return weights if self.is_at_risk is None else weights * self.is_at_risk

    def _baseline_of_every_cause(self, slopes: Tensor) -> Tensor:
        if self.n_strata == 1:
            # One product of matrices is much faster than picking each spell's stratum.
            flat = slopes @ self.splines.reshape((self.n_splines, -1))
            return flat.reshape((self.n_causes, self.splines.shape[1], self.splines.shape[2]))
        by_stratum = slopes.reshape((self.n_causes, self.n_strata, self.n_splines)).transpose(0, 2, 1)
        return (by_stratum[:, :, self.stratum][:, :, None] * self.splines[None]).sum(axis=1)

    def _alphas(self, values: Values) -> list[Tensor]:
        """Return each association's coefficient, which broadcasts to (causes, time nodes, spells, 1)."""
        n_constant = len(self.associations) - len(self.alphas_in_time)
        constant = [values["alpha"][:, number][:, None, None, None] for number in range(n_constant)]
        return constant + [own.at(values["alpha"]) for own in self.alphas_in_time]

    def log_relative_hazard(self, values: Values, effects: Tensor) -> Tensor:
        """Return g, which broadcasts to (causes, time nodes, spells, nodes)."""
        of_rows = self.offset[None]
        if "gamma" in values:
            of_rows = of_rows + values["gamma"] @ self.covariates
        total = of_rows[:, None, :, None]
        for own in self.covariates_in_time:
            total = total + own.at(values["gamma"])
        for alpha, association in zip(self._alphas(values), self.associations):
            total = total + alpha * association.at(values.get("beta"), effects, self.subject)[None]
        return total

    def loadings(self, ops: Operations, values: Values, directions: Tensor) -> Tensor:
        """Return the change in g along each of the `directions` (effects, k) of b: (causes, time nodes, spells, k)."""
        total = 0.0
        for alpha, association in zip(self._alphas(values), self.associations):
            change = ops.xp.tensordot(association.random, _share(directions, association.of_effects), (0, 0))
            total = total + alpha * change[None]
        return total

    def cumulative_hazard(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """Return (causes, spells, nodes). With no associations the last axis has one node."""
        relative_hazard = ops.xp.exp(self.log_relative_hazard(values, effects))
        # Negative interpolation weights can make a huge hazard negative. Take its size, as clipping would give zero.
        return ops.xp.abs((self.baseline(values["slopes"])[..., None] * relative_hazard).sum(axis=1))


def _in_time(numbers: range, columns: Array) -> InTime:
    return InTime(numbers=numbers, columns=np.ascontiguousarray(np.moveaxis(columns, -1, 0)))


def baseline_spline_knots(outcome: Outcome, n_splines: int) -> Array:
    """Return knots at 0, at quantiles of the event times, and at the end of follow-up."""
    shares = np.linspace(0, 1, n_splines - 1)[1:-1]
    inner = np.quantile(outcome.event_times, shares)
    return np.unique([0.0, *inner, outcome.time.max()])


def _spline_exposure(knots: Array, starts: Array, stops: Array, n_time_nodes: int) -> Array:
    """Return the integral, over each span, of M_k(t) times the polynomial of each of its time nodes.

    The result is (spans, time nodes, splines). Between knots the integrand is a polynomial, so Gauss's rule is exact.
    """
    unit_nodes, unit_weights = unit_gauss(n_time_nodes // 2 + 2)
    origin = starts[:, None]
    # A subject who is followed for no time at all has no exposure, and must not divide by zero.
    length = np.maximum(stops[:, None] - origin, 1e-300)
    exposure = np.zeros((len(origin), n_time_nodes, len(knots) + 1))
    for left, right in itertools.pairwise(knots):
        start = np.clip(starts, left, right)[:, None]
        width = np.clip(stops, left, right)[:, None] - start
        times = start + width * unit_nodes
        _, splines = monotone_basis(knots, times.ravel())
        weighted_splines = splines.reshape(*times.shape, len(knots) + 1) * (width * unit_weights)[:, :, None]
        polynomials = lagrange_basis(np.clip((times - origin) / length, 0.0, 1.0), n_time_nodes)
        exposure += polynomials.swapaxes(1, 2) @ weighted_splines
    return exposure


def node_times(starts: Array, stops: Array, n_nodes: int) -> Array:
    """Return Gauss's nodes within each span: (time nodes, spans)."""
    return starts + unit_gauss(n_nodes)[0][:, None] * (stops - starts)


@dataclass(frozen=True, kw_only=True)
class SurvivalSubmodel:
    """The survival likelihood: `rows` from time 0, and `events`, whose causes `is_cause` (causes, events) marks.

    If `events_are_intervals`, each is a spell with one node, which the rows stop short of. See `coarse_times`.
    `n_subjects` is an array, so that one compiled model may serve cohorts of any size.
    """

    rows: Spells
    events: Spells
    is_cause: Array
    n_subjects: Array
    events_are_intervals: bool

    @classmethod
    def of(
        cls, cohort: Cohort, knots: Array, n_time_nodes: int, intervals: LastIntervals | None = None
    ) -> "SurvivalSubmodel":
        """Return the cohort's follow-up, for a baseline with these `knots`."""
        outcome = cohort.outcome
        causes = np.arange(1, cohort.n_causes + 1)
        ended = np.flatnonzero(outcome.event)
        if intervals is None:
            events = Spells.at(cohort, ended, outcome.event_times, knots)
        else:
            events = Spells.between(cohort, ended, intervals.lower, intervals.upper, knots, n_nodes=1)
        starts, stops = survived_spans(outcome, intervals)
        return cls(
            rows=Spells.between(cohort, np.arange(len(outcome)), starts, stops, knots, n_time_nodes),
            events=events,
            events_are_intervals=intervals is not None,
            is_cause=(outcome.cause[outcome.event] == causes[:, None]).astype(float),
            n_subjects=np.array(cohort.n_subjects),
        )

    def log_hazard_at_events(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """Return (causes, events, nodes or 1). For an interval, that is the log of its cumulative hazard."""
        log_baseline = ops.xp.log(self.events.baseline(values["slopes"]))
        return (log_baseline[..., None] + self.events.log_relative_hazard(values, effects))[:, 0]

    def log_likelihood(self, ops: Operations, values: Values, effects: Tensor) -> Tensor:
        """Return each subject's log hazard at their events, less their cumulative hazard: (subjects, nodes or 1)."""
        events = self.events
        log_hazard = self.log_hazard_at_events(ops, values, effects)
        at_events = (self.is_cause[..., None] * log_hazard).sum(axis=0)
        if self.events_are_intervals:
            at_events = at_events + log_mean_survival(ops, ops.xp.exp(log_hazard).sum(axis=0))
        cumulative = self.rows.cumulative_hazard(ops, values, effects).sum(axis=0)
        of_events = ops.group_sum(at_events, events.subject, self.n_subjects)
        return of_events - ops.group_sum(cumulative, self.rows.subject, self.n_subjects)


def given_effects(
    ops: Operations, markers: tuple[MarkerSubmodel, ...], follow_up: SurvivalSubmodel, values: Values, effects: Tensor
) -> Tensor:
    """Return the log density of each subject's standardised values and follow-up from time 0: (subjects, nodes)."""
    total = follow_up.log_likelihood(ops, values, effects)
    for marker in markers:
        total = total + marker.by_subject(ops, values, effects)
    return total


def components(ops: Operations, values: Values, n_effects: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the law of u = L^-1 b as a mixture of normals. A normal law has one component.

    That is the log weights (components,), the centres (effects, components), and the Cholesky factor within them.
    """
    identity = np.eye(n_effects)
    if "dp_sd" not in values:
        return np.zeros(1), np.zeros((n_effects, 1)), identity
    # The offset keeps the logarithm of an empty component finite.
    log_weights = ops.xp.log(values["dp_weights"] + 1e-200)
    if "dp_centres" in values:
        return log_weights, values["dp_centres"].T, values["dp_root"]
    first = identity[:, :1]
    return log_weights, first * values["dp_means"][None, :], identity + (values["dp_sd"] - 1) * (first @ first.T)
