"""MixtureTransformation."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from bayesclust._options import one_of, public_call
from bayesclust._types import Frame, Label
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.choices import Choices
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome_options import Status
from bayesclust.data.transitions import GivenTransitions
from bayesclust.errors import ErrorLaw
from bayesclust.mixture.data import chained_rows
from bayesclust.mixture.data.encoder import encode
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.labels import Genotype, Membership
from bayesclust.mixture.data.pedigree import Pedigree
from bayesclust.mixture.data.specification import Name, specify
from bayesclust.mixture.fit import checks, estimation, hierarchy
from bayesclust.mixture.fit import ties as tied_times
from bayesclust.mixture.fit.options import FitOptions
from bayesclust.mixture.fit.result import MixtureFit
from bayesclust.mixture.posterior.result import MixturePosterior
from bayesclust.model import Model
from bayesclust.results.checks import Check
from frequentist.arrays import Array
from frequentist.mixture.sample import Ties

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart

_TIES: list[Ties | None] = [None, "efron", "interval", "adjusted-interval", "breslow"]


class MixtureTransformation(Model[MixtureEncoding, MixtureFit, MixturePosterior]):
    """Age at onset when each row's subgroup is known only as a probability.

    In subgroup j the model is ``H(T) = -x'beta - z'alpha_j + e_j``, with H increasing and unknown and the law of
    ``e_j`` known. A positive coefficient means earlier onset.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"`` with the common effects, or ``Interval(left, right) ~ terms`` for events
        that lie between two times. ``strata(g)`` gives each level its own H, and ``offset(x)`` has a coefficient of 1.
        ``s(x)`` is a penalised smooth, and ``tv(x)`` an effect that changes with time. ``(1 | id)``,
        ``(1 + trt | centre)`` and ``(1 | centre / id)`` are normal random effects, in fits and posteriors alike.
        ``(1 | kinship(id))`` gives each person in a `pedigree` an effect, correlated with their relatives'.
    data
        A pandas or Polars frame with a row for each person, or with `subject` one or more. It is not changed.
    membership
        Each subgroup's name, and the column of its probabilities; 0 and 1 where the subgroup is known. The first
        is the reference. Or a `Genotype`, which is inherited; or a `Membership`, whose probabilities are estimated.
        Without it there is one subgroup.
    errors
        One law for all, or a mapping by subgroup: "extreme-value", "logistic", "normal", or an object from
        `bayesclust.errors`.
    varying
        The terms with an effect for each subgroup. ``"~ 0"`` removes the subgroups' intercepts.
    cluster
        The column of families. Fits get cluster-robust errors, and posteriors a family effect. For a fit with that
        effect too, write ``(1 | family)`` in the formula.
    subject
        The column that says which ``Surv(start, stop, event)`` rows are one person's history. How follow-up is cut
        into rows then changes nothing. If anyone is followed on after an event and there is no `cluster`, each
        subject is one. Such a subject has a frailty in any posterior, and in any fit with random terms. By default the
        subjects are the innermost groups of those terms, if each one's rows follow one another in time.
    causes
        For competing risks, the name of the cause that each status stands for, as in ``{1: "onset", 2: "death"}``.
        Each cause has its own H and coefficients, which are those of its cause-specific hazard.
    censored
        With `causes`, the status or statuses that mean censoring; by default 0.
    entry
        The column of times at which people enter the study, as does ``Surv(entry, time, event)``. Membership is
        then the probability at birth, before anyone has been selected by surviving.
    weights
        The column of sampling weights. Errors are then robust, and there is no posterior.
    pedigree
        The parents, for a `Genotype` or ``kinship()``. The data need its column of ids. Its families are then the units
        of the bootstrap and of LOO. Someone whose row is incomplete still counts by their genotype.
    proband
        The column that marks the people through whom each family was found. The likelihood is then conditional on
        their outcomes and genotypes. **Without it, families found through affected people give risks that are too
        high.**
    incidence
        For families that were chosen for having several cases: a frame of the population's incidence, which selects the
        retrospective likelihood. It has each band's first ``age``, its ``rate`` per person and unit of time, and the
        columns of any ``strata()``. With `causes`, each cause's name is a column of rates.
    transitions
        For several states, those that can follow each, as in ``{"well": ["ill", "dead"], "ill": ["dead"]}``. Everyone
        starts in the first. `causes` then names the state that each status enters, and each move has its own H and
        coefficients. It needs `subject`, and ``Surv(start, stop, status)``.
    clock : {"study", "state"}, optional
        With `transitions`, the time that the hazards follow: by default the study's, or else that since entering the
        present state. The data's times, and those of predictions, are the study's either way.

    Examples
    --------
    Relapse of Wilms' tumour, where most children's histology is known only as a probability:

    >>> import bayesclust as bc
    >>> histology = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ stage", bc.datasets.wilms(), membership=histology)
    >>> table = model.fit().summary()
    >>> table["term"].tolist(), table["estimate"].round(2).tolist()
    (['stage', 'Intercept'], [0.39, 1.62])
    """

    _fit_class = MixtureFit
    _posterior_class = MixturePosterior
    _switches: ClassVar[Mapping[str, bool]] = {"coarse_times": True}

    @public_call
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        membership: Mapping[Name, str] | Genotype | Membership | None = None,
        errors: str | ErrorLaw | Mapping[Name, str | ErrorLaw] = "extreme-value",
        varying: str = "~ 1",
        cluster: str | None = None,
        subject: str | None = None,
        causes: Mapping[Status, Label] | None = None,
        censored: Label | Sequence[Label] | None = None,
        entry: str | None = None,
        weights: str | None = None,
        pedigree: Pedigree | None = None,
        proband: str | None = None,
        incidence: Frame | None = None,
        transitions: GivenTransitions | None = None,
        clock: str | None = None,
    ) -> None:
        self._specification = specify(
            type(self).__name__,
            formula,
            data,
            membership=membership,
            errors=errors,
            varying=varying,
            cluster=cluster,
            subject=subject,
            causes=causes,
            censored=censored,
            entry=entry,
            weights=weights,
            pedigree=pedigree,
            proband=proband,
            incidence=incidence,
            transitions=transitions,
            clock=clock,
        )
        self._set_up()

    def _encode(self, choices: Choices) -> MixtureEncoding:
        return encode(self._specification, choices)

    def _keep_rows(self, rows: Array) -> None:
        whole = self._specification
        self._specification = replace(whole, source=whole.source.of_tables(whole.table.take(rows)))

    def _counterpart(self, assumptions: Assumptions) -> "Counterpart":
        has_effects = assumptions.random_effects is not None
        checks.require_recurrences(self._encoding)
        checks.require_large_strata(self._encoding, for_posterior=True)
        check_limit("strata in a posterior", len(self._encoding.strata), "Give them as cluster=, or use fit().")
        checks.require_uninformative_gaps(self._encoding, has_effects)
        chained_rows.require_subjects_for_posterior(self._encoding, has_effects)
        return super()._counterpart(assumptions)

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        made = []
        if units_of_posterior(self._encoding.outcome, assumptions) is None:
            made.append(tied_times.check_exact_times(self._encoding))
        if assumptions.random_effects is not None:
            made += checks.check_cluster_size(self._encoding, self._encoding.posterior_hierarchy)
        return made

    @public_call
    def fit(
        self,
        *,
        method: str | None = None,
        se: str | None = None,
        firth: bool | None = None,
        ties: str | None = None,
        group_weights: str = "size",
    ) -> MixtureFit:
        """Find the nonparametric maximum likelihood estimate.

        Parameters
        ----------
        method : {None, "newton", "paper", "em", "groupwise"}
            By default "newton": banded Newton from several starts. "paper" and "em" are the paper's EM, with
            Breslow's ties, which runs from one start and hands over to Newton where it breaks down. "groupwise" is
            the paper's average of a fit for each distinct membership vector, and needs ``varying="~ 0"``.
        se : {None, "model", "sandwich"}
            By default the inverse of the full information, or the sandwich with ``cluster=``, with weights, or with
            recurrent events and no random terms. That is corrected, and has Student's t, for each coefficient that
            rests on few clusters.
        firth
            Whether to add Firth's penalty, which keeps every coefficient finite. By default it is added only if one
            would be infinite, as when a group has no events. Intervals and tests then come from the penalised profile
            likelihood. The model must be Cox's: extreme-value errors, and known subgroups.
        ties : {None, "efron", "interval", "adjusted-interval", "breslow"}
            How events at one time count. Efron's form is R's default, and needs Cox's model. With "interval", each
            lies anywhere in the unit of time that ends at its time, and "adjusted-interval" corrects that for small
            risk sets. Breslow's form shrinks effects. By default, Cox's model takes Efron's unless that would be
            biased, and ties that matter are otherwise intervals.
        group_weights : {"size", "inverse-variance"}
            How the groupwise method averages its fits. "inverse-variance" selects that method.

        Returns
        -------
        MixtureFit

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors="logistic")
        >>> model.fit(method="em", se="sandwich").summary()["estimate"].round(3).tolist()
        [-0.061]
        """
        one_of("method", method, [None, "newton", "paper", "em", "groupwise"])
        one_of("se", se, [None, "model", "sandwich"])
        one_of("firth", firth, [None, False, True])
        form = one_of("ties", ties, _TIES)
        one_of("group_weights", group_weights, ["size", "inverse-variance"])
        encoding = self._encoding
        if method is None:
            method = "newton" if group_weights == "size" else "groupwise"
        if se is None:
            has_clusters = (
                self._specification.cluster_column if encoding.hierarchy or encoding.families else encoding.cluster
            )
            se = "model" if has_clusters is None and encoding.outcome.weight is None else "sandwich"
        options = FitOptions(
            method="em" if method == "paper" else method,
            se=se,
            firth=bool(firth),
            ties=form or "breslow",
            group_weights=group_weights,
        )
        if encoding.sample.needs_marginal:
            fitted = hierarchy.fit(encoding, options, choose_ties=ties is None)
            return self._finish(fitted.state, fitted.checks)
        # The paper's methods stay as the paper has them, and so have no penalty.
        is_newton = method == "newton"
        model = self
        if not is_newton and encoding.curves:
            model = copy.copy(self)
            model._encoding = encoding = encode(self._specification, Choices({}), smooths="unpenalised")
        fitted = estimation.fit(
            encoding, options, choose_ties=is_newton and ties is None, penalise_if_infinite=is_newton and firth is None
        )
        return model._finish(fitted.state, fitted.checks)
