"""The coordinates in which a joint model's coefficients have independent default priors.

They are chosen so that no covariate's or marker's origin or unit can matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayesclust.bayes.settings import Priors
from bayesclust.data.whitening import whiten
from bayesclust.joint.data.association_coding import RowAssociations
from bayesclust.joint.data.associations import SharedEffect
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.posterior.likelihood import node_times
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.start import flat_beta
from frequentist.joint.visits import Visits
from frequentist.numerics.quadrature import unit_gauss

# Number of Gauss nodes per row used to average an association over follow-up.
AVERAGED_TIMES = 4
# In standardised units, an association with a smaller mean square than this has no random part.
NEGLIGIBLE_SQUARE = 1e-12


@dataclass(frozen=True, kw_only=True)
class BetaPrior:
    """beta = basis @ (mean + sd * standard normals). At its `mean`, every visit has its marker's pooled mean.

    It is for the coefficients that have no penalty.
    """

    basis: Array
    mean: Array
    sd: Array

    @classmethod
    def of(cls, cohort: Cohort, priors: Priors) -> "BetaPrior":
        """Return the markers' priors, end to end."""
        markers = map(cohort.unpenalised_visits, range(len(cohort.markers)))
        bases, means, sds = zip(*(_of_marker(visits, priors) for visits in markers))
        return cls(basis=block_diag(*bases), mean=np.concatenate(means), sd=np.concatenate(sds))


def _of_marker(visits: Visits, priors: Priors) -> tuple[Array, Array, Array]:
    n_fixed = visits.fixed.shape[1]
    if visits.family.is_graded:
        # With no intercept among them, the columns were not centred.
        basis = whiten(visits.fixed - visits.fixed.mean(axis=0), [""] * n_fixed)
        return basis, np.zeros(n_fixed), np.full(n_fixed, priors.coefficient)
    # The columns are orthonormal, so only a constant one can have a mean near 1.
    is_intercept = np.abs(visits.fixed.mean(axis=0)) > 0.99
    return np.eye(n_fixed), flat_beta(visits), np.where(is_intercept, priors.intercept, priors.coefficient)


@dataclass(frozen=True, kw_only=True)
class AlphaPrior:
    """alpha = basis @ (log hazard ratios per sd, over those sds), for each cause.

    The sd of an association is that of its random part Z'b, over subjects and their follow-up; or for a shared
    effect, over the visits. Its square is the sum of ``moments * Sigma``. An association with no random part keeps its
    standardised unit. `basis`, `moments` and `is_fixed` leave out the associations that have a penalty.

    Attributes
    ----------
    basis : (associations, associations)
        It decorrelates those that differ only in their multipliers, such as value(y) and value(y):age.
    moments : (associations, effects * effects)
        The mean of Z Z'.
    is_fixed : (associations,)
        1 where that is zero.
    on_covariates : (associations, covariates that have no penalty)
        The regression, on the hazard's covariates, of each f at its marker's mean. Gamma's prior is for that mean.
    mean_constant, mean_fixed : (associations,), (associations, fixed)
        The mean of each f is ``mean_constant + mean_fixed @ beta``. The baseline's prior is for that mean.
    """

    basis: Array
    moments: Array
    is_fixed: Array
    on_covariates: Array
    mean_constant: Array
    mean_fixed: Array

    @classmethod
    def of(cls, encoding: JointEncoding) -> "AlphaPrior":
        """Average the associations over follow-up."""
        cohort = encoding.cohort
        layout = cohort.layout
        outcome = cohort.outcome
        assert isinstance(encoding.ungrouped.associations, RowAssociations)
        factors = encoding.ungrouped.associations.factors
        is_unpenalised = ~cohort.is_penalised[layout.places(layout.alpha)[0]]
        basis = _multiplier_basis(encoding, factors)

        starts = cohort.observed_from
        times = node_times(starts, outcome.time, AVERAGED_TIMES)
        weights = np.outer(unit_gauss(AVERAGED_TIMES)[1], outcome.time - starts).ravel()
        weights /= weights.sum()
        designs = cohort.associations.designs(np.tile(cohort.source_row, AVERAGED_TIMES), times.ravel())
        mean_fixed = np.zeros((len(designs), layout.beta.stop))
        random = np.zeros((len(designs), times.size, layout.n_effects))
        for number, design in enumerate(designs):
            spans = layout.markers[design.marker]
            mean_fixed[number, spans.beta] = weights @ design.fixed
            random[number, :, spans.effects] = design.random
        for number, own in enumerate(encoding.association.associations):
            if isinstance(own, SharedEffect):
                # Its term has a mean square of 1 over the visits, so this is the sd of the effect itself.
                random[number] = np.arange(layout.n_effects) == layout.markers[own.marker].effects.start + own.effect
        random = np.tensordot(basis.T, random, 1)
        moments = (random.swapaxes(1, 2) @ (weights[:, None] * random)).reshape(len(designs), -1)[is_unpenalised]

        at_marker_means = factors * encoding.association.levels
        centred = at_marker_means - at_marker_means.mean(axis=0)
        covariates = cohort.covariates[:, ~cohort.is_penalised[layout.places(layout.gamma)[0]]]
        on_covariates = np.linalg.lstsq(covariates * _is_constant(encoding), centred, rcond=None)[0].T
        # Groups' effects are independent of the baseline beforehand, which LOO relies on.
        mean_fixed *= ~cohort.is_of_groups[layout.beta]
        return cls(
            basis=basis[np.ix_(is_unpenalised, is_unpenalised)],
            moments=moments,
            is_fixed=(np.abs(moments).max(axis=1) < NEGLIGIBLE_SQUARE).astype(float),
            on_covariates=on_covariates,
            mean_constant=np.array([weights @ design.constant for design in designs]),
            mean_fixed=mean_fixed,
        )

    def sds(self, root: Array) -> Array:
        """Return the sds, given the root of Sigma: (associations,)."""
        return (self.moments @ (root @ root.T).ravel() + self.is_fixed) ** 0.5


def _is_constant(encoding: JointEncoding) -> Array:
    """Mark, among the covariates that have no penalty, those that no function of time multiplies."""
    cohort = encoding.cohort
    is_constant = np.ones(cohort.covariates.shape[1], bool)
    for term in cohort.time_varying:
        is_constant[term.columns[1:]] = False
    return is_constant[~cohort.is_penalised[cohort.layout.places(cohort.layout.gamma)[0]]]


def _multiplier_basis(encoding: JointEncoding, factors: Array) -> Array:
    coding = encoding.association
    multipliers = factors / np.sqrt((factors**2).mean(axis=0))
    basis = np.eye(len(coding))
    constant = [*range(coding.n_constant), *(own.term.columns.start for own in coding.timed)]
    for shared in dict.fromkeys(coding.associations):
        own = [number for number in constant if coding.associations[number] == shared]
        basis[np.ix_(own, own)] = whiten(multipliers[:, own], [coding.names[number] for number in own])
    return basis
