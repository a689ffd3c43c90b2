"""JointModel."""

from collections.abc import Sequence

import numpy as np

from bayesclust._options import one_of, suggests_keywords, whole_number
from bayesclust._problems import DataError
from bayesclust._types import Frame
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Source
from bayesclust.data.formula import parse
from bayesclust.data.frames import as_frame
from bayesclust.data.limits import check_limit
from bayesclust.joint.checks import fit_checks, posterior_checks
from bayesclust.joint.encoding import JointEncoding, JointSpecification, encode
from bayesclust.joint.estimate_checks import estimate_checks, require_noise
from bayesclust.joint.estimation import fit_state
from bayesclust.joint.formulas import check_formulas
from bayesclust.joint.results import JointFit, JointPosterior
from bayesclust.joint.tables import join_tables
from bayesclust.model import Model
from bayesclust.results.checks import Check
from frequentist.joint.families import FAMILIES

LEAST_NODES = 3


class JointModel(Model[JointEncoding, JointFit, JointPosterior]):
    """A repeated outcome and a survival time that share random effects.

    The outcome has ``link E(y) = x'beta + z(t)'b``, and the hazard is
    ``baseline_s(t) exp(w'gamma + sum_a psi_a b_a z_a(t))``, with an unspecified baseline in each stratum.

    Parameters
    ----------
    formula
        ``"y ~ terms + (random terms | id)"``.
    visits
        A pandas or Polars frame with a row for each visit.
    survival
        ``"Surv(time, event) ~ terms"``, with any ``strata(g)``. For covariates that change, write
        ``Surv(start, stop, event)``; follow-up must start at 0.
    subjects
        A frame with a row for each subject, or interval. The two are joined by id, and each formula looks for a
        column in its own table first.
    visit_time
        The column of visit times, on the survival clock. A random term in the hazard reads it as t. Predictions need
        it to tell which visits came before a landmark.
    family : {"bernoulli", "binomial", "poisson", "normal"}
        The outcome's law, with its canonical link.
    trials
        For "binomial": a column, or one number.
    association
        The random terms that enter the hazard: "all", None, or a list such as ``["Intercept"]``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.fit().summary()["term"].tolist()
    ['Intercept', 'time', 'age', 'Intercept', 'sd(Intercept)', 'sd(residual)']
    """

    _fit_class = JointFit
    _posterior_class = JointPosterior

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        visits: Frame,
        survival: str,
        subjects: Frame,
        *,
        visit_time: str | None = None,
        family: str = "bernoulli",
        trials: str | int | None = None,
        association: str | Sequence[str] | None = "all",
    ) -> None:
        visit_frame = as_frame(visits, "visits")
        subject_frame = as_frame(subjects, "subjects")
        columns = [*visit_frame.columns, *subject_frame.columns]
        marker_formula = parse(formula, columns)
        survival_formula = parse(survival, columns)
        marker_family = FAMILIES[one_of("family", family, FAMILIES)]
        if marker_family.takes_trials != (trials is not None):
            with_trials = " or ".join(repr(name) for name, known in FAMILIES.items() if known.takes_trials)
            raise DataError(f"trials= goes with family={with_trials}: give both, or neither.")
        formulas = check_formulas(
            marker_formula, survival_formula, visit_frame, written=formula, visit_time=visit_time, trials=trials
        )
        tables = join_tables(visit_frame, subject_frame, formulas)
        if isinstance(association, list | tuple | np.ndarray):
            association = list(association)
        options = {
            "formula": formula,
            "survival": survival,
            "visit_time": visit_time,
            "family": family,
            "trials": trials,
            "association": association,
        }
        source = Source(type(self).__name__, options, (tables.visits, tables.follow_up), tables.warnings(formulas))
        self._specification = JointSpecification(source, formulas, tables, marker_family, association)
        self._set_up()

    def _encode(self, choices: Choices) -> JointEncoding:
        return encode(self._specification, choices)

    @suggests_keywords
    def fit(self, *, method: str = "mple", nodes: int | None = None, se: str | None = None) -> JointFit:
        """Fit the model. Starting values are found for you.

        Parameters
        ----------
        method : {"mple", "em"}
            The paper's Laplace estimator, or maximum likelihood. The first shrinks the variance when a subject's
            visits say little about their effects, and warns where that matters.
        nodes
            Adaptive Gauss-Hermite nodes for each random term. By default they are added until more would move no
            estimate by a hundredth of its standard error. The MPLE uses them only for its standard errors.
        se : {None, "model"}
            Louis's information, allowing for the estimated baseline. For other errors use ``bootstrap``.

        Returns
        -------
        JointFit

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit(method="em").summary().query("part == 'association'")["estimate"].round(1).tolist()
        [1.5]
        """
        one_of("method", method, ["mple", "em"])
        one_of("se", se, [None, "model"])
        if nodes is not None:
            # Finding a rule's nodes takes a square matrix, even for one random term.
            power = max(self._encoding.cohort.n_terms, 2)
            total = whole_number("nodes", nodes, LEAST_NODES) ** power
            check_limit("quadrature nodes per subject", total, "Use fewer nodes.")
        require_noise(self._encoding)
        state = fit_state(self._encoding, method, nodes)
        return self._finish(state, estimate_checks(self._encoding, state) + fit_checks(self._encoding, state))

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        return posterior_checks(self._encoding)
