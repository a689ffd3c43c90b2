"""JointModel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesclust._options import one_of, suggests_keywords, whole_number
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, DataWarning, FitWarning, listing
from bayesclust.data.formula import columns_in, parse, parse_terms, restore
from bayesclust.data.frames import Table, as_frame, require
from bayesclust.data.limits import check_limit
from bayesclust.data.whitening import blame
from bayesclust.joint.data import Formulas, JointData
from bayesclust.joint.results import JointFit, JointPosterior
from bayesclust.joint.tables import join_tables
from bayesclust.models.base import Model
from bayesclust.results.state import State, baseline_knots
from frequentist.arrays import Array, rows_by_group
from frequentist.joint import data as joint_data
from frequentist.joint import em
from frequentist.joint.data import Cohort, RiskSets
from frequentist.joint.families import FAMILIES
from frequentist.joint.louis import Quadrature
from frequentist.joint.mple import VARIANCE_FLOOR, mple, starting_values

if TYPE_CHECKING:
    from bayesclust.models.counterpart import Counterpart

# With fewer visits a subject, the MPLE's variance was over 10% low in the paper's design.
FEW_VISITS = 15


class JointModel(Model[JointFit, JointPosterior]):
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
    """

    _fit_class, _posterior_class = JointFit, JointPosterior

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        visits: Any,
        survival: str,
        subjects: Any,
        *,
        visit_time: str | None = None,
        family: str = "bernoulli",
        trials: str | int | None = None,
        association: str | Sequence[str] | None = "all",
    ) -> None:
        visits, subjects = as_frame(visits, "visits"), as_frame(subjects, "subjects")
        known = [*visits.columns, *subjects.columns]
        outcome, self._formula = parse(formula, known), parse(survival, known)
        if (one_of("family", family, FAMILIES) == "binomial") != (trials is not None):
            raise DataError("trials= goes with family='binomial': give both, or neither.")
        if (
            outcome.is_survival
            or len(outcome.random) != 1
            or columns_in(outcome.random[0][1]) != [restore(outcome.random[0][1])]
        ):
            raise DataError(
                f"The first formula needs an outcome and one random part, as in 'y ~ x + (1 | id)'; found {formula!r}."
            )
        outcome.refuse("The outcome's formula", strata="Strata belong in the survival formula.")
        self._formula.refuse(
            "The survival formula", random="Choose the random terms that enter the hazard with association=."
        )
        require(visits, [] if visit_time is None else [visit_time], "visits")
        terms, column = outcome.random[0]
        formulas = self._formulas = Formulas(
            outcome, parse_terms(terms), self._formula, restore(column), visit_time, trials
        )
        for name in set(formulas.visit_columns) & set(self._formula.ending_columns) - set(visits.columns):
            raise DataError(
                f"visits has no column {name!r}, and in subjects it is the survival outcome, which cannot be a"
                " covariate." + f" The visits' time is {visit_time!r}." * (visit_time is not None)
            )
        by_subject = [name for name in formulas.random.columns if name not in visits.columns]
        measured, rows, self._unit_labels = join_tables(
            visits, subjects, formulas.id, formulas.visit_columns, self._formula.columns + by_subject
        )
        options = {
            "formula": formula,
            "survival": survival,
            "visit_time": visit_time,
            "family": family,
            "trials": trials,
            "association": list(association) if isinstance(association, list | tuple | np.ndarray) else association,
        }
        found = rows.warnings("rows of subjects", self._formula.response_columns) + measured.warnings(
            "visits", outcome.response_columns
        )
        dropped = [str(warning) for warning in found if str(warning).startswith("Dropped")]
        alike = dict.fromkeys(str(warning) for warning in found if str(warning) not in dropped)
        messages = [" ".join(dropped)] * bool(dropped) + list(alike)
        self._set_up(options, {"visits": measured, "subjects": rows}, [DataWarning(message) for message in messages])

    def _encode(self) -> list[FitWarning]:
        tables = self._tables
        data = self._data = JointData(
            self._formulas, tables["visits"], tables["subjects"], self._unit_labels, self._options, self._choices
        )
        cohort, self._designs = data.cohort, data.designs
        try:
            self._risk_sets = RiskSets(cohort)
        except ValueError as error:
            raise DataError(
                f"Could not put the random terms in the hazard: {error}. Leave that term out of association=."
            ) from error
        self._counts = {"subjects": cohort.n_subjects, "visits": len(cohort.subject), "events": int(cohort.event.sum())}
        if unseen := cohort.n_subjects - len(np.unique(cohort.subject)):
            self._counts["subjects with no visit"] = unseen
        quiet = [data.strata[s] for s in np.setdiff1d(cohort.stratum, self._risk_sets.stratum)]
        found: list[FitWarning] = []
        if quiet:
            found.append(
                DataWarning(
                    f"Stratum {listing(quiet)} has no events. It is kept, and a fit gives it a baseline hazard of zero."
                )
            )
        if 0 < (latest := data.visit_times(tables["visits"]).max()) < 0.1 * cohort.stop.max():
            found.append(
                DataWarning(
                    f"The last visit is at {latest:g}, and follow-up runs to {cohort.stop.max():g}. Check that "
                    f"{data.formulas.visit_time!r} and the survival times are in the same unit."
                )
            )
        return found

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Family": self._options["family"]}

    def _outcomes(self) -> tuple[Array | None, Array, Array, Table]:
        cohort, data = self._data.cohort, self._data
        last = np.argsort(data.row_order)[data.last_row]
        return None, cohort.stop[last], cohort.event[last], self._tables["subjects"].take(data.last_row)

    @suggests_keywords
    def fit(self, *, method: str = "mple", nodes: int | None = None, se: str | None = None) -> JointFit:
        """Fit the model. Starting values are found for you.

        Parameters
        ----------
        method : {"mple", "em"}
            The paper's Laplace estimator, which shrinks the variance when visits are few; or maximum likelihood.
        nodes
            Adaptive Gauss-Hermite nodes for each random term. By default they are added until more would move no
            estimate by a hundredth of its standard error. The MPLE uses them only for its standard errors.
        se : {None, "model"}
            Louis's information, allowing for the estimated baseline. For other errors use ``bootstrap``.

        Returns
        -------
        JointFit
        """
        one_of("method", method, ["mple", "em"])
        one_of("se", se, [None, "model"])
        cohort, risk_sets, q = self._data.cohort, self._risk_sets, len(self._data.associated)
        if nodes is not None:
            check_limit(
                "quadrature nodes per subject", max(whole_number("nodes", nodes, 3) ** q, nodes**2), "Use fewer nodes."
            )
        start = starting_values(cohort, risk_sets)
        # Each knot costs a solve with all subjects, so large cohorts get fewer.
        most = max(
            16, (200 if cohort.n_subjects * len(risk_sets.node_shapes) <= 20_000 else 48) // len(self._data.strata)
        )
        knots = np.concatenate([own[baseline_knots(len(own), most)] for own in rows_by_group(risk_sets.stratum)])
        with one_thread():
            if method == "em":
                found, at, used, shift = em.maximum_likelihood(cohort, risk_sets, start, nodes)
            else:
                found, used, shift = mple(cohort, risk_sets, start), nodes or em.NODE_LADDERS[q][1], 0.0
                at = Quadrature(cohort, risk_sets, found, used)
            vector = found.parameters.vector(cohort.family.has_dispersion)
            try:
                covariance, definite = em.covariance(risk_sets, found, at, knots)
            except np.linalg.LinAlgError:
                covariance, definite = np.full((len(vector) + len(knots),) * 2, np.nan), False
        problems, converged = self._doubts(found, covariance, definite)
        if converged and shift > em.NODE_TOLERANCE:
            problems.append(
                ConvergenceWarning(
                    f"{used} quadrature nodes may be too few: changing them moves the estimates by {shift:.2g} standard"
                    " errors. Raise nodes=."
                )
            )
        visits = len(cohort.subject) / cohort.n_subjects
        if (
            method == "mple"
            and not cohort.family.has_dispersion
            and visits < FEW_VISITS
            and (self._options["family"] == "bernoulli" or cohort.outcome.mean() < 5)
        ):
            problems.append(
                BiasWarning(
                    f"With {visits:.1f} visits a subject, the MPLE shrinks the random-effect variance, and the"
                    " coefficients with it. method='em' is maximum likelihood."
                )
            )
        facts = {
            "converged": converged,
            "iterations": found.iterations,
            "nodes": used,
            "log_likelihood": at.value - len(cohort.subject) * float(np.log(self._data.unit)),
        }
        levels = _log_cumulative(risk_sets, found.jumps)
        parameters, extras = {"theta": vector, "levels": levels[knots]}, {"knots": knots, "levels": levels}
        return self._finish(
            State("fit", method, {"nodes": nodes}, parameters, covariance, extras, facts, tuple(problems))
        )

    def _doubts(self, found: joint_data.JointFit, covariance: Array, definite: bool) -> tuple[list[FitWarning], bool]:
        data, (beta, gamma, *_) = self._data, found.parameters.slices()
        runaway = []
        for part, transform, name in (
            (beta, data.fixed_transform, "longitudinal"),
            (gamma, data.hazard_transform, "survival"),
        ):
            block = covariance[part, part]
            if block.size and np.diag(block).max() > 400:
                spread = np.sqrt(
                    ((data.designs[name].values - (data.hazard_centre if name == "survival" else 0)) ** 2).mean(axis=0)
                )
                runaway += blame(block[np.diag(block).argmax()], transform, spread, data.designs[name].names)
        if runaway:
            return [
                ConvergenceWarning(
                    f"The coefficient of {listing(runaway)} is running to infinity. Remove the term, or use sample()."
                )
            ], False
        if np.linalg.eigvalsh(found.parameters.covariance)[0] < 100 * VARIANCE_FLOOR:
            message = "A random-effect variance is at zero, or a correlation at 1"
            message += ", so the association is not identified and its errors are unreliable" * bool(
                data.associated.any()
            )
            message += ". Remove a random term, or use sample()."
            return [ConvergenceWarning(message)], found.converged and not data.associated.any()
        if not found.converged:
            return [
                ConvergenceWarning(
                    f"The fit did not converge in {found.iterations} steps. Try the other method, more nodes=, fewer"
                    " random terms, or sample()."
                )
            ], False
        if not definite:
            return [
                ConvergenceWarning(
                    "Louis's information is not positive definite, so the standard errors are unreliable. Use"
                    " method='em' or bootstrap()."
                )
            ], True
        return [], True

    def _refit(self, cohort: Cohort, state: State) -> tuple[joint_data.JointFit, RiskSets, float]:
        """Fit another cohort as `state` was fitted; the log-likelihood is NaN for the MPLE."""
        risk_sets = RiskSets(cohort)
        start = starting_values(cohort, risk_sets)
        if len(start.parameters.vector(cohort.family.has_dispersion)) == len(state.parameters["theta"]):
            start = replace(start, parameters=start.parameters.like(state.parameters["theta"]))
        if state.method == "mple":
            return mple(cohort, risk_sets, start), risk_sets, np.nan
        found, at = em.climb(cohort, risk_sets, start, state.facts["nodes"])
        return found, risk_sets, at.value - len(cohort.subject) * float(np.log(self._data.unit))

    def _replicate(self, state: State, rng: np.random.Generator) -> tuple[Array, str]:
        n, failed = self._data.cohort.n_subjects, np.full(len(state.vector()), np.nan)
        cohort = self._data.cohort.take(rng.integers(n, size=n))
        if not cohort.event.any() or len(cohort.outcome) == 0 or np.ptp(cohort.outcome / cohort.trials) == 0:
            return failed, "no events, or one outcome"
        found, risk_sets, _ = self._refit(cohort, state)
        if not found.converged:
            return failed, "did not converge"
        if (
            np.abs(
                np.append(found.parameters.beta, found.parameters.gamma)
                - state.parameters["theta"][: found.parameters.slices()[1].stop]
            ).max()
            > 4
        ):
            # In these units that is many standard errors in any data set that can be fitted at all.
            return failed, "a coefficient running to infinity"
        knots, levels = state.extras["knots"], np.append(_log_cumulative(risk_sets, found.jumps), -700.0)
        stratum = self._risk_sets.stratum[knots]
        place = risk_sets.passed(stratum, self._risk_sets.times[knots]) - 1
        place[risk_sets.stratum[place] != stratum] = -1
        return np.append(found.parameters.vector(cohort.family.has_dispersion), levels[place]), ""

    def _counterpart(self, options: dict[str, Any]) -> "Counterpart":
        from bayesclust.joint.counterpart import JointCounterpart
        from bayesclust.joint.grid_counterpart import JointGridCounterpart, suits_grid

        kind = JointGridCounterpart if suits_grid(self._data.cohort, options) else JointCounterpart
        return kind(self._data.cohort, self._risk_sets, self._data.unit, options)


def _log_cumulative(risk_sets: RiskSets, jumps: Array) -> Array:
    return np.log(np.concatenate([np.cumsum(jumps[own]) for own in rows_by_group(risk_sets.stratum)]))
