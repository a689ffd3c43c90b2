"""JointModel."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from bayesclust._options import one_of, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label
from bayesclust.bayes.coarse_times import COARSE_TIMES
from bayesclust.bayes.effect_law import DP_ON_ALL_EFFECTS
from bayesclust.bayes.settings import Assumptions, Priors
from bayesclust.data.choices import Choices
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import as_frame, read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome_options import Status
from bayesclust.data.transitions import GivenTransitions
from bayesclust.joint.data.chains import refuse_chained_ids
from bayesclust.joint.data.encoding import JointEncoding, encode
from bayesclust.joint.data.specification import frames_of_markers, specify
from bayesclust.joint.fit import checks, data_checks, estimation, older_files
from bayesclust.joint.fit.paper import beyond_the_paper
from bayesclust.joint.fit.result import JointFit
from bayesclust.joint.posterior.result import JointPosterior
from bayesclust.model import Model
from bayesclust.results.checks import Check
from bayesclust.results.files.record import Record
from frequentist.arrays import Array
from frequentist.joint.rules import MOST_EFFECTS_FOR_PRODUCTS, SOBOL_SIZES
from frequentist.joint.ties import FORMS, are_grouped

LEAST_NODES = 3


class JointModel(Model[JointEncoding, JointFit, JointPosterior]):
    """Repeated markers and a survival time that share random effects.

    Marker k has the trajectory ``m_k(t) = x'beta_k + z(t)'b_k`` on the scale of its link. The effects of all markers
    are jointly normal. Each cause's hazard is ``baseline_s(t) exp(w'gamma + associations)``, with an unspecified
    baseline in each stratum. An association is a multiple of a trajectory's value, slope or mean so far; or, as in the
    paper, of a random term ``b_a z_a(t)``.

    Parameters
    ----------
    formula
        ``"y ~ terms + (random terms | id)"``, or a list with one for each marker. With ``||`` a marker's effects are
        independent of each other, and of other markers'. A formula may have an ``offset()``, a
        penalised smooth ``s(x)``, and groups above the subject: ``(1 + time | centre / id)``, or
        ``(1 | centre) + (1 + time | id)``.
    visits
        A pandas or Polars frame with a row for each visit, or a list with a frame for each marker. A missing value
        drops that visit from the markers that need it.
    survival
        ``"Surv(time, status) ~ terms"``. The terms may include ``value(y)``, ``slope(y)`` and ``area(y)``, which is the
        integral of the trajectory from 0 to t, over t; those times covariates, as in ``value(y):trt``; ``strata(g)``;
        an ``offset()``; ``s(x)``; a coefficient that changes with time, as in ``tv(x)`` or ``tv(value(y))``; and
        groups' effects, as in ``(1 + trt | centre)``. For covariates that change, write ``Surv(start, stop, status)``.
    subjects
        A frame with a row for each subject, or interval. The two are joined by id, and each formula looks for a
        column in its own table first.
    visit_time
        The column of visit times, on the survival clock. The hazard reads it as t. Predictions need it to tell which
        visits came before a landmark.
    family : {"bernoulli", "binomial", "poisson", "negative-binomial", "normal", "t", "ordinal"}
        The markers' distribution, or a list with one for each.
    trials
        For "binomial": a column, or one number; or a list with one, or None, for each marker.
    association
        The random terms that enter the hazard as in the paper: "all", None, or a list such as ``["Intercept"]``.
        ``"y:time"`` is that term of one marker, and ``"tv(Intercept)"`` has an association that changes with time. The
        default, "auto", is None if the hazard has a trajectory, and otherwise "all".
    causes
        For competing risks, the name of the cause that each status stands for, as in ``{1: "death", 2: "transplant"}``.
        Each cause has its own baseline, coefficients and associations.
    censored
        With `causes`, the status or statuses that mean censoring; by default 0.
    entry
        The column of times at which subjects enter the study; so does a first row that starts after 0. The likelihood
        is conditioned on surviving to it.
    transitions
        For several states, those that can follow each, as in ``{"well": ["ill", "dead"], "ill": ["dead"]}``. Everyone
        starts in the first, and `causes` names the state that each status enters. Each move has its own baseline,
        coefficients and associations. Recurrent events need no option.
    clock : {"study", "state"}, optional
        With `transitions`, the time that the baselines follow: by default the study's, or else that since entering the
        present state. The data's times, the markers, ``tv()`` and predictions keep to the study's either way.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.fit().summary()["term"].tolist()
    ['Intercept', 'time', 'age', 'Intercept', 'sd(Intercept)', 'sd(residual)']
    >>> model = bc.JointModel("log_bili ~ time + (1 + time | id)", visits, "Surv(time, status) ~ age + value(log_bili)",
    ...                       bc.datasets.pbc_causes(), visit_time="time", family="normal",
    ...                       causes={1: "death", 2: "transplant"})
    >>> model.fit().summary().query("part == 'association'")[["cause", "estimate"]].round(2).values.tolist()
    [['death', 1.35], ['transplant', 1.12]]
    """

    _fit_class = JointFit
    _posterior_class = JointPosterior
    _frame_arguments = ("visits", "subjects")
    _switches: ClassVar[Mapping[str, bool]] = {COARSE_TIMES: True, DP_ON_ALL_EFFECTS: False}

    @public_call
    def __init__(
        self,
        formula: str | Sequence[str],
        visits: Frame | Sequence[Frame],
        survival: str,
        subjects: Frame,
        *,
        visit_time: str | None = None,
        family: str | Sequence[str] = "bernoulli",
        trials: str | int | Sequence[str | int | None] | None = None,
        association: str | Sequence[str] | None = "auto",
        causes: Mapping[Status, Label] | None = None,
        censored: Label | Sequence[Label] | None = None,
        entry: str | None = None,
        transitions: GivenTransitions | None = None,
        clock: str | None = None,
    ) -> None:
        self._specification = specify(
            formula,
            visits,
            survival,
            subjects,
            visit_time=visit_time,
            family=family,
            trials=trials,
            association=association,
            causes=causes,
            censored=censored,
            entry=entry,
            transitions=transitions,
            clock=clock,
        )
        self._set_up()

    @property
    def _marker_columns(self) -> list[str]:
        return [name for own in self._specification.formulas for name in own.marker.response_columns]

    def _outcome_predictors(self) -> pd.DataFrame:
        arguments = self._arguments()
        formulas = self._specification.formulas
        id_column = formulas[0].id
        subjects = as_frame(arguments["subjects"])[id_column].astype(object)
        found = super()._outcome_predictors()
        for own, frame in zip(formulas, frames_of_markers(arguments["visits"], len(formulas))):
            table = read_table(frame, [id_column, *own.marker.response_columns])
            values = pd.Series(column_of(own.marker.response[0], table))
            if not pd.api.types.is_numeric_dtype(values):
                values = pd.Series(pd.Categorical(values).codes)
            means = values.astype(float).groupby(np.asarray(table.columns[id_column], dtype=object)).mean()
            found[f"mean_{own.marker_name}"] = subjects.map(means).to_numpy(float)
        return found

    def _keep_rows(self, rows: Array) -> None:
        whole = self._specification
        tables = whole.tables.of_rows(rows, whole.formulas[0].id)
        self._specification = replace(
            whole, tables=tables, source=whole.source.of_tables(*tables.visits, tables.follow_up)
        )

    def _migrated(self, record: Record) -> Record:
        return older_files.migrated(record, self._encoding.markers[0].name)

    def _encode(self, choices: Choices) -> JointEncoding:
        return encode(self._specification, choices)

    def _with_unpenalised_smooths(self) -> "JointModel":
        """Return the model as the paper's estimator takes it, with no penalty. A given one stays, to be refused."""
        curves = [own.curve for own in self._encoding.curves]
        if not curves or any(curve.penalty for curve in curves):
            return self
        model = copy.copy(self)
        model._encoding = encode(self._specification, Choices({}), smooths="unpenalised")
        return model

    @public_call
    def fit(
        self,
        *,
        method: str | None = None,
        nodes: int | None = None,
        se: str | None = None,
        ties: str | None = None,
    ) -> JointFit:
        """Fit the model, by maximum likelihood unless you ask for the paper's estimator.

        Parameters
        ----------
        method : {None, "em", "paper", "mple"}
            By default "em", which is maximum likelihood. "paper" and "mple" both name the paper's Laplace estimator,
            with Breslow's ties, and with ``s(x)`` as ``s(x, penalty=0)``. That is only for the paper's model. It
            shrinks the variance when a subject's visits say little about their effects, and warns where that matters.
        nodes
            Adaptive Gauss-Hermite nodes for each random term; with more than four terms, Sobol points in all. By
            default they are added until more would move no estimate by a hundredth of its standard error, or by
            up to a tenth for Sobol's. The MPLE uses them only for its standard errors.
        se : {None, "model"}
            Errors come from Louis's information, allowing for the estimated baseline. By default maximum likelihood
            widens the intervals of terms that rest on few subjects or events, and "model" leaves them as they are. For
            other errors use ``bootstrap``.
        ties : {None, "efron", "interval", "breslow"}
            How events at one time are treated. The default is Efron's form where that is enough. For coarse times, such
            as whole years rounded up, it is "interval", which takes each event to lie anywhere since the event time
            before it. Breslow's form shrinks effects. The result's ``ties`` says which was taken.

        Returns
        -------
        JointFit

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().summary().query("part == 'association'")["estimate"].round(1).tolist()
        [1.5]
        >>> model.fit(method="paper").method
        'mple'
        """
        one_of("method", method, [None, "em", "paper", "mple"])
        one_of("se", se, [None, "model"])
        form = None if ties is None else one_of("ties", ties, FORMS)
        is_mple = method in ("paper", "mple")
        model = self._with_unpenalised_smooths() if is_mple else self
        encoding = model._encoding
        if is_mple:
            other_ties = [] if form in (None, "breslow") else [f"ties={ties!r}"]
            _require_the_papers(str(method), [*beyond_the_paper(encoding), *other_ties])
            form = "breslow"
        if form == "interval" and encoding.course is not None:
            raise DataError("ties='interval' is for one event in each subject. Leave it out, for Efron's form.")
        refuse_chained_ids(self._specification)
        _check_nodes(nodes, encoding.cohort.layout.n_effects)
        for marker in encoding.markers:
            data_checks.require_residual_variance(marker)
        small_sample = se is None and not is_mple
        return model._finish(
            *estimation.fit_state(encoding, "mple" if is_mple else "em", form, nodes, small_sample=small_sample)
        )

    def _assumptions(
        self, random_effects: str | None, priors: Priors | None, switches: Mapping[str, bool]
    ) -> Assumptions:
        refuse_chained_ids(self._specification)
        asked = super()._assumptions(random_effects, priors, switches)
        # Store whether intervals were used, not the request, so that no later version can change a saved posterior's
        # likelihood.
        takes_intervals = bool(asked.switches[COARSE_TIMES]) and are_grouped(self._encoding.outcome.event_times)
        takes_intervals &= self._encoding.course is None
        if asked.switches[DP_ON_ALL_EFFECTS] and asked.random_effects != "dp":
            raise DataError("dp_on_all_effects says what a Dirichlet process is on. Give random_effects='dp' too.")
        mixes_several = bool(asked.switches[DP_ON_ALL_EFFECTS]) and self._encoding.cohort.layout.n_effects > 1
        if mixes_several and self._encoding.has_groups:
            raise DataError(
                "dp_on_all_effects does not combine with random terms for groups above the subject. Leave it out, for a"
                " Dirichlet process on each subject's first effect."
            )
        return replace(asked, switches={COARSE_TIMES: takes_intervals, DP_ON_ALL_EFFECTS: mixes_several})

    def _posterior_checks(self, assumptions: Assumptions) -> Sequence[Check]:
        encoding = self._encoding
        made = checks.posterior_checks(encoding) + data_checks.coarse_course_checks(encoding)
        if assumptions.random_effects and assumptions.switches[COARSE_TIMES]:
            made += data_checks.rounding_checks(encoding.outcome.event_times, encoding.cohort.shapes)
        return made


def _require_the_papers(method: str, beyond: Sequence[str]) -> None:
    if beyond:
        raise DataError(
            f"method={method!r} is the paper's estimator, and this goes beyond the paper's model: {'; '.join(beyond)}."
            " Leave out method=, for maximum likelihood."
        )


def _check_nodes(nodes: int | None, n_effects: int) -> None:
    if nodes is None:
        return
    if n_effects > MOST_EFFECTS_FOR_PRODUCTS:
        total = whole_number(
            f"With {n_effects} random effects, nodes counts Sobol's points, and", nodes, SOBOL_SIZES[0]
        )
    else:
        # Computing Gauss-Hermite nodes takes a nodes x nodes matrix, even for one random term.
        total = whole_number("nodes", nodes, LEAST_NODES) ** max(n_effects, 2)
    check_limit("quadrature nodes per subject", total, "Use fewer nodes.")
