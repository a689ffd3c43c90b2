"""A fit of the joint model."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._parallel import one_thread
from bayesclust.data.formula.time_varying import TimeVarying
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit import estimation, penalties
from bayesclust.joint.fit.paper import in_general_parameters
from bayesclust.joint.fit.solution import Estimator
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import stratified
from bayesclust.joint.predict.baseline import Baseline, StepBaseline
from bayesclust.joint.result import JointResult
from bayesclust.results import hypotheses
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.influence import Pulls
from bayesclust.results.quantity import Draws
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.jumps import Jumps
from frequentist.joint.rules import MOST_EFFECTS_FOR_PRODUCTS


class JointFit(JointResult, Fit[JointEncoding]):
    """A fit of `JointModel`, made by its ``fit``. Its cumulative baseline hazard is a step function.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> fit = model.fit()
    >>> fit.method, fit.converged
    ('em', True)
    """

    @cached_property
    def _draws(self) -> Draws:
        return in_general_parameters(self._encoding, stratified.draws_of(self._state))

    @cached_property
    def _baseline(self) -> Baseline:
        cohort = self._encoding.cohort
        state = self._state
        jumps = self._encoding.jumps
        reading_times = Jumps(cohort, FitOptions.of(self._state).ties).read_at(jumps.times)
        n_baselines = cohort.n_causes * cohort.n_strata
        return StepBaseline(n_baselines, jumps.baseline, jumps.times, state.knots, state.levels, reading_times)

    @cached_property
    def _estimator(self) -> Estimator:
        return estimation.estimator_of(self._encoding, self._state)

    def _to_be_replicated(self) -> State:
        return stratified.with_levels(self._state)

    def _estimand(self) -> str:
        return "conditional"

    def _run_facts(self) -> dict[str, str]:
        is_sobol = self._encoding.cohort.layout.n_effects > MOST_EFFECTS_FOR_PRODUCTS
        nodes = "Sobol points a subject" if is_sobol else "quadrature nodes a random term"
        errors = f"Louis's information, {self._state.facts.nodes} {nodes}"
        return self._convergence_facts() | self._error_facts(errors)

    def _likelihood_ratio(self) -> hypotheses.TestResult:
        null = estimation.null_log_likelihood(self._encoding, self._estimator, self._state)
        cohort = self._encoding.cohort
        curved = [
            found.edf - TimeVarying.n_straight for found in self._smoothness() if found.keys["part"] == "association"
        ]
        df = int((~cohort.is_penalised[cohort.layout.alpha]).sum()) + round(sum(curved))
        maximum = self._state.facts.log_likelihood
        assert maximum is not None
        return hypotheses.likelihood_ratio(maximum, null, df)

    def _sd_tests(self, keys: pd.DataFrame) -> pd.DataFrame:
        with one_thread():
            tests = penalties.sd_tests(self._encoding, self._state, self._draws["theta"][0], keys)
        return hypotheses.test_table(tests, "zero")

    def _constancy(self, transform: str) -> pd.DataFrame:
        return estimation.constancy_table(self._encoding, self._state, self._draws["theta"][0], transform)

    def _find_pulls(self) -> Pulls:
        if not self._encoding.has_groups:
            return super()._find_pulls()
        # Groups are few and large, so that one step would understate every pull.
        estimation.require_convergence_for_influence(self._state)
        estimate = self._summary().natural()[0]
        pulls = np.full((len(self._units), len(estimate)), np.nan)
        method = np.full(len(pulls), "the refit failed", dtype=object)
        with one_thread(), np.errstate(all="ignore"):
            for unit in range(len(pulls)):
                if (refit := self._parameters_without(unit)) is not None:
                    pulls[unit] = estimate - self._summary_at({name: own[None] for name, own in refit.items()})[0]
                    method[unit] = "refit"
        return Pulls(pulls, method)

    def _one_step_pulls(self) -> dict[str, Array]:
        return {"theta": estimation.subject_influence(self._encoding, self._state, self._draws["theta"][0])}

    def _parameters_without(self, unit: int) -> dict[str, Array] | None:
        if self._encoding.has_groups:
            return estimation.parameters_without_group(self._encoding, self._state, unit)
        theta = estimation.theta_without(self._encoding, self._estimator, self._state, unit)
        return None if theta is None else {"theta": theta}

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        try:
            return Replicate(estimation.refit_resample(self._encoding, self._estimator, self._state, rng))
        except estimation.FailedRefitError as failure:
            return self._failed_replicate(str(failure))
