"""The mixture transformation model's PyMC counterpart: its data, and data sets drawn from it.

`likelihood.py` states the model, and `graph_priors.py` its priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.counterpart import KeptDraws, Start, Values
from bayesclust.bayes.grid import GridCounterpart, draw_nodes
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pt
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from bayesclust.mixture.posterior import graph_priors, likelihood
from bayesclust.mixture.posterior.graph_priors import MixtureTerms, PriorScale
from bayesclust.mixture.posterior.law_graphs import law_graph
from bayesclust.mixture.posterior.likelihood import CauseCopies, Contribution, MixtureData, Rows, Subjects
from bayesclust.mixture.predict.coefficients import coefficient_keys
from bayesclust.results.quantity import join_keys, key_frame
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.survival.histories import is_first_row, subjects_of

# Number of extra starting points for the NPMLE that gives the chains' initial values.
EXTRA_STARTS = 2
# Grid of error values used to invert a law's survival function by interpolation.
ERROR_GRID = np.sinh(np.linspace(-12, 12, 6001))


class MixtureCounterpart(GridCounterpart[MixtureData]):
    """The PyMC model of a `MixtureTransformation`. With no families, each subject is a cluster of its own.

    The observed variable holds each subject's first spell, since only that is simulated. Its log density is that of the
    whole history. A `scale` from other data keeps the priors as they were there, as simulation-based calibration needs.
    """

    title = "MixtureOnset"
    encoding: MixtureEncoding

    def __init__(self, encoding: MixtureEncoding, assumptions: Assumptions, scale: PriorScale | None = None) -> None:
        super().__init__(encoding, assumptions)
        self.scale = scale or PriorScale.of(encoding, self.priors)
        self.unit = _unit_name(encoding)
        self._units = units_of_posterior(encoding.outcome, assumptions)
        self.extras = self.scale.splines.as_extras()
        self._terms = MixtureTerms.of(encoding, assumptions, self.scale)
        self._first_spells = np.flatnonzero(is_first_row(encoding.outcome))
        self._first_sample = encoding.sample.take(self._first_spells)
        # The grid must resolve the narrowest law, and the largest family's likelihood, which narrows with its size.
        largest_size = np.bincount(encoding.unit_of_row).max()
        self.resolution = graph_priors.spreads(encoding).min() * min(0.45, 1.2 / np.sqrt(largest_size))
        self.data = self._graph_data()

    def _graph_data(self) -> MixtureData:
        encoding = self.encoding
        recorded = encoding.outcome if self._units is None else self._units.as_intervals(encoding.outcome)
        sample = replace(encoding.sample, outcome=recorded).stacked()
        outcome = sample.outcome
        cluster = encoding.unit_of_stacked
        n_clusters = cluster.max() + 1
        splines = self.scale.splines
        log_membership = np.log(np.maximum(sample.membership.T, 1e-300))
        subject = subjects_of(outcome)
        _, row_of_subject = np.unique(subject, return_index=True)
        has_subjects = len(row_of_subject) < len(sample)

        def rows(factor: Contribution, time: Array, chosen: Array) -> Rows:
            return Rows(
                factor=factor,
                basis=splines.values(time[chosen]),
                design=sample.design[chosen],
                offset=None if sample.offset is None else sample.expected_offset()[chosen],
                baseline=sample.baseline[chosen] if sample.n_baselines > 1 else None,
                cause=None if sample.cause_index is None else sample.cause_index[chosen],
                subject=subject[chosen] if has_subjects else None,
                cluster=cluster[chosen],
                log_membership=log_membership[:, chosen],
            )

        is_first = np.tile(is_first_row(encoding.outcome), sample.n_causes)
        # Every cause's copy of a row whose event lies in an interval is at risk for a part of that.
        between = np.tile(recorded.is_interval, sample.n_causes)
        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        plain_factors: list[tuple[Contribution, Array, Array]] = [
            ("density", outcome.time, outcome.is_exact),
            ("survival", outcome.time, outcome.censored & ~between & (outcome.time > 0)),
            ("inverse survival", outcome.start, ~is_first),
        ]
        outcomes = [rows(factor, time, chosen) for factor, time, chosen in plain_factors if chosen.any()]
        if outcome.has_intervals:
            upper = np.tile(recorded.upper, sample.n_causes)
            has_left_end = outcome.lower[between] > 0
            left_basis = splines.values(np.where(has_left_end, outcome.lower[between], upper[between]))
            falls = rows("interval", upper, between)
            if sample.n_causes > 1:
                n_events = recorded.is_interval.sum()
                copies = CauseCopies(
                    event=np.tile(np.arange(n_events), sample.n_causes),
                    is_own=outcome.event[between].astype(float),
                    n_events=np.array(n_events),
                )
                falls = replace(falls, copies=copies)
            outcomes.append(replace(falls, left_basis=left_basis, has_left_end=has_left_end.astype(float)))
        enters_late = is_first & (outcome.start > 0)
        exact_times = outcome.time[outcome.is_exact]
        # The graph's densities are of log time. This turns each cluster's into one of time.
        log_constant = -np.bincount(cluster[outcome.is_exact], np.log(exact_times), n_clusters).astype(float)
        if self._units is not None:
            # Probability per unit of time is a density too, so LOO can compare this with a posterior of exact times.
            lengths = (outcome.upper - outcome.lower)[outcome.is_interval]
            log_constant -= np.bincount(cluster[outcome.is_interval], np.log(lengths), n_clusters)
        subjects = Subjects(
            cluster=cluster[row_of_subject],
            log_membership=log_membership[:, row_of_subject],
            n_subjects=np.array(len(row_of_subject)),
        )
        return MixtureData(
            observed=as_observed(self._first_sample.outcome),
            log_constant=log_constant,
            nodes=self.nodes_for(),
            outcomes=tuple(outcomes),
            entries=rows("survival", outcome.start, enters_late) if enters_late.any() else None,
            subjects=subjects if has_subjects else None,
            event_basis_derivatives=splines.derivatives(exact_times) if len(exact_times) else None,
            laws=tuple(law_graph(law) for law in sample.laws),
            maps=sample.maps,
            n_clusters=np.array(n_clusters),
            n_coefficients=sample.n_coefficients,
            prior=self._terms.for_graph(self.scale),
        )

    @classmethod
    def build(cls, data: MixtureData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        return graph_priors.add_priors(data.prior, priors, effects)

    @classmethod
    def log_likelihood(cls, ops: Operations, data: MixtureData, values: Values) -> Tensor:
        """Return each cluster's, or row's, log density on the scale of time."""
        return likelihood.cluster_log_likelihood(ops, data, values) + data.log_constant

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the linear terms' coefficients, and the family effect's sd and loadings."""
        linear = [place for place, own in enumerate(self._terms.coefficients.targets) if own.kind != "smooth"]
        keys = [coefficient_keys(self.encoding).iloc[linear]]
        parts = [self.encoding.transform[linear] @ values["coefficients"] if linear else pt.zeros(0)]
        if self.effects:
            causes = self.encoding.cause_keys
            terms = [f"sd({INTERCEPT})", *(LOADING for _ in causes[1:])]
            keys.append(key_frame({"cause": causes, "term": terms}))
            parts += [values["root"][0, 0], values.get("loadings", pt.zeros(0))]
        return join_keys(keys), pt.concatenate(parts)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        return self._terms.rows(self.scale, self.assumptions)

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.coefficients]

    def start(self) -> Start:
        """Begin at the coefficients of the fit to the first spells, if that finds any."""
        terms = self._terms.coefficients
        coefficients = np.zeros(len(terms.targets))
        if len(coefficients) and self._first_sample.outcome.event.any() and len(self.encoding.steps):
            with np.errstate(all="ignore"):
                estimate = npmle.maximum(npmle.likelihood_of(self._first_sample.stacked()), EXTRA_STARTS)
            if estimate.is_finite_maximum:
                coefficients = estimate.parameters.coefficients
        values = {"standard_coefficients": coefficients / terms.sd} | terms.named_values(terms.to_user @ coefficients)
        if self._terms.sd is not None:
            values[self._terms.sd.name] = np.full(1, self.scale.spread / 2)
        return Start(values, terms.named_values(terms.default_sd()))

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws, whose coefficients are in the fit's coordinates already."""
        no_coefficients = np.zeros((len(kept["slopes"]), 0))
        return {"coefficients": no_coefficients} | kept

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Return the parameters as they are."""
        return dict(parameters)

    def effects_given_outcomes(self, draw: Values) -> tuple[list[str], Array, Array]:
        """Return each family's effect, on the first cause."""
        effects, _ = likelihood.family_effects(NUMBERS, self.data, draw)
        weights = softmax(likelihood.log_mass_of_outcomes(NUMBERS, self.data, draw), axis=1)
        return [INTERCEPT], effects[:1, :, None], weights

    def log_mass_given_entry(self, draw: Values) -> Array | None:
        """Return each family's mass at each node, times the chance that all its members entered."""
        entries = self.data.entries
        return None if entries is None else likelihood.log_mass_of_entries(NUMBERS, self.data, entries, draw)

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the largest of the causes' loadings."""
        sd = super().grid_sd(kept)
        return np.maximum(sd, np.abs(kept["loadings"]).max(axis=1)) if "loadings" in kept else sd

    @property
    def unit_of_observed(self) -> Array:
        """The unit of each subject's first spell."""
        return self.encoding.unit_of_row[self._first_spells]

    @cached_property
    def censoring(self) -> Censoring:
        """The censoring distribution of the first spells."""
        return Censoring(self._first_sample.outcome)

    @cached_property
    def _cumulative_hazards(self) -> list[Array]:
        """Each subgroup's cumulative hazard, -log S, on the `ERROR_GRID`, forced to be non-decreasing."""
        laws = self.encoding.sample.laws
        return [np.maximum.accumulate(np.minimum(-law.log_survival(ERROR_GRID).value, 1e300)) for law in laws]

    @cached_property
    def _entry_basis(self) -> Array:
        return self.scale.splines.values_on_mesh(self._first_sample.outcome.start)

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw each family's effect, each subject's subgroup and then their error, all given that they entered.

        Each cause has an error of its own, and the one that comes first is the event.
        """
        data = self.data
        sample = self._first_sample
        effects, weights = likelihood.family_effects(NUMBERS, data, values)
        weights = np.broadcast_to(weights, (int(data.n_clusters), len(weights)))
        if data.entries is not None:
            weights = softmax(likelihood.log_mass_of_entries(NUMBERS, data, data.entries, values), axis=1)
        effect = effects[:, draw_nodes(weights, rng)[self.unit_of_observed]]

        # The slopes are (causes, rows, splines), and the level and the hazard are (causes, subgroups, rows).
        baseline = sample.n_strata * np.arange(sample.n_causes)[:, None] + sample.baseline
        slopes = np.atleast_2d(values["slopes"])[baseline]
        coefficients = values.get("coefficients", np.zeros(0)).reshape(sample.n_causes, sample.n_coefficients)
        known = np.atleast_1d(values["intercept"])[baseline] + effect + sample.expected_offset()
        level = known[:, None] + np.einsum("jcp,kp->kjc", sample.maps, coefficients) @ sample.design.T
        at_entry = level + (self._entry_basis * slopes).sum(axis=2)[:, None]
        hazards = self._cumulative_hazards
        hazard_at_entry = np.stack(
            [np.interp(at_entry[:, j], ERROR_GRID, hazard) for j, hazard in enumerate(hazards)], axis=1
        )
        hazard_at_entry[:, :, sample.outcome.start == 0] = 0.0
        subgroup = draw_nodes(softmax(np.log(sample.membership + 1e-300) - hazard_at_entry.sum(axis=0).T, axis=1), rng)

        rows = np.arange(len(sample))
        reached = hazard_at_entry[:, subgroup, rows] + rng.standard_exponential((sample.n_causes, len(rows)))
        errors = np.stack([np.interp(reached, hazard, ERROR_GRID) for hazard in hazards], axis=1)
        rises = (errors - level)[:, subgroup, rows]
        times = np.array([self.scale.splines.times_reaching(*of_cause) for of_cause in zip(slopes, rises)])
        first = np.maximum(times.min(axis=0), sample.outcome.start)
        return Events(first if self._units is None else self._units.around(first)[1], 1 + times.argmin(axis=0))


def _unit_name(encoding: MixtureEncoding) -> str:
    """Return what each pointwise log-likelihood is of."""
    if encoding.specification.cluster_column is not None:
        return "cluster"
    return "row" if encoding.histories is None else "subject"
