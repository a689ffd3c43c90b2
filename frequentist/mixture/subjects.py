"""The likelihood when a person of uncertain subgroup has several rows. Not from the paper.

The rows are the person's spells, and with competing risks there is a copy of each for every cause. A person has one
subgroup, so the mixture is of the product over all their rows:

    log sum_j q_j exp(G_j) - log sum_j q_j exp(E_j)

G_j adds up log f_j at their events and log S_j at their censorings, less log S_j at the starts of their later spells.
E_j adds up log S_j at their first entry. Each of the two logarithms is called a mixture below.

The information is Louis's: what it would be if the subgroups were known, less the variance of the score over the
subgroups. That variance couples the levels of H at which one person's rows end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, group_sum, log_sum_exp
from frequentist.mixture.banded import Information
from frequentist.mixture.likelihood import Block, Evaluation, Kind, Likelihood, RowInformation, RowTerms
from frequentist.mixture.sample import Parameters, Sample
from frequentist.survival.histories import starts_at_entry


@dataclass(frozen=True)
class _Mixed:
    """Each mixture's `value` (mixtures,) and `posterior` (subgroups, mixtures), and each block's `terms`."""

    value: Array
    posterior: Array
    terms: list[RowTerms]


class SubjectLikelihood(Likelihood):
    """The log-likelihood of a sample whose outcome has subjects. A subject's rows must share one weight."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        outcome = sample.outcome
        assert outcome.subject is not None
        person = np.unique(outcome.subject, return_inverse=True)[1]
        is_first_spell = starts_at_entry(outcome)

        # A person's outcome has an even number, and their entry the odd one after it.
        numbers = [
            2 * person[block.rows] + (block.kind is Kind.ENTRY) * is_first_spell[block.rows] for block in self.blocks
        ]
        used, first_place, mixture = np.unique(np.concatenate(numbers), return_index=True, return_inverse=True)
        example_row = np.concatenate([block.rows for block in self.blocks])[first_place]
        mixture_sign = np.where(used % 2, -1.0, 1.0)

        self._mixture_of = np.split(mixture, np.cumsum([len(own) for own in numbers[:-1]]))
        self._signs_within = [block.kind.sign * mixture_sign[own] for block, own in zip(self.blocks, self._mixture_of)]
        self._multiplier = mixture_sign * outcome.weights[example_row]
        with np.errstate(divide="ignore"):
            self._log_membership = np.log(sample.membership[example_row]).T

    def _mix(self, at: Parameters) -> _Mixed:
        by_block = [self.given_subgroups(block, at) for block in self.blocks]
        log_joint = self._log_membership.copy()
        for given, mixture, sign in zip(by_block, self._mixture_of, self._signs_within):
            for j, value in enumerate(given.value):
                np.add.at(log_joint[j], mixture, sign * value)
        value = log_sum_exp(log_joint, axis=0)
        posterior = np.exp(log_joint - value)
        # The values belong to the mixtures, so the rows are given none.
        terms = [
            RowTerms(np.zeros(len(mixture)), posterior[:, mixture], given.slope, given.curvature)
            for given, mixture in zip(by_block, self._mixture_of)
        ]
        return _Mixed(value, posterior, terms)

    def terms(self, at: Parameters) -> Iterator[tuple[Block, RowTerms]]:
        """Yield each block with its terms, in which a row's posterior is that of its whole mixture."""
        return zip(self.blocks, self._mix(at).terms)

    def _observed_information(self, block: Block, terms: RowTerms) -> RowInformation:
        """Return the information as if the subgroups were known. `evaluate` subtracts the missing part."""
        return self._outer_products(block, -block.multiplier * terms.posterior * terms.curvature)

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information."""
        mixed = self._mix(at)
        known = self._add_up(at, zip(self.blocks, mixed.terms), safeguarded)
        value = known.value + float(self._multiplier @ mixed.value)
        if safeguarded or not np.isfinite(value):
            return replace(known, value=value)
        return Evaluation(value, known.score, self._less_missing_information(known.information, mixed))

    def _less_missing_information(self, known: Information, mixed: _Mixed) -> Information:
        """Subtract each mixture's variance of s_j, its score given subgroup j.

        That is the sum over pairs of subgroups j < l of w_j w_l (s_j - s_l) (s_j - s_l)'.
        """
        sample = self.sample
        n_mixtures = len(self._multiplier)
        mixture = np.concatenate(self._mixture_of)
        level_index = np.concatenate([block.level_index for block in self.blocks])
        design = np.concatenate([block.design for block in self.blocks])
        slopes = np.hstack([sign * terms.slope for sign, terms in zip(self._signs_within, mixed.terms)])
        coefficient_scores = [
            group_sum(slope[:, None] * design, mixture, n_mixtures) @ subgroup_map
            for slope, subgroup_map in zip(slopes, sample.maps)
        ]

        corner = known.corner
        border = known.border
        coupling = sparse.csr_array((len(self.steps),) * 2)
        for j, other in zip(*np.triu_indices(len(sample.laws), 1)):
            weight = self._multiplier * mixed.posterior[j] * mixed.posterior[other]
            in_coefficients = coefficient_scores[j] - coefficient_scores[other]
            in_levels = sparse.csr_array(
                (slopes[j] - slopes[other], (mixture, level_index)), shape=(n_mixtures, len(self.steps))
            )
            weighted = weight[:, None] * in_coefficients
            corner = corner - in_coefficients.T @ weighted
            border = border - in_levels.T @ weighted
            coupling = coupling - in_levels.T @ (sparse.diags_array(weight) @ in_levels)
        return replace(known, corner=corner, border=border, coupling=coupling.tocsr())
