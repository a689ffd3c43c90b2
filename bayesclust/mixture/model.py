"""MixtureTransformation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from bayesclust._options import one_of, suggests_keywords
from bayesclust._types import Frame
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.choices import Choices
from bayesclust.errors import ErrorLaw
from bayesclust.mixture import chains, checks, diagnostics, estimation
from bayesclust.mixture.encoding import MixtureEncoding, encode
from bayesclust.mixture.results import MixtureFit, MixturePosterior
from bayesclust.mixture.specification import Name, specify
from bayesclust.model import Model
from bayesclust.results.checks import Check

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart


class MixtureTransformation(Model[MixtureEncoding, MixtureFit, MixturePosterior]):
    """Age at onset when each row's subgroup is known only as a probability.

    In subgroup j the model is ``H(T) = -x'beta - z'alpha_j + e_j``, with H increasing and unknown and the law of
    ``e_j`` known. A positive coefficient means earlier onset.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"`` with the common effects, or ``Surv(entry, time, event)`` for delayed entry.
    data
        A pandas or Polars frame with a row for each person, or with `subject` one or more. It is not changed.
    membership
        Each subgroup's name, and the column of its probabilities; 0 and 1 where the subgroup is known. The first
        is the reference. Without it there is one subgroup.
    errors
        One law for all, or a mapping by subgroup: "extreme-value", "logistic", "normal", or an object from
        `bayesclust.errors`.
    varying
        The terms with an effect for each subgroup. ``"~ 0"`` removes the subgroups' intercepts.
    cluster
        The column of families. Fits get cluster-robust errors, and posteriors a family effect.
    subject
        The column that says which ``Surv(start, stop, event)`` rows are one person's history. How follow-up is cut
        into rows then changes nothing. If anyone is followed on after an event and there is no `cluster`, each
        subject is one.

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

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        membership: Mapping[Name, str] | None = None,
        errors: str | ErrorLaw | Mapping[Name, str | ErrorLaw] = "extreme-value",
        varying: str = "~ 1",
        cluster: str | None = None,
        subject: str | None = None,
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
        )
        self._set_up()

    def _encode(self, choices: Choices) -> MixtureEncoding:
        return encode(self._specification, choices)

    def _counterpart(self, assumptions: Assumptions) -> "Counterpart":
        checks.require_uninformative_gaps(self._encoding, has_effects=assumptions.random_effects is not None)
        return super()._counterpart(assumptions)

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        has_effects = assumptions.random_effects is not None
        made = [diagnostics.ties_in_posterior(self._encoding), *chains.posterior_checks(self._encoding, has_effects)]
        if has_effects:
            made += diagnostics.informative_size(self._encoding)
        return made

    @suggests_keywords
    def fit(self, *, method: str = "newton", se: str | None = None, firth: bool = False) -> MixtureFit:
        """Find the nonparametric maximum likelihood estimate.

        Parameters
        ----------
        method : {"newton", "em", "groupwise"}
            Banded Newton from several starts; the paper's EM, which climbs the same likelihood from one start and
            hands over to Newton where it breaks down; or the average of a fit for each distinct membership vector,
            which needs ``varying="~ 0"``.
        se : {None, "model", "sandwich"}
            By default the inverse of the full information, or with ``cluster=`` or recurrent events the sandwich.
        firth
            Whether to add Firth's penalty, which keeps every coefficient finite, as when a group has no events.
            Intervals and p-values then come from the penalised profile likelihood. The model must be Cox's:
            extreme-value errors, and no subgroup in doubt.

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
        one_of("method", method, ["newton", "em", "groupwise"])
        one_of("se", se, [None, "model", "sandwich"])
        one_of("firth", firth, [False, True])
        if se is None:
            se = "model" if self._encoding.cluster is None else "sandwich"
        fitted = estimation.fit(self._encoding, method, se, firth=bool(firth))
        return self._finish(fitted.state, fitted.checks)
