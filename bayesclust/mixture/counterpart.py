"""The mixture transformation model's PyMC counterpart: its data, and data sets drawn from it.

`likelihood.py` states the model, and `graph_priors.py` its priors.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.bayes.counterpart import KeptDraws, Start, Values
from bayesclust.bayes.grid import GridCounterpart, draw_nodes
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pt
from bayesclust.mixture import contrasts, graph_priors, likelihood
from bayesclust.mixture.encoding import INTERCEPT, MixtureEncoding
from bayesclust.mixture.graph_priors import MixtureTerms, TimeScale
from bayesclust.mixture.law_graphs import law_graph
from bayesclust.mixture.likelihood import MixtureData, Rows, Subjects
from bayesclust.results.quantity import join_keys
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.likelihood import Likelihood
from frequentist.survival.histories import is_first_row, subjects_of

# The fit from which the chains start tries so many other starts of its own.
EXTRA_STARTS = 2
# A law's survival function is inverted between these values of its error.
ERROR_MESH = np.sinh(np.linspace(-12, 12, 6001))


class MixtureCounterpart(GridCounterpart[MixtureData]):
    """The PyMC model of a `MixtureTransformation`. With no families, each subject is a cluster of its own.

    The observed variable holds each subject's first spell, which is all that a draw gives. Its density is that of the
    whole history. A `scale` from other data keeps the priors as they were there, as a check by simulation needs.
    """

    title = "MixtureOnset"
    encoding: MixtureEncoding

    def __init__(self, encoding: MixtureEncoding, assumptions: Assumptions, scale: TimeScale | None = None) -> None:
        super().__init__(encoding, assumptions)
        self.scale = scale or TimeScale.of(encoding, self.priors)
        self.unit = _unit_name(encoding)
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
        sample = encoding.sample
        outcome = encoding.outcome
        cluster = encoding.unit_of_row
        n_clusters = cluster.max() + 1
        splines = self.scale.splines
        log_membership = np.log(np.maximum(sample.membership.T, 1e-300))

        def rows(time: Array, chosen: Array, are_events: bool) -> Rows:
            return Rows(
                are_events=are_events,
                basis=splines.values(time[chosen]),
                design=sample.design[chosen],
                cluster=cluster[chosen],
                log_membership=log_membership[:, chosen],
            )

        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        is_censored = outcome.censored & (outcome.time > 0)
        is_first = is_first_row(outcome)
        enters_late = is_first & (outcome.start > 0)

        subjects = None
        if encoding.has_several_spells:
            subject = subjects_of(outcome)
            _, row_of_subject = np.unique(subject, return_index=True)
            subjects = Subjects(
                restarts=rows(outcome.start, ~is_first, are_events=False),
                of_events=subject[outcome.event],
                of_censorings=subject[is_censored] if is_censored.any() else None,
                of_restarts=subject[~is_first],
                cluster=cluster[row_of_subject],
                log_membership=log_membership[:, row_of_subject],
                n_subjects=np.array(len(row_of_subject)),
            )

        return MixtureData(
            observed=as_observed(self._first_sample.outcome),
            # The graph's densities are of log time. This turns each cluster's into one of time.
            log_constant=-np.bincount(cluster[outcome.event], np.log(outcome.event_times), n_clusters),
            nodes=self.nodes_for(),
            events=rows(outcome.time, outcome.event, are_events=True),
            censorings=rows(outcome.time, is_censored, are_events=False) if is_censored.any() else None,
            entries=rows(outcome.start, enters_late, are_events=False) if enters_late.any() else None,
            subjects=subjects,
            event_basis_derivatives=splines.derivatives(outcome.event_times),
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
        """Return the linear terms' coefficients, and the family effect's sd."""
        linear = [place for place, own in enumerate(self._terms.coefficients.targets) if own.kind != "smooth"]
        keys = [contrasts.coefficient_keys(self.encoding).iloc[linear]]
        parts = [self.encoding.transform[linear] @ values["coefficients"] if linear else pt.zeros(0)]
        if self.effects:
            keys.append(pd.DataFrame({"term": [f"sd({INTERCEPT})"]}))
            parts.append(values["root"][0, 0])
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
        if len(coefficients) and self._first_sample.outcome.event.any():
            with np.errstate(all="ignore"):
                estimate = npmle.maximum(Likelihood(self._first_sample), EXTRA_STARTS)
            if estimate.converged and not estimate.diverging.any():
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
        """Return each family's effect."""
        effects, _ = likelihood.family_effects(NUMBERS, self.data, draw)
        weights = softmax(likelihood.log_mass_of_outcomes(NUMBERS, self.data, draw), axis=1)
        return [INTERCEPT], effects[None, :, None], weights

    @property
    def unit_of_observed(self) -> Array:
        """The unit of each subject's first spell."""
        return self.encoding.unit_of_row[self._first_spells]

    @cached_property
    def censoring(self) -> Censoring:
        """That of the first spells."""
        return Censoring(self._first_sample.outcome)

    @cached_property
    def _cumulative_hazards(self) -> list[Array]:
        """Minus each subgroup's log S at the `ERROR_MESH`, which never falls."""
        laws = self.encoding.sample.laws
        return [np.maximum.accumulate(np.minimum(-law.log_survival(ERROR_MESH).value, 1e300)) for law in laws]

    @cached_property
    def _entry_basis(self) -> Array:
        return self.scale.splines.values_on_mesh(self._first_sample.outcome.start)

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw each family's effect, each subject's subgroup and then their error, all given that they entered."""
        data = self.data
        sample = self._first_sample
        effects, weights = likelihood.family_effects(NUMBERS, data, values)
        weights = np.broadcast_to(weights, (int(data.n_clusters), len(weights)))
        if data.entries is not None:
            weights = softmax(likelihood.log_mass_of_entries(NUMBERS, data, data.entries, values), axis=1)
        effect = effects[draw_nodes(weights, rng)][self.unit_of_observed]

        # Both are (rows, subgroups).
        coefficients = values.get("coefficients", np.zeros(0))
        level = (values["intercept"] + effect)[:, None] + sample.design @ (sample.maps @ coefficients).T
        at_entry = level + (self._entry_basis @ values["slopes"])[:, None]
        hazards = self._cumulative_hazards
        borne = np.column_stack([np.interp(own, ERROR_MESH, hazard) for own, hazard in zip(at_entry.T, hazards)])
        borne[sample.outcome.start == 0] = 0.0
        subgroup = draw_nodes(softmax(np.log(sample.membership + 1e-300) - borne, axis=1), rng)

        rows = np.arange(len(sample))
        reached = borne[rows, subgroup] + rng.standard_exponential(len(rows))
        errors = np.column_stack([np.interp(reached, hazard, ERROR_MESH) for hazard in hazards])
        rises = (errors - level)[rows, subgroup]
        return Events(
            np.maximum(self.scale.splines.times_reaching(values["slopes"][None], rises), sample.outcome.start)
        )


def _unit_name(encoding: MixtureEncoding) -> str:
    """Return what each pointwise log-likelihood is of."""
    if encoding.specification.cluster_column is not None:
        return "cluster"
    return "row" if encoding.histories is None else "subject"
